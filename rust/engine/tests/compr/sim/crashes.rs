// SPDX-License-Identifier: GPL-2.0

//! Random workloads, cut short by random crashes. `SEEDS=FIRST..END` picks other seeds.

use super::disk::SECTOR;
use super::machine::Machine;
use super::oracle::{contents, Oracle, Stamp};
use super::rig::*;
use fastrand::Rng;
use paraid_engine::compr::{cblock::Algorithm, device::Op, settings::Settings, Error};
use std::ops::Range;

/// Proof that the rare branches were reached.
#[derive(Debug, Default)]
struct Marks {
    cleaned_segments: u64,
    refused_writes: u64,
    crashes_in_open: u64,
    crashes_in_close: u64,
    barriers_seen: u64,
}

struct Run<'a> {
    rng: Rng,
    machine: Machine,
    oracle: Oracle,
    sectors: usize,
    next_stamp: Stamp,
    cursor: usize,
    /// A durable write that the crash cut short, and the oracle to use if it is found.
    barrier: Option<(usize, Stamp, Oracle)>,
    marks: &'a mut Marks,
}

impl Run<'_> {
    fn is_down(&self) -> bool {
        self.machine.disk().down
    }

    fn range(&mut self) -> Range<usize> {
        let (start, len) = match self.rng.u8(..4) {
            0 => (self.rng.usize(..self.sectors), self.rng.usize(1..20)),
            1 => (self.rng.usize(..self.sectors) / 8 * 8, 8),
            2 => (self.rng.usize(..self.sectors), self.rng.usize(1..600)),
            _ => (self.cursor, 8 * self.rng.usize(1..80)),
        };
        let end = self.sectors.min(start + len);
        if start == self.cursor {
            self.cursor = end % self.sectors;
        }
        start..end
    }

    fn batch(&mut self, device: &Compr, durable_odds: u32) -> Result<(), String> {
        let mut plan: Vec<(Io, Range<usize>, Stamp)> = vec![];
        for _ in 0..self.rng.usize(1..8) {
            let range = self.range();
            if plan
                .iter()
                .any(|(_, other, _)| other.start < range.end && range.start < other.end)
            {
                continue;
            }
            let (offset, bytes) = ((range.start * SECTOR) as u64, (range.len() * SECTOR) as u64);
            self.next_stamp += 1;
            let (mut io, stamp) = match self.rng.u8(..20) {
                0..6 => (Io::new(Op::Read, offset, bytes), 0),
                6 => (Io::new(Op::Zero, offset, bytes), 0),
                7 => (Io::write(offset, vec![0; bytes as usize]), 0),
                _ => {
                    let sectors = range
                        .clone()
                        .map(|sector| contents(self.next_stamp, sector));
                    (
                        Io::write(offset, sectors.collect::<Vec<_>>().concat()),
                        self.next_stamp,
                    )
                }
            };
            io.durable = io.op != Op::Read && self.rng.u32(..durable_odds) == 0;
            plan.push((io, range, stamp));
        }
        if self.rng.u32(..durable_odds) == 0 {
            plan.push((Io::flush(), 0..0, 0));
        }
        let outcomes = submit(device, plan.iter().map(|(io, ..)| io.clone()).collect());
        let results = || plan.iter().zip(&outcomes);
        if results().any(|((io, ..), outcome)| io.durable && outcome.is_ok()) {
            self.oracle.flushed(0..self.sectors);
        }
        let cut = plan
            .iter()
            .find(|(io, _, stamp)| io.durable && *stamp != 0 && self.is_down());
        self.barrier = cut.map(|(_, range, stamp)| {
            let mut strict = self.oracle.clone();
            strict.flushed(0..self.sectors);
            for (_, range, stamp) in plan.iter().filter(|(io, ..)| io.op != Op::Read) {
                strict.wrote(range.clone(), *stamp, false);
            }
            (range.start, *stamp, strict)
        });
        for ((io, range, stamp), outcome) in results() {
            match outcome {
                Err(Error::NoSpace) if device.geometry().is_overcommitted() => {
                    self.marks.refused_writes += 1;
                }
                Err(error) if !self.is_down() => {
                    return Err(format!("{:?} failed: {error}", io.op))
                }
                Ok(found) if io.op == Op::Read => self.oracle.read(range.start, found)?,
                _ => {}
            }
            if io.op != Op::Read {
                self.oracle.wrote(range.clone(), *stamp, outcome.is_ok());
            }
            if io.durable && outcome.is_ok() {
                self.oracle.flushed(range.clone());
            }
        }
        Ok(())
    }

    fn work(&mut self, device: &Compr) -> Result<(), String> {
        let durable_odds = [3, 20, 1000][self.rng.usize(..3)];
        for _ in 0..self.rng.usize(..60) {
            self.batch(device, durable_odds)?;
            if self.is_down() {
                return Ok(());
            }
            match self.rng.u8(..40) {
                0 => rest(device, &self.machine),
                1 => {
                    let _ = device.configure(Settings {
                        algorithm: Algorithm::ALL[self.rng.usize(..5)],
                        ucache_bytes: self.rng.u32(256 << 10..512 << 10),
                        ccache_bytes: self.rng.u32(256 << 10..1 << 20),
                        dirty_percent: self.rng.u32(1..=90),
                        dirty_age_s: self.rng.u32(..3),
                        table_cache_bytes: self.rng.bool().then_some(256 << 10),
                    });
                }
                _ => self.machine.host().now_ms += self.rng.u64(..50),
            }
            if self.is_down() {
                return Ok(());
            }
            if device.state().usage().read_only {
                return Err("the device failed by itself".into());
            }
        }
        if self.rng.u8(..3) == 0 {
            if self.rng.bool() {
                self.machine.disk().fuse = Some(self.rng.u32(..14));
            }
            match device.close() {
                Ok(()) => self.oracle.flushed(0..self.sectors),
                Err(_) if self.is_down() => self.marks.crashes_in_close += 1,
                Err(error) => return Err(format!("close failed: {error}")),
            }
        }
        Ok(())
    }

    fn recover(&mut self) -> Result<Compr, String> {
        loop {
            let mut disk = self.machine.disk();
            disk.reboot(self.rng.u8(..3) > 0);
            disk.fuse = self.rng.bool().then(|| self.rng.u32(..9));
            drop(disk);
            match open(&self.machine) {
                Ok(device) => {
                    device.allow_preemption();
                    return Ok(device);
                }
                Err(_) if self.is_down() => self.marks.crashes_in_open += 1,
                Err(error) => return Err(format!("open failed: {error}")),
            }
        }
    }

    fn verify(&mut self, device: &Compr) -> Result<(), String> {
        self.machine.disk().fuse = None;
        // Small reads leave windows of read-ahead in flight for the workload to race with.
        let mut found = vec![];
        for first in (0..self.sectors).step_by(256) {
            let bytes = (self.sectors - first).min(256) * SECTOR;
            let part = read(device, (first * SECTOR) as u64, bytes as u64);
            found.extend(part.map_err(|error| format!("sector {first}: {error}"))?);
        }
        if let Some((sector, stamp, strict)) = self.barrier.take() {
            if found[sector * SECTOR..][..SECTOR] == contents(stamp, sector) {
                self.marks.barriers_seen += 1;
                self.oracle = strict;
            }
        }
        self.oracle.crashed();
        self.oracle.read(0, &found)
    }
}

fn simulate(seed: u64, marks: &mut Marks, tamper: impl Fn(&Machine, &Compr)) -> Result<(), String> {
    let geometry = match seed % 4 {
        0 => cramped(4 << 10, 14, None),
        1 => cramped(4 << 10, 40, None),
        2 => cramped(4 << 10, 24, Some(3200)),
        _ => cramped(16 << 10, 12, None),
    };
    let (machine, mut device) = create(geometry, small_caches(), seed);
    machine.disk().takes_discards = seed % 3 == 0;
    tamper(&machine, &device);
    let sectors = geometry.logical_bytes() as usize / SECTOR;
    let mut run = Run {
        rng: Rng::with_seed(!seed),
        machine,
        oracle: Oracle::new(sectors),
        sectors,
        next_stamp: 0,
        cursor: 0,
        barrier: None,
        marks,
    };
    for _ in 0..12 {
        run.machine.disk().fuse = Some(run.rng.u32(..400) >> run.rng.u32(..3));
        run.work(&device)?;
        run.marks.cleaned_segments += device.state().store_counters().cleaned_segments;
        device = run.recover()?;
        run.verify(&device)?;
    }
    if run.machine.disk().drops_flush.is_none() {
        assert_counts_are_exact(&run.machine);
    }
    Ok(())
}

#[test]
fn flushed_data_survives_and_reads_are_stable() {
    let mut marks = Marks::default();
    for seed in seeds(0..48) {
        assert_eq!(simulate(seed, &mut marks, |_, _| ()), Ok(()), "seed {seed}");
    }
    println!("{marks:?}");
    assert!(marks.cleaned_segments > 0 && marks.refused_writes > 0 && marks.barriers_seen > 0);
    assert!(marks.crashes_in_open > 0 && marks.crashes_in_close > 0);
}

/// Drops each flush that follows a write to the range that `pick` makes of the segments' range.
fn assert_caught(pick: fn(Range<u64>) -> Range<u64>) {
    let tamper = |machine: &Machine, device: &Compr| {
        let geometry = device.geometry();
        let range = pick(geometry.segment_offset(0)..geometry.segment_offset(geometry.segments()));
        let drops = move |last: Option<u64>| last.is_some_and(|offset| range.contains(&offset));
        machine.disk().drops_flush = Some(Box::new(drops));
    };
    let fault = (0..200).find_map(|seed| simulate(seed, &mut Marks::default(), tamper).err());
    println!("{}", fault.expect("the missing flush went unnoticed"));
}

#[test]
fn removing_the_flush_after_the_log_is_caught() {
    assert_caught(|segments| segments);
}

#[test]
fn removing_the_flush_before_the_roots_is_caught() {
    // The last write before it is to a table in the second mirror, which follows that root.
    assert_caught(|segments| segments.end + segments.start..u64::MAX);
}

#[test]
fn removing_the_flush_between_the_roots_is_caught() {
    assert_caught(|_| 4096..4097);
}

/// The seeds that `SEEDS` names, or else these.
pub fn seeds(usual: Range<u64>) -> Range<u64> {
    std::env::var("SEEDS").map_or(usual, |seeds| {
        let (first, end) = seeds.split_once("..").expect("SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    })
}
