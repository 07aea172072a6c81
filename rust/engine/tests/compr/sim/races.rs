// SPDX-License-Identifier: GPL-2.0

//! Many small requests in flight on few ublocks, while the device flushes, cleans, changes its
//! caches and grows, until the power fails. Only two writes of one sector never overlap.

use super::crashes::seeds;
use super::disk::SECTOR;
use super::machine::Machine;
use super::oracle::{contents, Stamp};
use super::rig::*;
use super::threads::Running;
use fastrand::Rng;
use paraid_engine::compr::geometry::{Geometry, Shape};
use paraid_engine::compr::platform::{Platform, Thread};
use paraid_engine::compr::{device::Op, settings::Settings, Error, Result};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::mpsc::channel;

/// The writes of one sector, in order. Those from `current` on may be read, and those from `durable`
/// on may be found after a crash.
#[derive(Clone)]
struct History {
    stamps: Vec<Stamp>,
    current: usize,
    durable: usize,
    is_being_written: bool,
}

struct InFlight {
    io: Io,
    sectors: Range<usize>,
    /// When it was submitted: `current` of its own sectors or, if it is durable, of all.
    before: Vec<usize>,
}

#[derive(Debug, Default)]
struct Marks {
    patches: u64,
    cleaned_segments: u64,
    growths: u64,
    crashes_in_growth: u64,
    refused_writes: u64,
    discards: usize,
}

struct Race<'a> {
    rng: Rng,
    machine: Machine,
    sectors: Vec<History>,
    in_flight: BTreeMap<usize, InFlight>,
    next_stamp: Stamp,
    marks: &'a mut Marks,
}

impl Race<'_> {
    fn resize(&mut self, device: &Compr) {
        let blank = History {
            stamps: vec![0],
            current: 0,
            durable: 0,
            is_being_written: false,
        };
        self.sectors
            .resize(device.geometry().logical_bytes() as usize / SECTOR, blank);
    }

    fn range(&mut self, hot: usize) -> Range<usize> {
        let all = self.sectors.len();
        let start = match self.rng.u8(..3) {
            0 => self.rng.usize(..all),
            _ => (hot + self.rng.usize(..160)) % all,
        };
        let (start, len) = match self.rng.u8(..8) {
            0 | 1 => (start, self.rng.usize(1..12)),
            2 => (start / 32 * 32, 32 * self.rng.usize(1..12)),
            _ => (start / 8 * 8, 8 * self.rng.usize(1..3)),
        };
        start..all.min(start + len)
    }

    fn next_request(&mut self, hot: usize, durable_odds: u32) -> Option<InFlight> {
        let (mut sectors, durable) = (self.range(hot), self.rng.u32(..durable_odds) == 0);
        let (offset, bytes) = (
            (sectors.start * SECTOR) as u64,
            (sectors.len() * SECTOR) as u64,
        );
        self.next_stamp += 1;
        let (mut io, stamp) = match self.rng.u8(..20) {
            _ if durable && self.rng.bool() => {
                sectors = 0..0;
                (Io::flush(), 0)
            }
            0..7 => (Io::new(Op::Read, offset, bytes), 0),
            7 => (Io::new(Op::Zero, offset, bytes), 0),
            _ => {
                let data: Vec<_> = sectors
                    .clone()
                    .map(|it| contents(self.next_stamp, it))
                    .collect();
                (Io::write(offset, data.concat()), self.next_stamp)
            }
        };
        io.durable = durable && io.op != Op::Read;
        let watched = if io.durable {
            0..self.sectors.len()
        } else {
            sectors.clone()
        };
        let before = self.sectors[watched].iter().map(|it| it.current).collect();
        if io.op != Op::Read {
            let own = &mut self.sectors[sectors.clone()];
            if own.iter().any(|it| it.is_being_written) {
                return None;
            }
            for sector in own {
                sector.stamps.push(stamp);
                sector.is_being_written = true;
            }
        }
        Some(InFlight {
            io,
            sectors,
            before,
        })
    }

    fn judge(&mut self, device: &Compr, number: usize, outcome: Result<Vec<u8>>) {
        let InFlight {
            io,
            sectors,
            before,
        } = self.in_flight.remove(&number).unwrap();
        match &outcome {
            Err(Error::NoSpace) if device.geometry().is_overcommitted() => {
                self.marks.refused_writes += 1
            }
            Err(error) => assert!(self.machine.disk().down, "{:?} failed: {error}", io.op),
            Ok(found) if io.op == Op::Read => {
                for ((sector, found), &from) in
                    sectors.clone().zip(found.chunks(SECTOR)).zip(&before)
                {
                    let allowed = &self.sectors[sector].stamps[from..];
                    assert!(
                        allowed.iter().any(|&it| contents(it, sector) == found),
                        "a read of sector {sector} gave none of {allowed:?}"
                    );
                }
            }
            Ok(_) if io.durable => {
                for (sector, &current) in self.sectors.iter_mut().zip(&before) {
                    sector.durable = sector.durable.max(current);
                }
            }
            Ok(_) => {}
        }
        for sector in self.sectors[sectors]
            .iter_mut()
            .filter(|_| io.op != Op::Read)
        {
            sector.is_being_written = false;
            if outcome.is_ok() {
                sector.current = sector.stamps.len() - 1;
                sector.durable = if io.durable {
                    sector.current
                } else {
                    sector.durable
                };
            }
        }
    }

    /// A change of the caches, or a growth.
    fn next_order(&mut self, device: &Compr) -> (bool, Running) {
        let (shared, geometry) = (device.shared.clone(), device.geometry());
        self.machine.wake(Thread::Control);
        if self.rng.u8(..3) > 0 {
            let settings = Settings {
                ucache_bytes: self.rng.u32(256 << 10..300 << 10),
                ccache_bytes: self.rng.u32(256 << 10..400 << 10),
                table_cache_bytes: Some(self.rng.u32(256 << 10..300 << 10)),
                ..small_caches()
            };
            return (
                false,
                Box::pin(async move { shared.device().configure(settings).await }),
            );
        }
        let larger = self
            .rng
            .bool()
            .then(|| geometry.logical_bytes() + (self.rng.u64(1..8) << 17));
        if larger.is_none() || self.rng.bool() {
            self.machine.disk().bytes += self
                .rng
                .u64(..4 * u64::from(geometry.shape().segment_bytes));
        }
        if self.rng.bool() {
            self.machine.disk().fuse = Some(self.rng.u32(..60));
        }
        (
            true,
            Box::pin(async move { shared.device().grow(larger).await }),
        )
    }

    fn work(&mut self, device: &Compr) {
        let (sender, receiver) = channel();
        let (hot, depth) = (self.rng.usize(..self.sectors.len()), self.rng.usize(2..40));
        let durable_odds = [6, 40, 400][self.rng.usize(..3)];
        let mut order: Option<(bool, Running)> = None;
        for number in 0..4000 {
            if self.in_flight.len() < depth {
                if let Some(next) = self.next_request(hot, durable_odds) {
                    let io = next.io.clone();
                    self.in_flight.insert(number, next);
                    device
                        .shared
                        .device()
                        .submit(Sent(number, io, sender.clone()));
                }
            }
            match self.rng.u16(..600) {
                0 if order.is_none() => order = Some(self.next_order(device)),
                1..6 => self.machine.host().now_ms += self.rng.u64(..20_000),
                6..100 => _ = device.turn(),
                100..250 => _ = self.machine.interrupt(),
                _ => _ = device.run_one(),
            }
            if let Some((grows, future)) = &mut order {
                let (grows, outcome) = (*grows, device.poll_control(future.as_mut()));
                let is_down = self.machine.disk().down;
                match outcome {
                    None => self.marks.crashes_in_growth += u64::from(grows && is_down),
                    Some(Ok(())) => {
                        self.marks.growths += u64::from(grows);
                        self.resize(device);
                    }
                    Some(Err(error)) => assert!(
                        is_down || grows && matches!(error, Error::Invalid(_)),
                        "{error}"
                    ),
                }
                order.take_if(|_| outcome.is_some());
            }
            receiver
                .try_iter()
                .for_each(|(number, outcome)| self.judge(device, number, outcome));
            if self.machine.disk().down {
                break;
            }
            assert!(
                !device.state().usage().read_only,
                "the device failed by itself"
            );
        }
        // Nothing may be left waiting, whether the disk works or not.
        if self.rng.bool() {
            let mut is_busy = true;
            while std::mem::take(&mut is_busy) {
                order.take_if(|(_, future)| device.poll_control(future.as_mut()).is_some());
                is_busy = device.turn() == Some(0)
                    || order.is_some() && !self.machine.host().woken.is_empty();
            }
            receiver
                .try_iter()
                .for_each(|(number, outcome)| self.judge(device, number, outcome));
            let left: Vec<_> = self
                .in_flight
                .values()
                .map(|it| (it.io.op, &it.sectors))
                .collect();
            assert!(left.is_empty(), "requests hang: {left:?}");
            assert!(order.is_none(), "a control request hangs");
        }
        self.marks.patches += device.state().store().totals().patches;
        self.marks.cleaned_segments += device.state().store_counters().cleaned_segments;
        self.marks.discards += std::mem::take(&mut self.machine.disk().discards).len();
    }

    fn recover(&mut self) -> Compr {
        self.in_flight.clear();
        self.machine.disk().reboot(self.rng.u8(..4) > 0);
        let device = open(&self.machine).unwrap();
        let bytes = device.geometry().logical_bytes();
        assert!(
            bytes as usize >= self.sectors.len() * SECTOR,
            "a growth was undone"
        );
        self.resize(&device);
        let all = read(&device, 0, bytes).unwrap();
        for (number, (sector, found)) in self.sectors.iter_mut().zip(all.chunks(SECTOR)).enumerate()
        {
            let allowed = &sector.stamps[sector.durable..];
            let stamp = allowed.iter().rfind(|&&it| contents(it, number) == found);
            sector.stamps =
                vec![*stamp.unwrap_or_else(|| panic!("sector {number} is none of {allowed:?}"))];
            (sector.current, sector.durable, sector.is_being_written) = (0, 0, false);
        }
        device
    }
}

fn geometry(seed: u64) -> Geometry {
    match seed % 4 {
        0 => cramped(16 << 10, 12, None),
        1 => cramped(8 << 10, 14, Some(400)),
        2 => {
            // Two stripes to a segment, and neither is a power of two.
            let shape = Shape {
                stripe_bytes: 288 << 10,
                segment_bytes: 576 << 10,
                disk_bytes: 7 << 20,
                ..cramped(8 << 10, 14, Some(200)).shape()
            };
            Geometry::new(shape).unwrap()
        }
        _ => cramped(32 << 10, 11, Some(60)),
    }
}

#[test]
fn requests_that_race_keep_their_order_and_their_promises() {
    let mut marks = Marks::default();
    for seed in seeds(0..12) {
        println!("seed {seed}");
        let (machine, mut device) = create(geometry(seed), small_caches(), seed);
        machine.disk().takes_discards = seed % 3 > 0;
        let mut race = Race {
            rng: Rng::with_seed(!seed),
            machine,
            sectors: vec![],
            in_flight: BTreeMap::new(),
            next_stamp: 0,
            marks: &mut marks,
        };
        race.resize(&device);
        for _ in 0..8 {
            race.machine.disk().fuse = Some(race.rng.u32(..900));
            device.allow_preemption();
            race.work(&device);
            drop(device);
            device = race.recover();
            assert_counts_are_exact(&race.machine);
        }
    }
    println!("{marks:?}");
    assert!(marks.patches > 0 && marks.cleaned_segments > 0 && marks.discards > 0);
    assert!(marks.growths > 0 && marks.crashes_in_growth > 0 && marks.refused_writes > 0);
}
