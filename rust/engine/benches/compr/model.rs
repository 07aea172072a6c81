// SPDX-License-Identifier: GPL-2.0

//! Striped spindles, and a clock that only they advance.
//!
//! Each spindle serves its commands in the order in which they came. One takes a seek, unless the
//! head passes its place sooner, and then its transfer. There is no cache, and CPUs take no time.

use super::image::Image;
use paraid_engine::common::io::{Action, Command, Disks, Progress, Transfer};
use paraid_engine::common::slots::only;
use paraid_engine::compr::platform::{Codecs, Platform, Thread};
use paraid_engine::compr::{cblock::Algorithm, fill::Fill, geometry::PAGE};
use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;

pub const SEEK_US: u64 = 8000;
/// The machine's free memory.
pub const SPARE_BYTES: u64 = 8 << 30;
const BYTES_PER_US: u64 = 200;
const CHUNK_BYTES: u64 = 512 << 10;

#[derive(Clone, Copy, Default)]
struct Spindle {
    idle_at_us: u64,
    head: u64,
}

pub struct Model {
    pub image: RefCell<Image>,
    spindles: RefCell<Vec<Spindle>>,
    now_us: Rc<Cell<u64>>,
    /// When each buffer in flight ends, and the thread that it wakes.
    ends: RefCell<BinaryHeap<Reverse<(u64, usize)>>>,
    timer_ms: Cell<Option<u64>>,
    /// A bit for each thread.
    pub woken: Cell<u64>,
    pub written_bytes: Cell<u64>,
}

impl Model {
    pub fn new(image: Image, spindles: usize) -> Self {
        Self {
            image: image.into(),
            spindles: vec![Spindle::default(); spindles].into(),
            now_us: Rc::default(),
            ends: RefCell::default(),
            timer_ms: Cell::default(),
            woken: Cell::default(),
            written_bytes: Cell::default(),
        }
    }

    pub fn now_us(&self) -> u64 {
        self.now_us.get()
    }

    /// Gives the time at which a command ends.
    fn queue(
        &self,
        Command {
            mut offset, len, ..
        }: Command,
    ) -> u64 {
        let (mut spindles, end) = (self.spindles.borrow_mut(), offset + len as u64);
        let (count, mut done_us) = (spindles.len() as u64, 0);
        while offset < end {
            let (chunk, within) = (offset / CHUNK_BYTES, offset % CHUNK_BYTES);
            let (place, len) = (
                chunk / count * CHUNK_BYTES + within,
                (end - offset).min(CHUNK_BYTES - within),
            );
            let spindle = &mut spindles[(chunk % count) as usize];
            let seek_us = place
                .checked_sub(spindle.head)
                .map_or(SEEK_US, |gap| SEEK_US.min(gap / BYTES_PER_US));
            spindle.idle_at_us =
                spindle.idle_at_us.max(self.now_us()) + seek_us + len / BYTES_PER_US;
            (spindle.head, offset) = (place + len, offset + len);
            done_us = done_us.max(spindle.idle_at_us);
        }
        done_us
    }
}

pub struct Buffer {
    bytes: Vec<u8>,
    owner: Thread,
    now_us: Rc<Cell<u64>>,
    ends_us: u64,
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}

impl Transfer for Buffer {
    fn progress(&mut self) -> Progress {
        let mut progress = Progress::default();
        if self.now_us.get() < self.ends_us {
            progress.pending = only(0);
        }
        progress
    }
}

impl Disks for Model {
    type Transfer = Buffer;

    fn transfer(&self, len: usize) -> Option<Buffer> {
        self.transfer_for(Thread::Control, len)
    }

    fn submit(&self, buffer: &mut Buffer, commands: impl Iterator<Item = Command>) {
        let mut image = self.image.borrow_mut();
        for command in commands {
            let pages = buffer.bytes[command.start..][..command.len].chunks_mut(PAGE);
            for (page, offset) in pages.zip((command.offset..).step_by(PAGE)) {
                if command.action == Action::Read {
                    image.read(offset, page);
                } else {
                    image.write(offset, page);
                    self.written_bytes
                        .set(self.written_bytes.get() + PAGE as u64);
                }
            }
            buffer.ends_us = buffer.ends_us.max(self.queue(command));
        }
        if buffer.ends_us > self.now_us() {
            self.ends
                .borrow_mut()
                .push(Reverse((buffer.ends_us, buffer.owner.index())));
        }
    }
}

/// Shrinks data to the percentage in its first byte.
pub struct Shrinker;

impl Codecs for Shrinker {
    fn compress(&mut self, _: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize> {
        Some(from.len() * usize::from(from[0]) / 100).filter(|&len| len <= into.len())
    }

    fn decompress(&mut self, _: Algorithm, _: &[u8], into: &mut [u8]) -> Option<usize> {
        Some(into.len())
    }
}

impl Platform for Model {
    type Codecs = Shrinker;

    fn crc32c(_: &[u8]) -> u32 {
        0
    }

    fn xxh64(_: &[u8]) -> u64 {
        0
    }

    fn spare_bytes(&self) -> u64 {
        SPARE_BYTES
    }

    fn size_bytes(&self) -> u64 {
        self.image.borrow().geometry.shape().disk_bytes
    }

    fn takes_discards(&self) -> bool {
        false
    }

    fn workers(&self) -> usize {
        1
    }

    fn codecs(&self) -> Option<Shrinker> {
        Some(Shrinker)
    }

    fn transfer_for(&self, owner: Thread, len: usize) -> Option<Buffer> {
        Some(Buffer {
            bytes: vec![0; len],
            owner,
            now_us: self.now_us.clone(),
            ends_us: 0,
        })
    }

    fn wake(&self, thread: Thread) {
        self.woken.set(self.woken.get() | 1 << thread.index());
    }

    /// Moves the clock on to the next end of a transfer.
    fn wait(&self) {
        let Reverse((at_us, owner)) = self.ends.borrow_mut().pop().expect("nothing is in flight");
        self.now_us.set(at_us);
        self.wake(Thread::at(owner));
        if self.timer_ms.get().is_some_and(|due| due <= self.now_ms()) {
            self.wake(Thread::Store);
        }
    }

    fn set_timer(&self, at_ms: Option<u64>) {
        self.timer_ms.set(at_ms);
    }

    fn random(&self) -> u64 {
        fastrand::u64(1..)
    }

    fn now_ms(&self) -> u64 {
        self.now_us() / 1000
    }

    fn log(&self, message: std::fmt::Arguments<'_>) {
        assert!(message.to_string().contains("% full"), "{message}");
    }

    fn announce(&self, _: Fill) {}
}
