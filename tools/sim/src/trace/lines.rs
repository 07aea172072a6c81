// SPDX-License-Identifier: GPL-2.0

//! The lines of a text, plain or gzipped, whichever way they end.

use super::csv;
use anyhow::{bail, ensure, Context, Result};
use flate2::read::MultiGzDecoder;
use paraid::text;
use std::io::{BufRead, BufReader, Read};

const BUFFER_BYTES: usize = 64 << 10;
const MAX_LINE_BYTES: usize = 8192;
const CUT_SHORT: &str = "cannot read on: is the file cut short?";
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const TAR_MAGIC_END: u64 = 262;

/// What traces are published and recorded as: where its magic number lies, and what makes text of it.
const PACKED: [(usize, &[u8], &str, &str); 7] = [
    (257, b"ustar", "a tar archive", "tar -xOf FILE [MEMBER]"),
    (0, b"BZh", "packed with bzip2", "bzcat FILE"),
    (0, b"\xfd7zXZ", "packed with xz", "xzcat FILE"),
    (0, b"\x28\xb5\x2f\xfd", "packed with zstd", "zstdcat FILE"),
    (0, b"PK\x03\x04", "a zip archive", "unzip -p FILE"),
    (
        1,
        b"\x74\x61\x65",
        "blktrace's binary output",
        "blkparse -i FILE",
    ),
    (
        0,
        b"\x65\x61\x74\x07",
        "blktrace's binary output",
        "blkparse -i FILE",
    ),
];

pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    /// Of the last line that was read.
    number: u64,
    after_return: bool,
}

/// A spreadsheet's `#N/A` or `#REF!` begins a damaged row, not a comment.
fn is_comment(line: &[u8]) -> bool {
    let is_error = |cell: &[u8]| {
        cell.get(1).is_some_and(u8::is_ascii_uppercase)
            && !cell.iter().any(|it| it.is_ascii_lowercase() || *it == b' ')
    };
    line.starts_with(b"#") && !(csv::cells(line).next().is_some_and(is_error) && csv::is_row(line))
}

fn trimmed(line: &[u8]) -> &[u8] {
    // Files that were joined keep their marks.
    let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
    line.trim_ascii()
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a) -> Result<Self> {
        let (head, input) = text::peek(input, GZIP_MAGIC.len() as u64)?;
        let input: Box<dyn Read> = match head.as_slice() {
            GZIP_MAGIC => Box::new(MultiGzDecoder::new(input)),
            _ => Box::new(input),
        };
        let (head, input) = text::peek(input, TAR_MAGIC_END).context(CUT_SHORT)?;
        for (offset, magic, kind, command) in PACKED {
            let is_binary = || std::str::from_utf8(&head).is_err() || head.contains(&0);
            if head.get(offset..offset + magic.len()) == Some(magic) && is_binary() {
                bail!("it is {kind}: run `{command} | pdadm sim -`");
            }
        }
        Ok(Self {
            input: BufReader::with_capacity(BUFFER_BYTES, text::as_utf8(input)?),
            line: Vec::new(),
            number: 0,
            after_return: false,
        })
    }

    /// Gives false at the end of the input.
    fn read_line(&mut self) -> Result<bool> {
        let number = self.number + 1;
        self.line.clear();
        loop {
            let buffer = self.input.fill_buf().context(CUT_SHORT);
            let buffer = buffer.with_context(|| format!("line {number}"))?;
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let ending = end.map(|end| buffer[end]);
            let (at_end, len) = (buffer.is_empty(), end.unwrap_or(buffer.len()));
            self.line.extend_from_slice(&buffer[..len]);
            self.input.consume(len + usize::from(end.is_some()));
            ensure!(
                memchr::memchr(0, &self.line).is_none(),
                "line {number} is binary, or UTF-16 with no byte-order mark: give UTF-8 text, plain or gzipped"
            );
            ensure!(
                self.line.len() <= MAX_LINE_BYTES,
                "line {number} is over {MAX_LINE_BYTES} bytes: a trace has one request a line"
            );
            if ending.is_some() || at_end {
                let ends_crlf = self.after_return && self.line.is_empty() && ending == Some(b'\n');
                self.number += u64::from(!ends_crlf);
                self.after_return = ending == Some(b'\r');
                return Ok(!at_end || !self.line.is_empty());
            }
        }
    }

    /// The next line that is not blank or a comment, trimmed, with its number.
    pub fn next(&mut self) -> Result<Option<(u64, &[u8])>> {
        while self.read_line()? {
            let line = trimmed(&self.line);
            if !is_comment(line) && !line.iter().all(|byte| b",;\" \t".contains(byte)) {
                return Ok(Some((self.number, trimmed(&self.line))));
            }
        }
        Ok(None)
    }
}
