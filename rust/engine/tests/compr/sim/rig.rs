// SPDX-License-Identifier: GPL-2.0

//! Formats, opens and drives a simulated device.

use super::disk::SECTOR;
use super::machine::Machine;
pub use super::threads::Compr;
use fastrand::Rng;
use paraid_engine::compr::cblock::Checksum;
use paraid_engine::compr::device::{Op, Queue, Request};
use paraid_engine::compr::geometry::{charge, Geometry, Shape};
use paraid_engine::compr::settings::{Settings, MIN_CACHE_BYTES};
use paraid_engine::compr::store::{Piece, Store, Totals};
use paraid_engine::compr::superblock::{Name, Superblock};
use paraid_engine::compr::{store, Result};
use std::collections::VecDeque;
use std::sync::mpsc::{channel, Receiver, Sender};

#[derive(Clone)]
pub struct Io {
    pub op: Op,
    pub offset: u64,
    pub bytes: u64,
    pub durable: bool,
    pub data: Vec<u8>,
}

impl Io {
    pub fn new(op: Op, offset: u64, bytes: u64) -> Self {
        let data = vec![0xee; if op == Op::Read { bytes as usize } else { 0 }];
        Self {
            op,
            offset,
            bytes,
            durable: false,
            data,
        }
    }

    pub fn write(offset: u64, data: Vec<u8>) -> Self {
        Self {
            bytes: data.len() as u64,
            data,
            ..Self::new(Op::Write, offset, 0)
        }
    }

    pub fn flush() -> Self {
        Self {
            durable: true,
            ..Self::new(Op::Write, 0, 0)
        }
    }
}

/// A request, with its number and where its outcome goes.
pub struct Sent(pub usize, pub Io, pub Sender<(usize, Result<Vec<u8>>)>);

impl Queue<Sent> for VecDeque<Sent> {
    fn empty() -> Self {
        Self::new()
    }

    fn push(&mut self, request: Sent) {
        self.push_back(request);
    }

    fn pop(&mut self) -> Option<Sent> {
        self.pop_front()
    }
}

impl Request for Sent {
    type Queue = VecDeque<Self>;

    fn op(&self) -> Op {
        self.1.op
    }

    fn offset(&self) -> u64 {
        self.1.offset
    }

    fn bytes(&self) -> u64 {
        self.1.bytes
    }

    fn is_durable(&self) -> bool {
        self.1.durable
    }

    fn copy_out(&self, skip: usize, into: &mut [u8]) {
        into.copy_from_slice(&self.1.data[skip..][..into.len()]);
    }

    fn copy_in(&mut self, skip: usize, from: &[u8]) {
        self.1.data[skip..][..from.len()].copy_from_slice(from);
    }

    fn complete(self, outcome: Result) {
        self.2
            .send((self.0, outcome.map(|()| self.1.data)))
            .unwrap();
    }
}

/// Submits the requests together, and gives their outcomes in the same order.
pub fn submit(device: &Compr, batch: Vec<Io>) -> Vec<Result<Vec<u8>>> {
    let (count, receiver) = (batch.len(), start(device, batch));
    let mut outcomes: Vec<_> = receiver.try_iter().collect();
    while outcomes.len() < count {
        let is_busy = device.turn() == Some(0);
        outcomes.extend(receiver.try_iter());
        assert!(
            is_busy || outcomes.len() == count,
            "a request never completed"
        );
    }
    outcomes.sort_by_key(|&(at, _)| at);
    outcomes.into_iter().map(|(_, outcome)| outcome).collect()
}

/// Hands the device the requests. Each outcome comes with its request's place in the batch.
pub fn start(device: &Compr, batch: Vec<Io>) -> Receiver<(usize, Result<Vec<u8>>)> {
    let (sender, receiver) = channel();
    for (at, io) in batch.into_iter().enumerate() {
        device.shared.device().submit(Sent(at, io, sender.clone()));
    }
    device.run_threads();
    receiver
}

pub fn run(device: &Compr, io: Io) -> Result<Vec<u8>> {
    submit(device, vec![io]).remove(0)
}

pub fn read(device: &Compr, offset: u64, bytes: u64) -> Result<Vec<u8>> {
    run(device, Io::new(Op::Read, offset, bytes))
}

pub fn write_durably(device: &Compr, offset: u64, data: &[u8]) -> Result {
    let io = Io::write(offset, data.to_vec());
    run(
        device,
        Io {
            durable: true,
            ..io
        },
    )
    .map(|_| ())
}

/// Lets time pass until the device wants no more turns.
pub fn rest(device: &Compr, machine: &Machine) {
    for _ in 0..100_000 {
        let Some(wait_ms) = device.turn() else {
            return;
        };
        machine.host().now_ms += wait_ms;
    }
    panic!("the device never rests");
}

/// Sectors of which about `percent` is noise, and the rest zeros.
pub fn data(seed: u64, bytes: u64, percent: usize) -> Vec<u8> {
    let (mut rng, mut data) = (Rng::with_seed(seed), vec![0; bytes as usize]);
    for sector in data.chunks_mut(SECTOR) {
        rng.fill(&mut sector[..(SECTOR * percent / 100).max(8)]);
    }
    data
}

pub fn small_caches() -> Settings {
    Settings {
        ucache_bytes: MIN_CACHE_BYTES,
        ccache_bytes: MIN_CACHE_BYTES,
        ..Settings::default()
    }
}

/// The least segments that a ublock size allows, and a checkpoint for every 512 KiB of log.
pub fn cramped(ublock_bytes: u32, segments: u64, blocks: Option<u64>) -> Geometry {
    let shape = Shape {
        disk_bytes: (segments + 3) * 32 * u64::from(ublock_bytes),
        blocks: blocks.unwrap_or(1),
        ublock_bytes,
        segment_bytes: 32 * ublock_bytes,
        epoch_pages: 2,
        patched_leaves: 0,
        stripe_bytes: 0,
        most_spare: 64,
        checksum: Checksum::Xxh64,
    };
    let blocks = blocks.unwrap_or(Geometry::new(shape).unwrap().assured_blocks());
    Geometry::new(Shape { blocks, ..shape }.patched()).unwrap()
}

pub fn format_on(machine: &Machine, geometry: Geometry, settings: Settings) {
    let superblock = Superblock {
        uuid: machine.disk().rng.u128(..).to_le_bytes(),
        name: Name::new("test").unwrap(),
        geometry,
    };
    store::open::format(machine, &superblock, settings).unwrap();
}

pub fn create(geometry: Geometry, settings: Settings, seed: u64) -> (Machine, Compr) {
    let machine = Machine::new(geometry.shape().disk_bytes, seed);
    format_on(&machine, geometry, settings);
    let device = open(&machine).unwrap();
    (machine, device)
}

pub fn open(machine: &Machine) -> Result<Compr> {
    Compr::open(machine, false)
}

/// Checks on a copy of the disk that each segment is charged for just what the table puts in it.
pub fn assert_counts_are_exact(machine: &Machine) {
    let copy = Machine::new(machine.disk().bytes, 1);
    copy.disk().platter = machine.disk().platter.clone();
    let mut store = Store::load(&copy).unwrap();
    store.replay(&copy, false).unwrap();
    let geometry = *store.geometry();
    let (mut charges, mut totals) = (vec![0; geometry.segments() as usize], Totals::default());
    let counted: Result = store.each_stored(&copy, |_, mapping| {
        for (piece, entry) in mapping?.each() {
            *if piece == Piece::WHOLE {
                &mut totals.blocks
            } else {
                &mut totals.patches
            } += 1;
            if let Some((place, segment)) = entry.located(&geometry)? {
                charges[segment as usize] += charge(place.label.len);
                totals.bytes += u64::from(charge(place.label.len));
            }
        }
        Ok(())
    });
    counted.unwrap();
    assert_eq!(store.totals(), totals);
    assert!((0..)
        .zip(charges)
        .all(|(segment, sum)| store.live_bytes_in(segment) == sum));
}
