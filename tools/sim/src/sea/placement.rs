// SPDX-License-Identifier: GPL-2.0

//! Where each scheme puts the files, and at which speed it runs each disk.

use super::workload::{File, Workload, MEGABYTE};
use crate::raid::Raid;
use anyhow::Result;
use paraid::md::Level;

/// The fewest disks in a zone, so that RAID-5 fits in it.
pub const LEAST_ZONE_DISKS: usize = 3;
const HYBRID_BATCHES: usize = 4;
/// Hybrid Partition fills a disk until its expected response time has grown by this factor.
const HYBRID_OVERFLOW: f64 = 1.05;

/// One speed of a two-speed disk.
#[derive(Clone, Copy, PartialEq)]
pub struct Speed {
    pub bytes_per_s: f64,
    pub idle_w: f64,
    pub joules_per_byte: f64,
}

pub const HIGH: Speed = Speed {
    bytes_per_s: 31.0 * MEGABYTE,
    idle_w: 5.26,
    joules_per_byte: 0.061 / 8192.0,
};
pub const LOW: Speed = Speed {
    bytes_per_s: 9.3 * MEGABYTE,
    idle_w: 2.17,
    joules_per_byte: 0.043 / 8192.0,
};

pub struct Placement {
    pub speeds: Vec<Speed>,
    /// For each file, the disks that a read of it uses and the bytes that pass under each head.
    pub files: Vec<Vec<(usize, u64)>>,
}

fn load(file: &File, speed: Speed) -> f64 {
    file.reads_per_s * file.bytes as f64 / speed.bytes_per_s
}

/// SEA's split: the hot zone has the same share of the disks as of the load.
pub fn hot_disks(disks: usize, hot_load: f64, cold_load: f64) -> usize {
    (disks as f64 * hot_load / (hot_load + cold_load)).round() as usize
}

pub fn sea(workload: &Workload, disks: usize, level: Level, chunk_bytes: u64) -> Result<Placement> {
    let (popular, unpopular) = workload.files.split_at(workload.popular);
    let total = |files: &[File], speed| files.iter().map(|file| load(file, speed)).sum();
    let hot = hot_disks(disks, total(popular, HIGH), total(unpopular, LOW))
        .clamp(LEAST_ZONE_DISKS, disks - LEAST_ZONE_DISKS);
    let mut placement = Placement {
        speeds: Vec::new(),
        files: Vec::new(),
    };
    for (files, zone, speed) in [(popular, 0..hot, HIGH), (unpopular, hot..disks, LOW)] {
        let raid = Raid::new(level, zone.len(), chunk_bytes)?;
        placement.speeds.resize(zone.end, speed);
        let mut start = 0;
        for file in files {
            let mut pieces = Vec::new();
            raid.read(start..start + file.bytes, &vec![0; zone.len()], &mut pieces);
            start += file.bytes.next_multiple_of(chunk_bytes);
            // A head that streams a file also passes over the parity between its chunks.
            let sweep = |member| {
                let mut own = pieces.iter().filter(|piece| piece.member == member);
                let first = own.next()?;
                let last = own.next_back().unwrap_or(first);
                Some((zone.start + member, last.offset + last.len - first.offset))
            };
            placement
                .files
                .push((0..zone.len()).filter_map(sweep).collect());
        }
    }
    Ok(placement)
}

/// Whole files on fast disks. `choose` is given each disk's load so far.
fn whole_files(
    workload: &Workload,
    disks: usize,
    order: &[usize],
    mut choose: impl FnMut(usize, &[f64]) -> usize,
) -> Placement {
    let mut loads = vec![0.0; disks];
    let mut files = vec![Vec::new(); order.len()];
    for (place, &file) in order.iter().enumerate() {
        let disk = choose(place, &loads);
        loads[disk] += load(&workload.files[file], HIGH);
        files[file] = vec![(disk, workload.files[file].bytes)];
    }
    Placement {
        speeds: vec![HIGH; disks],
        files,
    }
}

/// Gives each disk the next run of files, up to the mean load.
fn in_runs(workload: &Workload, disks: usize, order: &[usize]) -> Placement {
    let mean = workload
        .files
        .iter()
        .map(|file| load(file, HIGH))
        .sum::<f64>()
        / disks as f64;
    whole_files(workload, disks, order, |_, loads| {
        loads
            .iter()
            .position(|&load| load < mean)
            .unwrap_or(disks - 1)
    })
}

/// The order in which files come to a scheme that cannot see them all first.
fn arrival_order(workload: &Workload, seed: u64) -> Vec<usize> {
    let mut order: Vec<usize> = (0..workload.files.len()).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut order);
    order
}

pub fn greedy(workload: &Workload, disks: usize, seed: u64) -> Placement {
    in_runs(workload, disks, &arrival_order(workload, seed))
}

pub fn sort_partition(workload: &Workload, disks: usize) -> Placement {
    let largest_first: Vec<usize> = (0..workload.files.len()).rev().collect();
    in_runs(workload, disks, &largest_first)
}

pub fn hybrid_partition(workload: &Workload, disks: usize, seed: u64) -> Placement {
    let mut order = arrival_order(workload, seed);
    let batch = order.len().div_ceil(HYBRID_BATCHES);
    order
        .chunks_mut(batch)
        .for_each(|files| files.sort_by(|a, b| b.cmp(a)));
    let (mut disk, mut threshold) = (0, 0.0);
    whole_files(workload, disks, &order, |place, loads| {
        if place % batch == 0 || loads[disk] >= threshold {
            disk = (0..disks)
                .min_by(|&a, &b| loads[a].total_cmp(&loads[b]))
                .unwrap_or(0);
            threshold = 1.0 - (1.0 - loads[disk]) / HYBRID_OVERFLOW;
        }
        disk
    })
}
