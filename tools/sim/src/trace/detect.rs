// SPDX-License-Identifier: GPL-2.0

//! Decides a trace's format by reading its first lines in each of them.

use super::entry::{Entry, TimeUnit, SECTOR};
use super::format::{spelling, Format};
use super::{blkparse, checks::UNIX_SECONDS, csv, fio, lines::Lines};
use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::ValueEnum;

const MAX_HEADER_LINES: usize = 32;
const SAMPLE_LINES: usize = 64;
const FORMATS: &str = "MSR, SPC, Alibaba or Tencent CSV, blkparse text or a fio iolog";

/// The start of a trace. Each line has its number.
#[derive(Default)]
pub struct Sample {
    /// The titles and column names before the first line of data.
    header: Vec<(u64, Vec<u8>)>,
    pub lines: Vec<(u64, Vec<u8>)>,
}

fn is_data(line: &[u8]) -> bool {
    csv::is_row(line) || blkparse::event(line).is_some() || fio::version(line).is_some()
}

/// Counts what real traces show, and a misread column seldom does: whole sectors, a rising time
/// and volumes that recur.
fn plausibility(entries: &[Entry]) -> usize {
    let signs = entries.iter().enumerate().flat_map(|(at, entry)| {
        let earlier = &entries[..at];
        [
            entry.len > 0 && entry.len % SECTOR == 0,
            entry.offset % SECTOR == 0,
            earlier
                .last()
                .is_some_and(|it| it.stamp_ns <= entry.stamp_ns),
            earlier.iter().any(|it| it.volume == entry.volume),
        ]
    });
    signs.filter(|&sign| sign).count()
}

impl Sample {
    pub fn take(input: &mut Lines) -> Result<Self> {
        let mut sample = Self::default();
        while sample.lines.len() < SAMPLE_LINES && sample.header.len() <= MAX_HEADER_LINES {
            let Some((number, line)) = input.next()? else {
                break;
            };
            if !sample.lines.is_empty() || is_data(line) {
                sample.lines.push((number, line.into()));
            } else if !blkparse::names_input(line) {
                sample.header.push((number, line.into()));
            }
        }
        match (sample.lines.first(), sample.header.first()) {
            (Some(_), _) => Ok(sample),
            (None, Some((number, _))) => bail!("line {number}: this is not {FORMATS}"),
            (None, None) => bail!("it holds no request: give {FORMATS}"),
        }
    }

    /// How many lines a format can read, and then how likely their requests are.
    fn fit(&self, format: Format, unit: Option<TimeUnit>) -> (usize, usize) {
        let lines = self.lines.iter().map(|(_, line)| line.as_slice());
        let Some(layout) = format.layout() else {
            let count = match format {
                Format::Fio => fio::version(&self.lines[0].1).map_or(0, |_| self.lines.len()),
                _ => lines.filter_map(blkparse::event).count(),
            };
            return (count, 0);
        };
        let unit = unit.unwrap_or(format.time_unit());
        // Many layouts are rows of bare numbers. Tencent's begin with a date.
        let is_dated = |entry: &Entry| UNIX_SECONDS.contains(&(entry.stamp_ns / 1_000_000_000));
        let entries: Vec<_> = lines
            .flat_map(|line| layout.parse(line, unit))
            .filter(|entry| format != Format::Tencent || is_dated(entry))
            .collect();
        (entries.len(), plausibility(&entries))
    }

    pub fn format(&self, unit: Option<TimeUnit>) -> Result<Format> {
        let formats = Format::value_variants().iter();
        let mut ranked: Vec<_> = formats.map(|&it| (self.fit(it, unit), it)).collect();
        ranked.sort_by_key(|&(fit, _)| std::cmp::Reverse(fit));
        let [(fit, best), (next_fit, next)] = [ranked[0], ranked[1]];
        if fit.0 == 0 {
            return Err(self.explain_misfit(unit));
        }
        ensure!(
            fit > next_fit,
            "it reads as {best} and as {next} alike: give --format {} or --format {}",
            spelling(best),
            spelling(next)
        );
        Ok(best)
    }

    fn explain_misfit(&self, unit: Option<TimeUnit>) -> anyhow::Error {
        let (number, line) = &self.lines[0];
        let nearest = Format::value_variants().iter().find_map(|&format| {
            let layout = format.layout().filter(|layout| layout.resembles(line))?;
            Some(
                match layout.parse(line, unit.unwrap_or(format.time_unit())) {
                    Ok(_) => format!(". If it is {format}, give --format {}", spelling(format)),
                    Err(cause) => format!(". As {format}, {cause}"),
                },
            )
        });
        anyhow!(
            "line {number}: this is not {FORMATS}{}",
            nearest.unwrap_or_default()
        )
    }

    pub fn check_header(&self, format: Format) -> Result<()> {
        let Some((layout, (number, header))) = format.layout().zip(self.header.last()) else {
            return Ok(());
        };
        let checked = layout.check_header(header, &self.lines[0].1);
        checked.with_context(|| format!("line {number}"))
    }
}
