// SPDX-License-Identifier: GPL-2.0

//! The lines of a text, plain or gzipped, whichever way they end.

use anyhow::{ensure, Context, Result};
use flate2::bufread::MultiGzDecoder;
use std::io::{BufRead, BufReader, Read};

const BUFFER_BYTES: usize = 64 << 10;
const MAX_LINE_BYTES: usize = 8192;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Calls `each` with every trimmed line that is not blank or a comment, and names the line in errors.
pub fn for_each(mut input: impl Read, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut magic = Vec::new();
    input.by_ref().take(2).read_to_end(&mut magic)?;
    let plain = BufReader::with_capacity(BUFFER_BYTES, magic.as_slice().chain(input));
    let mut input: Box<dyn BufRead> = match magic.as_slice() {
        GZIP_MAGIC => Box::new(BufReader::with_capacity(
            BUFFER_BYTES,
            MultiGzDecoder::new(plain),
        )),
        _ => Box::new(plain),
    };
    let mut line = Vec::new();
    let mut number = 1u64;
    let mut after_return = false;
    loop {
        let place = || format!("line {number}");
        let buffer = input
            .fill_buf()
            .context("cannot read on: is the file cut short?")
            .with_context(place)?;
        let end = memchr::memchr2(b'\n', b'\r', buffer);
        let ending = end.map(|end| buffer[end]);
        let (at_end, len) = (buffer.is_empty(), end.unwrap_or(buffer.len()));
        line.extend_from_slice(&buffer[..len]);
        input.consume(len + usize::from(end.is_some()));
        ensure!(
            memchr::memchr(0, &line).is_none(),
            "line {number} is binary or UTF-16: give UTF-8 text, plain or gzipped (blkparse makes text of a blktrace)"
        );
        ensure!(
            line.len() <= MAX_LINE_BYTES,
            "line {number} is over {MAX_LINE_BYTES} bytes: a trace has one request a line"
        );
        if ending.is_none() && !at_end {
            continue;
        }
        let text = line
            .strip_prefix(BYTE_ORDER_MARK)
            .unwrap_or(&line)
            .trim_ascii();
        // A spreadsheet's #N/A is a damaged request, not a comment.
        let is_comment = text.starts_with(b"#") && !text.get(1).is_some_and(u8::is_ascii_uppercase);
        if !is_comment && !text.iter().all(|byte| b",;\" \t".contains(byte)) {
            each(text).with_context(place)?;
        }
        if at_end {
            return Ok(());
        }
        number += u64::from(!(after_return && line.is_empty() && ending == Some(b'\n')));
        after_return = ending == Some(b'\r');
        line.clear();
    }
}
