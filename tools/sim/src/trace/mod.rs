// SPDX-License-Identifier: GPL-2.0

//! A trace, parsed once into an unnamed temporary file from which each policy replays it.

mod formats;
mod lines;

pub use formats::Op;

use crate::raid::PAGE;
use crate::units::{DAY, SECOND};
use anyhow::{ensure, Context, Result};
use formats::{Parser, Record};
use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::{ops::Range, os::unix::fs::FileExt, path::Path};

/// How many requests are held back to be put in order.
const REORDER_WINDOW: usize = 8192;
const MAX_DAYS: u64 = 400;
const MAX_REQUEST_BYTES: u64 = 1 << 30;
const MAX_SPAN_BYTES: u64 = 1 << 50;
const MAX_RANGES: usize = 1 << 20;
const VOLUME_ALIGNMENT: u64 = 1 << 20;
const SPOOLED_BYTES: usize = 24;
const SPOOL_FAILED: &str =
    "cannot use a temporary file: point TMPDIR at a folder with 24 bytes free for each request";

/// A request to the array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Since the first request.
    pub at_ns: u64,
    pub op: Op,
    pub offset: u64,
    pub len: u64,
}

pub struct Trace {
    spool: File,
    /// Volumes lie end to end.
    volume_starts: Vec<u64>,
    pub requests: u64,
    pub writes: u64,
    pub duration_ns: u64,
    pub span_bytes: u64,
}

/// Puts records in order and writes them out.
struct Spooler {
    out: BufWriter<File>,
    window: VecDeque<Record>,
    first_ns: Option<i128>,
    volume_bytes: Vec<u64>,
    requests: u64,
    writes: u64,
    latest_ns: u64,
}

impl Spooler {
    fn add(&mut self, mut record: Record) -> Result<()> {
        if record.len == 0 && record.op != Op::Flush {
            return Ok(());
        }
        ensure!(
            record.len <= MAX_REQUEST_BYTES,
            "the size is over 1 GiB: are the columns in order?"
        );
        ensure!(
            record.offset < MAX_SPAN_BYTES,
            "the offset is over 1 PiB: is it in the format's unit?"
        );
        // A disk moves whole sectors.
        let end = (record.offset + record.len).next_multiple_of(512);
        record.offset -= record.offset % 512;
        record.len = end - record.offset;
        let volume = usize::from(record.volume);
        self.volume_bytes
            .resize(self.volume_bytes.len().max(volume + 1), 0);
        self.volume_bytes[volume] = self.volume_bytes[volume].max(end);

        if let Some(first_ns) = self.first_ns {
            let written_ns = first_ns + i128::from(self.latest_ns);
            ensure!(
                written_ns - record.stamp_ns <= SECOND.into(),
                "the time goes back by more than a second and {REORDER_WINDOW} requests: sort the trace by time"
            );
            record.stamp_ns = record.stamp_ns.max(written_ns);
        }
        let stamp_ns = record.stamp_ns;
        let ends = [
            self.first_ns,
            self.window.front().map(|r| r.stamp_ns),
            self.window.back().map(|r| r.stamp_ns),
        ];
        ensure!(
            ends.iter()
                .flatten()
                .all(|end_ns| (stamp_ns - end_ns).abs() <= (MAX_DAYS * DAY).into()),
            "the time is over {MAX_DAYS} days from an earlier line's: correct it, or cut the trace"
        );
        let place = match ends[2] {
            Some(last_ns) if last_ns > stamp_ns => {
                self.window.partition_point(|r| r.stamp_ns <= stamp_ns)
            }
            _ => self.window.len(),
        };
        self.window.insert(place, record);
        self.spill(REORDER_WINDOW)
    }

    fn spill(&mut self, keep: usize) -> Result<()> {
        for record in self.window.drain(..self.window.len().saturating_sub(keep)) {
            self.latest_ns =
                (record.stamp_ns - *self.first_ns.get_or_insert(record.stamp_ns)) as u64;
            self.requests += 1;
            self.writes += u64::from(record.op == Op::Write);
            let packed = record.len | u64::from(record.volume) << 32 | (record.op as u64) << 48;
            let words = [self.latest_ns, record.offset, packed].map(u64::to_ne_bytes);
            self.out
                .write_all(words.as_flattened())
                .context(SPOOL_FAILED)?;
        }
        Ok(())
    }
}

impl Trace {
    /// Reads a file, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        match path.to_str() {
            Some("-") => Self::read(io::stdin().lock()),
            _ => File::open(path).map_err(Into::into).and_then(Self::read),
        }
        .with_context(|| format!("trace {path:?}"))
    }

    pub fn read(input: impl Read) -> Result<Self> {
        let mut parser = Parser::default();
        let mut spooler = Spooler {
            out: BufWriter::with_capacity(64 << 10, tempfile::tempfile().context(SPOOL_FAILED)?),
            window: VecDeque::new(),
            first_ns: None,
            volume_bytes: Vec::new(),
            requests: 0,
            writes: 0,
            latest_ns: 0,
        };
        lines::for_each(input, |line| {
            parser
                .parse(line)?
                .map_or(Ok(()), |record| spooler.add(record))
        })?;
        spooler.spill(0)?;
        let mut span_bytes = 0;
        let mut volume_starts = Vec::new();
        for bytes in spooler.volume_bytes {
            volume_starts.push(span_bytes);
            span_bytes += bytes.next_multiple_of(VOLUME_ALIGNMENT);
        }
        ensure!(span_bytes > 0, parser.explain_nothing());
        ensure!(
            span_bytes <= MAX_SPAN_BYTES,
            "its volumes add up to over 1 PiB: simulate fewer at a time"
        );
        Ok(Self {
            spool: spooler.out.into_inner().context(SPOOL_FAILED)?,
            volume_starts,
            requests: spooler.requests,
            writes: spooler.writes,
            duration_ns: spooler.latest_ns,
            span_bytes,
        })
    }

    /// The pages that its requests touch, as ascending ranges.
    pub fn touched(&self) -> Result<Vec<Range<u64>>> {
        let mut ends = BTreeMap::new();
        let mut replay = self.replay();
        for request in replay.by_ref().filter(|request| request.len > 0) {
            let mut start = request.offset / PAGE * PAGE;
            let mut end = (request.offset + request.len).next_multiple_of(PAGE);
            while let Some((&from, &to)) = ends
                .range(..=end)
                .next_back()
                .filter(|(_, &to)| to >= start)
            {
                ends.remove(&from);
                (start, end) = (start.min(from), end.max(to));
            }
            ends.insert(start, end);
            ensure!(
                ends.len() <= MAX_RANGES,
                "the trace touches over {MAX_RANGES} separate ranges: pin less"
            );
        }
        replay.finish()?;
        Ok(ends.into_iter().map(|(start, end)| start..end).collect())
    }

    pub fn replay(&self) -> Replay<'_> {
        Replay {
            trace: self,
            taken: 0,
            buffer: Vec::new(),
            at: 0,
            error: None,
        }
    }
}

/// A trace's requests, in order of time.
pub struct Replay<'a> {
    trace: &'a Trace,
    taken: u64,
    buffer: Vec<u8>,
    at: usize,
    error: Option<io::Error>,
}

impl Replay<'_> {
    /// Fails if the requests ended early.
    pub fn finish(&mut self) -> Result<()> {
        self.error.take().map_or(Ok(()), Err).context(SPOOL_FAILED)
    }
}

impl Iterator for Replay<'_> {
    type Item = Request;

    fn next(&mut self) -> Option<Request> {
        if self.at == self.buffer.len() {
            let count = (self.trace.requests - self.taken).min(4096);
            self.buffer.resize(count as usize * SPOOLED_BYTES, 0);
            self.at = 0;
            if let Err(error) = self
                .trace
                .spool
                .read_exact_at(&mut self.buffer, self.taken * SPOOLED_BYTES as u64)
            {
                self.error = Some(error);
                self.buffer.clear();
            }
            self.taken += count;
        }
        let mut word = || {
            let word = *self.buffer[self.at..].first_chunk()?;
            self.at += word.len();
            Some(u64::from_ne_bytes(word))
        };
        let (at_ns, offset, packed) = (word()?, word()?, word()?);
        Some(Request {
            at_ns,
            op: [Op::Read, Op::Write, Op::Flush][(packed >> 48) as usize],
            offset: self.trace.volume_starts[usize::from((packed >> 32) as u16)] + offset,
            len: (packed as u32).into(),
        })
    }
}
