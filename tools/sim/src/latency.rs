// SPDX-License-Identifier: GPL-2.0

//! Response times, in constant memory.

use crate::units::{MILLISECOND, SECOND};

/// Each power of two has `2^PRECISION` buckets, so a percentile is within 0.4%.
const PRECISION: u32 = 8;
const SLOW_NS: u64 = 5 * SECOND;

#[derive(Clone, Debug)]
pub struct Latency {
    buckets: Vec<u64>,
    total_ns: u128,
    pub count: u64,
    /// Requests that took over five seconds.
    pub slow: u64,
    pub spin_up_waits: u64,
}

impl Default for Latency {
    fn default() -> Self {
        Self {
            buckets: vec![0; 64 << PRECISION],
            total_ns: 0,
            count: 0,
            slow: 0,
            spin_up_waits: 0,
        }
    }
}

impl Latency {
    pub(crate) fn record(&mut self, ns: u64, waited_for_spin_up: bool) {
        let shift = (ns | 1).ilog2().saturating_sub(PRECISION);
        self.buckets[((shift as usize) << PRECISION) + (ns >> shift) as usize] += 1;
        self.total_ns += u128::from(ns);
        self.count += 1;
        self.slow += u64::from(ns > SLOW_NS);
        self.spin_up_waits += u64::from(waited_for_spin_up);
    }

    pub fn mean_ms(&self) -> f64 {
        self.total_ns as f64 / self.count.max(1) as f64 / MILLISECOND as f64
    }

    pub fn p99_ms(&self) -> f64 {
        let mut seen = 0;
        let bucket = self.buckets.iter().position(|count| {
            seen += count;
            seen * 100 >= self.count * 99
        });
        let bucket = bucket.unwrap_or(0);
        let shift = (bucket >> PRECISION).saturating_sub(1);
        (((bucket - (shift << PRECISION)) as u64) << shift) as f64 / MILLISECOND as f64
    }
}

#[test]
fn the_percentile_is_close_and_the_mean_exact() {
    let mut latency = Latency::default();
    (1..=10_000).for_each(|ms| latency.record(ms * MILLISECOND, false));
    assert_eq!((latency.mean_ms(), latency.slow), (5000.5, 5000));
    assert!((9860.0..=9900.0).contains(&latency.p99_ms()));
}
