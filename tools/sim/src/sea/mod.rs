// SPDX-License-Identifier: GPL-2.0

//! Xie and Sun's SEA placement on two-speed disks, beside its three baselines.

mod placement;
mod workload;

pub use placement::hot_disks;

use crate::units::percent;
use anyhow::{ensure, Result};
use paraid::{md::Level, table, units::size};
use paraid_engine::layout::MAX_DISKS;
use placement::{Placement, HIGH, LEAST_ZONE_DISKS};
use serde_json::{json, Map, Value};
use workload::{Skew, Workload};

const SCHEMES: [&str; 5] = ["greedy", "sp", "hp", "sea0", "sea5"];
const DURATION_S: f64 = 1000.0;
const MAX_RATES: usize = 32;

// The defaults are the paper's. It gives no chunk size, so that is md's.
#[derive(clap::Args)]
pub struct Experiment {
    /// How many disks
    #[arg(long, default_value_t = 16)]
    disks: usize,
    /// The stripe unit
    #[arg(long = "chunk", default_value = "512K", value_parser = size, value_name = "SIZE")]
    chunk_bytes: u64,
    /// How many files
    #[arg(long, default_value_t = 5000)]
    files: usize,
    /// X% of the reads go to Y% of the files
    #[arg(long, default_value = "70:30", value_name = "X:Y")]
    skew: Skew,
    /// Reads a second; the results are averaged
    #[arg(long, value_delimiter = ',', default_value = "21,25,29,33,37,41,45")]
    rates: Vec<u32>,
    /// Chooses the arrivals
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// One scheme's results, averaged over the rates.
#[derive(Clone, Copy, Default)]
pub struct Score {
    pub mean_ms: f64,
    pub joules: f64,
    pub fast_disks: usize,
}

pub struct Results(pub [Score; SCHEMES.len()]);

/// Serves whole-file reads first come, first served, with no seek time.
fn serve(workload: &Workload, placement: &Placement, seed: u64) -> Score {
    let speeds = &placement.speeds;
    let mut free_s = vec![0.0f64; speeds.len()];
    let (mut joules, mut response_s, mut count) = (0.0, 0.0, 0.0f64);
    for (at_s, file) in workload.reads(seed).take_while(|read| read.0 < DURATION_S) {
        let mut done_s = at_s;
        for &(disk, bytes) in &placement.files[file] {
            let speed = speeds[disk];
            let service_s = bytes as f64 / speed.bytes_per_s;
            free_s[disk] = free_s[disk].max(at_s) + service_s;
            done_s = done_s.max(free_s[disk]);
            joules += bytes as f64 * speed.joules_per_byte - service_s * speed.idle_w;
        }
        response_s += done_s - at_s;
        count += 1.0;
    }
    let end_s = free_s.into_iter().fold(DURATION_S, f64::max);
    Score {
        mean_ms: 1e3 * response_s / count.max(1.0),
        joules: joules + end_s * speeds.iter().map(|speed| speed.idle_w).sum::<f64>(),
        fast_disks: speeds.iter().filter(|&&speed| speed == HIGH).count(),
    }
}

impl Experiment {
    pub fn run(&self) -> Result<Results> {
        let Self {
            disks,
            chunk_bytes,
            seed,
            ..
        } = *self;
        ensure!(chunk_bytes >= 64 << 10, "give a chunk of at least 64K");
        let least = 2 * LEAST_ZONE_DISKS;
        ensure!(
            (least..=MAX_DISKS).contains(&disks),
            "SEA's two zones take {least} to {MAX_DISKS} disks"
        );
        ensure!(
            (10..=20_000).contains(&self.files),
            "give 10 to 20000 files"
        );
        ensure!(
            (1..=MAX_RATES).contains(&self.rates.len())
                && self.rates.iter().all(|rate| (1..=1000).contains(rate)),
            "give at most {MAX_RATES} rates, each of 1 to 1000 reads a second"
        );
        let mut scores = [Score::default(); SCHEMES.len()];
        for &rate in &self.rates {
            let workload = Workload::new(self.files, self.skew, rate.into());
            let placements = [
                placement::greedy(&workload, disks, seed),
                placement::sort_partition(&workload, disks),
                placement::hybrid_partition(&workload, disks, seed),
                placement::sea(&workload, disks, Level::Raid0, chunk_bytes)?,
                placement::sea(&workload, disks, Level::Raid5, chunk_bytes)?,
            ];
            for (average, placement) in scores.iter_mut().zip(placements) {
                let score = serve(&workload, &placement, seed.wrapping_add(rate.into()));
                average.mean_ms += score.mean_ms / self.rates.len() as f64;
                average.joules += score.joules / self.rates.len() as f64;
                average.fast_disks = score.fast_disks;
            }
        }
        Ok(Results(scores))
    }
}

impl Results {
    /// Each scheme, with how far its response time and its energy are below SP's.
    fn rows(&self) -> impl Iterator<Item = (&str, Score, f64, f64)> {
        let [_, sp, ..] = self.0;
        let row = move |(name, score): (_, Score)| {
            (
                name,
                score,
                1.0 - score.mean_ms / sp.mean_ms,
                1.0 - score.joules / sp.joules,
            )
        };
        SCHEMES.into_iter().zip(self.0).map(row)
    }

    pub fn json(&self) -> Value {
        let entry = |(name, score, faster, saved): (&str, Score, f64, f64)| {
            let value = json!({
                "fast_disks": score.fast_disks,
                "mean_ms": score.mean_ms,
                "joules": score.joules,
                "response_below_sp": faster,
                "energy_below_sp": saved,
            });
            (name.to_owned(), value)
        };
        json!({ "energy": "modelled", "schemes": self.rows().map(entry).collect::<Map<_, _>>() })
    }

    pub fn text(&self) -> String {
        let header = [
            "scheme",
            ">fast disks",
            ">mean ms",
            ">below SP",
            ">modelled kJ",
            ">below SP",
        ];
        table::text(
            header,
            self.rows().map(|(name, score, faster, saved)| {
                [
                    name.into(),
                    score.fast_disks.to_string(),
                    format!("{:.1}", score.mean_ms),
                    percent(faster),
                    format!("{:.1}", score.joules / 1e3),
                    percent(saved),
                ]
            }),
        )
    }
}
