// SPDX-License-Identifier: GPL-2.0

//! Simulated time, which is in nanoseconds, and shares.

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

pub fn percent(fraction: f64) -> String {
    format!("{:.1}%", 100.0 * fraction)
}

/// A length of time, in a unit that suits it.
pub fn duration(ns: u64) -> String {
    match ns {
        ..SECOND => format!("{:.0} ms", 1000.0 * seconds(ns)),
        _ if ns < 3600 * SECOND => format!("{:.0} s", seconds(ns)),
        _ => format!("{:.2} h", seconds(ns) / 3600.0),
    }
}
