// SPDX-License-Identifier: GPL-2.0

//! Simulated time, which is in nanoseconds, and sizes as people write them.

use anyhow::{Context, Result};

pub const MILLISECOND: u64 = 1_000_000;
pub const SECOND: u64 = 1000 * MILLISECOND;
pub const DAY: u64 = 86_400 * SECOND;
pub const NEVER: u64 = u64::MAX;

pub fn seconds(ns: u64) -> f64 {
    ns as f64 / SECOND as f64
}

pub fn nanoseconds(seconds: f64) -> u64 {
    (seconds * SECOND as f64) as u64
}

/// Reads a size such as `4096`, `512K` or `4TiB`.
pub fn parse_bytes(text: &str) -> Result<u64> {
    let text = text.trim().to_ascii_uppercase();
    let digits = text.trim_end_matches(char::is_alphabetic);
    let shift = match text[digits.len()..].trim_end_matches("IB") {
        "" => Some(0),
        "K" => Some(10),
        "M" => Some(20),
        "G" => Some(30),
        "T" => Some(40),
        _ => None,
    };
    shift
        .and_then(|shift| digits.trim().parse::<u64>().ok()?.checked_mul(1 << shift))
        .context("write a whole number of bytes, or of K, M, G or T (powers of 1024)")
}
