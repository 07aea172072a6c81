// SPDX-License-Identifier: GPL-2.0

//! A trace, parsed once into an unnamed temporary file from which each policy replays it.

mod blkparse;
mod checks;
mod csv;
mod detect;
mod entry;
mod fio;
mod format;
mod lines;
mod spool;

pub use entry::{Op, TimeUnit};
pub(crate) use format::spelling;
pub use format::Format;
pub use spool::Replay;

use crate::raid::PAGE;
use anyhow::{ensure, Context, Result};
use checks::Tally;
use detect::Sample;
use format::Parser;
use lines::Lines;
use spool::Spooler;
use std::io::{self, Read};
use std::{collections::BTreeMap, fs::File, ops::Range, path::Path};

const MAX_SPAN_BYTES: u64 = 1 << 50;
const MAX_RANGES: usize = 1 << 20;
const VOLUME_ALIGNMENT: u64 = 1 << 20;

/// A request to the array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Since the first request.
    pub at_ns: u64,
    pub op: Op,
    pub offset: u64,
    pub len: u64,
}

/// What the user says of a trace. The rest is decided from its lines.
#[derive(Clone, Copy, Default)]
pub struct Declared {
    pub format: Option<Format>,
    pub time_unit: Option<TimeUnit>,
}

pub struct Trace {
    spool: File,
    /// Volumes lie end to end.
    volume_starts: Vec<u64>,
    pub format: Format,
    pub time_unit: TimeUnit,
    /// Signs that it was misread, or that its results will mislead.
    pub warnings: Vec<String>,
    pub requests: u64,
    pub writes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub duration_ns: u64,
    pub span_bytes: u64,
}

impl Trace {
    /// Reads a file, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_as(path, Declared::default())
    }

    pub fn open_as(path: &Path, declared: Declared) -> Result<Self> {
        let read = || match path.to_str() {
            Some("-") => Self::read_as(io::stdin().lock(), declared),
            _ => Self::read_as(File::open(path)?, declared),
        };
        read().with_context(|| format!("trace {path:?}"))
    }

    pub fn read(input: impl Read) -> Result<Self> {
        Self::read_as(input, Declared::default())
    }

    pub fn read_as(input: impl Read, declared: Declared) -> Result<Self> {
        let mut input = Lines::new(input)?;
        let sample = Sample::take(&mut input)?;
        let format = declared
            .format
            .map_or_else(|| sample.format(declared.time_unit), Ok)?;
        let read = Self::parse(&sample, input, format, declared.time_unit);
        read.with_context(|| format!("read as {format}"))
    }

    fn parse(
        sample: &Sample,
        mut rest: Lines,
        format: Format,
        declared_unit: Option<TimeUnit>,
    ) -> Result<Self> {
        sample.check_header(format)?;
        let time_unit = declared_unit.unwrap_or(format.time_unit());
        let (mut parser, mut spooler) = (Parser::new(format), Spooler::new()?);
        let mut tally = Tally::default();
        let mut add = |line: &[u8]| match parser.parse(line, time_unit)? {
            Some(entry) => spooler.add(&entry).map(|()| tally.add(&entry)),
            None => Ok(()),
        };
        let mut add_all = || {
            for (number, line) in &sample.lines {
                add(line).with_context(|| format!("line {number}"))?;
            }
            while let Some((number, line)) = rest.next()? {
                add(line).with_context(|| format!("line {number}"))?;
            }
            anyhow::Ok(())
        };
        let added = add_all();
        // A wrong unit can also break a limit, and is then the better explanation.
        if let (None, Some(stamps_ns)) = (declared_unit, spooler.stamps_ns()) {
            checks::check_unit(format, stamps_ns)?;
        }
        added?;

        let spool = spooler.finish()?;
        let mut span_bytes = 0u64;
        let mut volume_starts = Vec::new();
        for bytes in spooler.volume_bytes {
            volume_starts.push(span_bytes);
            span_bytes = span_bytes.saturating_add(bytes.next_multiple_of(VOLUME_ALIGNMENT));
        }
        ensure!(span_bytes > 0, parser.explain_nothing());
        ensure!(
            span_bytes <= MAX_SPAN_BYTES,
            "its volumes add up to over 1 PiB: simulate fewer at a time"
        );
        parser.finish()?;
        Ok(Self {
            spool,
            volume_starts,
            format,
            time_unit,
            warnings: tally.warnings(format, time_unit, spooler.latest_ns),
            requests: spooler.requests,
            writes: spooler.writes,
            read_bytes: spooler.read_bytes,
            written_bytes: spooler.written_bytes,
            duration_ns: spooler.latest_ns,
            span_bytes,
        })
    }

    pub fn volumes(&self) -> usize {
        self.volume_starts.len()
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
                .filter(|&(_, &to)| to >= start)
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
        Replay::new(self)
    }
}
