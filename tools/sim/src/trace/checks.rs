// SPDX-License-Identifier: GPL-2.0

//! Finds times and sizes that make no sense in their format's units.

use super::entry::{Entry, Op, TimeUnit, SECTOR};
use super::format::{spelling, Format};
use crate::units::{duration, SECOND};
use anyhow::{bail, Result};
use clap::ValueEnum;
use std::ops::Range;

/// The years 2001 to 2039.
pub const UNIX_SECONDS: Range<i128> = 1_000_000_000..2_200_000_000;
pub const MAX_DAYS: u64 = 400;
/// The policy's longest average, by default. A shorter trace cannot show a shift down.
const SHORT_NS: u64 = 300 * SECOND;

/// Counts of a trace's reads and writes, as its lines give them.
#[derive(Default)]
pub struct Tally {
    requests: u64,
    under_a_sector: u64,
    unaligned: u64,
    /// Those whose count of sectors is itself a multiple of 512.
    round_sector_counts: u64,
    on_a_whole_second: u64,
    with_the_last: u64,
    seconds_late: u64,
    last_ns: Option<i128>,
}

impl Tally {
    pub fn add(&mut self, entry: &Entry) {
        if entry.op == Op::Flush {
            return;
        }
        let since_ns = self.last_ns.map(|last_ns| entry.stamp_ns - last_ns);
        self.last_ns = Some(entry.stamp_ns);
        self.requests += 1;
        self.under_a_sector += u64::from(entry.len < SECTOR);
        self.unaligned += u64::from(!entry.offset.is_multiple_of(SECTOR));
        self.round_sector_counts += u64::from(entry.len.is_multiple_of(SECTOR * SECTOR));
        self.on_a_whole_second +=
            u64::from(since_ns.is_none_or(|ns| ns as i64 % 1_000_000_000 == 0));
        self.with_the_last += u64::from(since_ns == Some(0));
        self.seconds_late += u64::from(since_ns.is_some_and(|ns| -ns > SECOND.into()));
    }

    pub fn warnings(&self, format: Format, unit: TimeUnit, duration_ns: u64) -> Vec<String> {
        let (most, all) = (
            |count| count > self.requests / 2,
            |count| count == self.requests,
        );
        let in_sectors = format.layout().map(|it| it.has_sizes_in_sectors());
        let mut warnings = Vec::new();
        if duration_ns < SHORT_NS {
            warnings.push(format!(
                "the trace lasts {}, too short to show a saving. \
                 If its times are not in {unit}, give --time-unit",
                duration(duration_ns)
            ));
        } else if all(self.on_a_whole_second) && most(self.with_the_last) {
            warnings.push(
                "the times are whole seconds, so the requests of each second arrive together, \
                 and response times come out too long"
                    .into(),
            );
        }
        if self.seconds_late > 0 {
            warnings.push(format!(
                "the time goes back by over a second in {} of its lines, and they were sorted. \
                 If several recordings were joined, they now overlap",
                self.seconds_late
            ));
        }
        if in_sectors == Some(false) && most(self.under_a_sector) {
            warnings.push(format!(
                "most sizes are under 512: they look like sectors, but {format} has bytes"
            ));
        }
        if in_sectors == Some(true) && all(self.round_sector_counts) {
            warnings.push(format!(
                "every size is a multiple of 512: they look like bytes, but {format} has sectors"
            ));
        }
        if in_sectors.is_some() && most(self.unaligned) {
            warnings.push(format!(
                "most offsets are no multiple of 512: they look like sectors, but {format} has bytes"
            ));
        }
        warnings
    }
}

/// The unit in which a stamp would be a recent date, if that is not the format's own.
fn unix_unit(format: Format, stamp_ns: i128) -> Option<TimeUnit> {
    let count = stamp_ns / format.time_unit().ns();
    let is_a_date = |unit: &TimeUnit| UNIX_SECONDS.contains(&(count * unit.ns() / 1_000_000_000));
    let units = TimeUnit::value_variants().iter().copied();
    units
        .filter(|&unit| unit != format.time_unit())
        .find(is_a_date)
}

/// Refuses stamps that are all dates in another unit, within the length that a trace may have.
pub fn check_unit(format: Format, stamps_ns: Range<i128>) -> Result<()> {
    let own = format.time_unit();
    let Some(unit) = format.layout().and(unix_unit(format, stamps_ns.start)) else {
        return Ok(());
    };
    let length_ns = (stamps_ns.end - stamps_ns.start) / own.ns() * unit.ns();
    if length_ns > (MAX_DAYS * crate::units::DAY).into() {
        return Ok(());
    }
    bail!(
        "its stamps, such as {}, look like {unit} since 1970, but {format} counts in {own}: \
         give --time-unit {}, or --time-unit {} if that is right",
        stamps_ns.start / own.ns(),
        spelling(unit),
        spelling(own)
    )
}
