// SPDX-License-Identifier: GPL-2.0

//! Formats, opens and drives a simulated device.

use super::machine::{Machine, SECTOR};
use fastrand::Rng;
use paraid_engine::compr::device::{Device, Op, Request};
use paraid_engine::compr::geometry::{Geometry, Shape};
use paraid_engine::compr::settings::{Settings, MIN_CACHE_BYTES};
use paraid_engine::compr::superblock::{Name, Superblock};
use paraid_engine::compr::{store, Result};
use std::sync::mpsc::{channel, Receiver, Sender};

pub type Compr = Device<Machine, Sent>;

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

pub struct Sent(usize, Io, Sender<(usize, Result<Vec<u8>>)>);

impl Request for Sent {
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
pub fn submit(device: &mut Compr, batch: Vec<Io>) -> Vec<Result<Vec<u8>>> {
    let (count, receiver) = (batch.len(), start(device, batch));
    let mut outcomes: Vec<_> = receiver.try_iter().collect();
    for turn in 0.. {
        if outcomes.len() == count {
            break;
        }
        assert!(turn < 1000, "a request never completed");
        device.turn(|| None);
        outcomes.extend(receiver.try_iter());
    }
    outcomes.sort_by_key(|&(at, _)| at);
    outcomes.into_iter().map(|(_, outcome)| outcome).collect()
}

/// Hands the device the requests. Each outcome comes with its request's place in the batch.
pub fn start(device: &mut Compr, batch: Vec<Io>) -> Receiver<(usize, Result<Vec<u8>>)> {
    let (sender, receiver) = channel();
    let mut queue = (0..)
        .zip(batch)
        .map(|(at, io)| Sent(at, io, sender.clone()))
        .peekable();
    while queue.peek().is_some() {
        device.turn(|| queue.next());
    }
    receiver
}

pub fn run(device: &mut Compr, io: Io) -> Result<Vec<u8>> {
    submit(device, vec![io]).remove(0)
}

pub fn read(device: &mut Compr, offset: u64, bytes: u64) -> Result<Vec<u8>> {
    run(device, Io::new(Op::Read, offset, bytes))
}

pub fn write_durably(device: &mut Compr, offset: u64, data: &[u8]) -> Result {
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
pub fn rest(device: &mut Compr, machine: &Machine) {
    for _ in 0..100_000 {
        let Some(wait_ms) = device.turn(|| None) else {
            return;
        };
        machine.disk().now_ms += wait_ms;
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

/// The least segments that a ublock size allows, and a checkpoint for every two pages of the BAT.
pub fn cramped(ublock_bytes: u32, segments: u64, blocks: Option<u64>) -> Geometry {
    let shape = Shape {
        disk_bytes: (segments + 3) * 32 * u64::from(ublock_bytes),
        blocks: blocks.unwrap_or(1),
        ublock_bytes,
        segment_bytes: 32 * ublock_bytes,
        epoch_pages: 2,
    };
    let blocks = blocks.unwrap_or(Geometry::new(shape).unwrap().assured_blocks());
    Geometry::new(Shape { blocks, ..shape }).unwrap()
}

pub fn format_on(machine: &Machine, geometry: Geometry, settings: Settings) {
    let superblock = Superblock {
        uuid: machine.disk().rng.u128(..).to_le_bytes(),
        name: Name::new("test").unwrap(),
        geometry,
    };
    store::format(machine, &superblock, settings).unwrap();
}

pub fn create(geometry: Geometry, settings: Settings, seed: u64) -> (Machine, Compr) {
    let machine = Machine::new(geometry.shape().disk_bytes, seed);
    format_on(&machine, geometry, settings);
    let device = open(&machine).unwrap();
    (machine, device)
}

pub fn open(machine: &Machine) -> Result<Compr> {
    Device::open(machine.clone(), false)
}
