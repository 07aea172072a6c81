// SPDX-License-Identifier: GPL-2.0

//! Whole-file reads with Zipf-like popularity, in which the popular files are the small ones.

pub const MEGABYTE: f64 = (1 << 20) as f64;

/// `accesses` per cent of the accesses go to `files` per cent of the files.
#[derive(Clone, Copy, Debug)]
pub struct Skew {
    pub accesses: f64,
    pub files: f64,
}

impl std::str::FromStr for Skew {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.split_once(':')
            .and_then(|(x, y)| {
                Some(Self {
                    accesses: x.parse().ok()?,
                    files: y.parse().ok()?,
                })
            })
            .filter(|skew| 0.0 < skew.files && skew.files < skew.accesses && skew.accesses < 100.0)
            .ok_or("write X:Y, for X% of the accesses to Y% of the files, with 0 < Y < X < 100")
    }
}

#[derive(Clone, Copy)]
pub struct File {
    pub bytes: u64,
    pub reads_per_s: f64,
}

pub struct Workload {
    /// From the most popular to the least.
    pub files: Vec<File>,
    /// How many of them SEA calls popular.
    pub popular: usize,
    reads_per_s: f64,
}

impl Workload {
    pub fn new(count: usize, skew: Skew, reads_per_s: f64) -> Self {
        let exponent = 1.0 - (skew.accesses / 100.0).ln() / (skew.files / 100.0).ln();
        let weight = |rank: usize| (rank as f64).powf(-exponent);
        let total: f64 = (1..=count).map(weight).sum();
        let file = |rank| File {
            bytes: (MEGABYTE * weight(count + 1 - rank) / weight(count)) as u64,
            reads_per_s: reads_per_s * weight(rank) / total,
        };
        Self {
            files: (1..=count).map(file).collect(),
            popular: (exponent * count as f64) as usize,
            reads_per_s,
        }
    }

    /// Poisson arrivals: a time in seconds, and a file.
    pub fn reads(&self, seed: u64) -> impl Iterator<Item = (f64, usize)> + '_ {
        let running_sum = |sum: &mut f64, file: &File| {
            *sum += file.reads_per_s;
            Some(*sum)
        };
        let sums: Vec<f64> = self.files.iter().scan(0.0, running_sum).collect();
        let mut random = fastrand::Rng::with_seed(seed);
        let mut now_s = 0.0;
        std::iter::repeat_with(move || {
            now_s -= (1.0 - random.f64()).ln() / self.reads_per_s;
            let pick = random.f64() * self.reads_per_s;
            (
                now_s,
                sums.partition_point(|&sum| sum < pick).min(sums.len() - 1),
            )
        })
    }
}
