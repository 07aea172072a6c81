// SPDX-License-Identifier: GPL-2.0

//! Sparse disks in memory, as the engine's platform.

use crate::buffer::Buffer;
use paraid_engine::address::MemberOffset;
use paraid_engine::common::io::{self, Action, Command, Progress};
use paraid_engine::gate::Gate;
use paraid_engine::index::Span;
use paraid_engine::layout::{Geometry, Place, MAX_DISKS};
use paraid_engine::platform::Platform;
use paraid_engine::queue::{Op, Queue, Queues, Request, Ticket, QUEUES};
use paraid_engine::{slots::Slots, Error};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::fmt;

pub const DISK_BYTES: u64 = 24 << 20;
pub const SECTOR: usize = 512;
/// An image has an array if it has this sector of the disk after the set's last.
pub const ARRAY_MARK: u64 = DISK_BYTES - SECTOR as u64;

/// The sectors that are not all zeroes, by disk and offset.
pub type Image = BTreeMap<(usize, u64), [u8; SECTOR]>;

/// Every checksum is zero, so that damage reaches the checks behind it.
pub fn crc(_: &[u8]) -> u32 {
    0
}

pub fn read(image: &Image, disk: usize, offset: u64, into: &mut [u8]) {
    into.fill(0);
    for (&(_, at), sector) in image.range((disk, offset)..(disk, offset + into.len() as u64)) {
        into[(at - offset) as usize..][..SECTOR].copy_from_slice(sector);
    }
}

pub fn write(image: &mut Image, disk: usize, offset: u64, from: &[u8]) {
    for (at, sector) in (offset..).step_by(SECTOR).zip(from.as_chunks().0) {
        if *sector == [0; SECTOR] {
            image.remove(&(disk, at));
        } else {
            image.insert((disk, at), *sector);
        }
    }
}

/// A durable write of sevens, or of zeroes.
pub struct Write {
    pub op: Op,
    pub offset: u64,
    pub len: u64,
}

impl Request for Write {
    fn op(&self) -> Op {
        self.op
    }

    fn range(&self) -> (MemberOffset, u64) {
        (MemberOffset(self.offset), self.len)
    }

    fn is_durable(&self) -> bool {
        true
    }

    fn copy_out(&self, _: usize, into: &mut [u8]) {
        into.fill(7);
    }

    fn copy_in(&mut self, _: usize, _: &[u8]) {}
}

pub struct Disks {
    pub image: RefCell<Image>,
    count: usize,
    gates: Vec<Gate>,
    /// It has an array, as one more disk.
    volume: Option<Gate>,
    pub queues: RefCell<Vec<[VecDeque<Write>; QUEUES]>>,
    pub now_ms: Cell<u64>,
}

impl Disks {
    pub fn new(image: Image, count: usize, geometry: &Geometry) -> Result<Self, Error> {
        // Replica devices that are missing can be given any size, and a huge zone's map takes minutes.
        if geometry.hot_bytes() > 1024 * DISK_BYTES {
            return Err(Error::NoMemory);
        }
        let members = 0..geometry.disks();
        let has_array = image.contains_key(&(count, ARRAY_MARK)) && geometry.volume_slot() == count;
        Ok(Self {
            image: image.into(),
            count: count + usize::from(has_array),
            volume: has_array.then(Gate::for_volume).transpose()?,
            gates: members
                .map(|_| Gate::new(geometry))
                .collect::<Result<_, _>>()?,
            queues: RefCell::new((0..=MAX_DISKS).map(|_| Default::default()).collect()),
            now_ms: 0.into(),
        })
    }
}

impl io::Disks for Disks {
    type Transfer = Buffer;

    fn transfer(&self, len: usize) -> Option<Buffer> {
        Some(Buffer::new(len))
    }

    fn submit(&self, transfer: &mut Buffer, commands: impl Iterator<Item = Command>) {
        let image = &mut *self.image.borrow_mut();
        transfer.progress = Progress::default();
        for Command {
            action,
            disk,
            offset,
            start,
            len,
        } in commands
        {
            assert!((offset | len as u64).is_multiple_of(SECTOR as u64));
            assert!(offset + len as u64 <= DISK_BYTES, "I/O past a disk's end");
            let data = &mut transfer[start..start + len];
            match action {
                _ if disk >= self.count => transfer.progress.failed.set(disk, true),
                Action::Read => read(image, disk, offset, data),
                _ => write(image, disk, offset, data),
            }
        }
    }
}

impl Queues for Disks {
    type Request = Write;

    fn pop(&mut self, member: usize, queue: Queue) -> Option<Write> {
        self.queues.get_mut().get_mut(member)?[queue as usize].pop_front()
    }

    fn push(&mut self, member: usize, queue: Queue, request: Write) {
        self.queues.get_mut()[member][queue as usize].push_back(request);
    }

    fn take_arrivals(&mut self) -> Slots {
        Slots::ALL
    }

    fn take_failures(&mut self) -> Slots {
        Slots::NONE
    }

    fn complete(&mut self, _: usize, _: Write, ok: bool) {
        assert!(ok);
    }

    fn forward(&mut self, _: usize, _: Write, _: Place, _: Ticket) {
        unreachable!("only what is journalled is written");
    }
}

impl Platform for Disks {
    type Map = BTreeMap<u64, Span>;

    fn crc32c(bytes: &[u8]) -> u32 {
        crc(bytes)
    }

    fn size_bytes(&self, disk: usize) -> Option<u64> {
        (disk < self.count).then_some(DISK_BYTES)
    }

    fn gate(&self, member: usize) -> Option<&Gate> {
        let volume = self.volume.as_ref().filter(|_| member + 1 == self.count);
        volume.or(self.gates.get(member))
    }

    fn stop(&self, _: usize) {}

    fn start(&self, _: usize) {}

    fn is_ready(&self, disk: usize) -> bool {
        disk < self.count
    }

    fn busy_ms(&self, _: usize) -> u64 {
        0
    }

    fn now_ms(&self) -> u64 {
        self.now_ms.get()
    }

    fn log(&self, _: fmt::Arguments<'_>) {}
}
