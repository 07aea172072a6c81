// SPDX-License-Identifier: GPL-2.0

//! The unnamed temporary file that holds a trace's requests, in order of time.

use super::entry::{Entry, Op};
use super::{checks::MAX_DAYS, Request, Trace, MAX_SPAN_BYTES};
use crate::units::{DAY, SECOND};
use anyhow::{ensure, Context, Result};
use std::collections::{HashMap, VecDeque};
use std::io::{self, BufWriter, Write};
use std::{fs::File, ops::Range, os::unix::fs::FileExt};

/// How many requests are held back to be put in order.
const REORDER_WINDOW: usize = 8192;
const MAX_REQUEST_BYTES: u64 = 1 << 30;
const MAX_VOLUMES: usize = 16384;
const SPOOLED_BYTES: usize = 24;
const SPOOL_FAILED: &str =
    "cannot use a temporary file: point TMPDIR at a folder with 24 bytes free for each request";

struct Record {
    stamp_ns: i128,
    op: Op,
    volume: u16,
    offset: u64,
    len: u64,
}

/// Numbers the volumes as they appear.
#[derive(Default)]
struct Volumes {
    numbers: HashMap<Vec<u8>, u16>,
    last: (Vec<u8>, u16),
}

impl Volumes {
    fn number(&mut self, name: [&[u8]; 2]) -> Result<u16> {
        let bytes = || name.iter().flat_map(|part| part.iter().chain(b"/"));
        if !bytes().eq(&self.last.0) {
            let key: Vec<u8> = bytes().copied().collect();
            let next = self.numbers.len() as u16;
            self.last = (key.clone(), *self.numbers.entry(key).or_insert(next));
            ensure!(
                self.numbers.len() <= MAX_VOLUMES,
                "over {MAX_VOLUMES} volumes or files: trace the block device instead"
            );
        }
        Ok(self.last.1)
    }
}

/// Puts records in order and writes them out.
pub struct Spooler {
    out: BufWriter<File>,
    window: VecDeque<Record>,
    volumes: Volumes,
    first_ns: Option<i128>,
    /// How far the requests reach into each volume.
    pub volume_bytes: Vec<u64>,
    pub requests: u64,
    pub writes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Since the first request.
    pub latest_ns: u64,
}

impl Spooler {
    pub fn new() -> Result<Self> {
        Ok(Self {
            out: BufWriter::with_capacity(64 << 10, tempfile::tempfile().context(SPOOL_FAILED)?),
            window: VecDeque::new(),
            volumes: Volumes::default(),
            first_ns: None,
            volume_bytes: Vec::new(),
            requests: 0,
            writes: 0,
            read_bytes: 0,
            written_bytes: 0,
            latest_ns: 0,
        })
    }

    /// From the earliest stamp so far to the latest.
    pub fn stamps_ns(&self) -> Option<Range<i128>> {
        let first_ns = self
            .first_ns
            .or(self.window.front().map(|it| it.stamp_ns))?;
        let last_ns = self.window.back().map(|it| it.stamp_ns);
        Some(first_ns..last_ns.unwrap_or(first_ns + i128::from(self.latest_ns)))
    }

    pub fn add(&mut self, entry: &Entry) -> Result<()> {
        let mut record = Record {
            stamp_ns: entry.stamp_ns,
            op: entry.op,
            volume: self.volumes.number(entry.volume)?,
            offset: entry.offset,
            len: entry.len,
        };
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
            "the time is over {MAX_DAYS} days from an earlier line's: correct it, give --time-unit, or cut the trace"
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

    /// Writes out the rest, and gives the file.
    pub fn finish(&mut self) -> Result<File> {
        self.spill(0)?;
        self.out.flush().context(SPOOL_FAILED)?;
        self.out.get_ref().try_clone().context(SPOOL_FAILED)
    }

    fn spill(&mut self, keep: usize) -> Result<()> {
        for record in self.window.drain(..self.window.len().saturating_sub(keep)) {
            self.latest_ns =
                (record.stamp_ns - *self.first_ns.get_or_insert(record.stamp_ns)) as u64;
            self.requests += 1;
            self.writes += u64::from(record.op == Op::Write);
            match record.op {
                Op::Write => self.written_bytes += record.len,
                _ => self.read_bytes += record.len,
            }
            let packed = record.len | u64::from(record.volume) << 32 | (record.op as u64) << 48;
            let words = [self.latest_ns, record.offset, packed].map(u64::to_ne_bytes);
            self.out
                .write_all(words.as_flattened())
                .context(SPOOL_FAILED)?;
        }
        Ok(())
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

impl<'a> Replay<'a> {
    pub(super) fn new(trace: &'a Trace) -> Self {
        Self {
            trace,
            taken: 0,
            buffer: Vec::new(),
            at: 0,
            error: None,
        }
    }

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
