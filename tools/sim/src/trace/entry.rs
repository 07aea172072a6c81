// SPDX-License-Identifier: GPL-2.0

//! A request as its line gives it, and the fields that the formats have in common.

use anyhow::{anyhow, Result};
use std::fmt;

pub const SECTOR: u64 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
    Flush,
}

pub struct Entry<'a> {
    /// Wider than simulated time, since MSR's stamps count from 1601.
    pub stamp_ns: i128,
    pub op: Op,
    /// The fields that name its volume.
    pub volume: [&'a [u8]; 2],
    pub offset: u64,
    pub len: u64,
}

/// What a trace's stamps count. The value is its length in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum TimeUnit {
    #[value(name = "s")]
    Second = 1_000_000_000,
    #[value(name = "ms")]
    Millisecond = 1_000_000,
    #[value(name = "us")]
    Microsecond = 1000,
    #[value(name = "100ns")]
    HundredNanoseconds = 100,
    #[value(name = "ns")]
    Nanosecond = 1,
}

impl TimeUnit {
    pub fn ns(self) -> i128 {
        self as i128
    }

    /// Reads a stamp. Only seconds may have a fraction: in a smaller unit, a point is more likely
    /// to group digits, or to be a spreadsheet's rounding.
    pub fn stamp_ns(self, field: &[u8]) -> Result<i128> {
        if let Some(count) = digits(field) {
            return Ok(i128::from(count) * self.ns());
        }
        if self != Self::Second {
            return Err(wrong("time", field, &format!("a whole number of {self}")));
        }
        std::str::from_utf8(field)
            .ok()
            .and_then(|text| text.replace(',', ".").parse::<f64>().ok())
            .filter(|seconds| (0.0..1e19).contains(seconds))
            .map(|seconds| (seconds * 1e9).round() as i128)
            .ok_or_else(|| wrong("time", field, "a number of seconds"))
    }
}

impl fmt::Display for TimeUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Second => "seconds",
            Self::Millisecond => "milliseconds",
            Self::Microsecond => "microseconds",
            Self::HundredNanoseconds => "units of 100 ns",
            Self::Nanosecond => "nanoseconds",
        })
    }
}

/// The first fields of a line; missing ones are empty.
pub fn take<'a, const N: usize>(mut fields: impl Iterator<Item = &'a [u8]>) -> [&'a [u8]; N] {
    std::array::from_fn(|_| fields.next().unwrap_or_default())
}

pub fn words<const N: usize>(line: &[u8]) -> [&[u8]; N] {
    take(
        line.split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty()),
    )
}

pub fn wrong(name: &str, field: &[u8], wanted: &str) -> anyhow::Error {
    anyhow!(
        "the {name} is {:?}, not {wanted}",
        String::from_utf8_lossy(field)
    )
}

pub fn digits(field: &[u8]) -> Option<u64> {
    field.first()?;
    field.iter().try_fold(0u64, |value, &byte| {
        value
            .checked_mul(10)?
            .checked_add(char::from(byte).to_digit(10)?.into())
    })
}

pub fn whole(name: &str, field: &[u8]) -> Result<u64> {
    digits(field).ok_or_else(|| wrong(name, field, "a whole number"))
}

pub fn direction(field: &[u8]) -> Result<Op> {
    let is = |names: [&[u8]; 2]| names.iter().any(|name| name.eq_ignore_ascii_case(field));
    if is([b"read", b"r"]) {
        Ok(Op::Read)
    } else if is([b"write", b"w"]) {
        Ok(Op::Write)
    } else {
        Err(wrong("operation", field, "Read or Write"))
    }
}
