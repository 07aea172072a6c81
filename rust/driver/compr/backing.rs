// SPDX-License-Identifier: GPL-2.0

//! The disk beneath a device, and the buffers that go to it.

use crate::engine::common::io::{Action, Command};
use crate::engine::common::slots::Slots;
use crate::engine::compr::platform::{self, Direction, Extent};
use crate::engine::compr::{Error, Result};
use crate::sys::{self, Bdev, BioPool, Event};
use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use kernel::{alloc::flags::GFP_KERNEL, sync::Arc};

pub(super) struct Backing {
    pub(super) bdev: Arc<Bdev>,
    /// The end of every transfer signals it.
    pub(super) event: Arc<Event>,
    pool: Arc<BioPool>,
    pub(super) read_bytes: AtomicU64,
    pub(super) written_bytes: AtomicU64,
}

impl Backing {
    pub(super) fn new(bdev: Bdev) -> kernel::error::Result<Self> {
        Ok(Self {
            bdev: Arc::new(bdev, GFP_KERNEL)?,
            event: Arc::new(Event::new()?, GFP_KERNEL)?,
            pool: BioPool::new()?,
            read_bytes: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
        })
    }
}

pub(super) struct Transfer {
    buffer: sys::Transfer,
    backing: Arc<Backing>,
    started: bool,
    /// Whether any I/O has failed since the last `wait`.
    failed: bool,
}

impl Transfer {
    pub(super) fn new(backing: Arc<Backing>, len: usize) -> Result<Self> {
        let buffer = sys::Transfer::new(len, backing.pool.clone(), backing.event.clone());
        Ok(Self {
            buffer: buffer.or(Err(Error::NoMemory))?,
            backing,
            started: false,
            failed: false,
        })
    }

    pub(super) fn flush(&mut self) -> Result {
        self.submit(core::iter::once(Command::flush(0)));
        platform::Transfer::wait(self)
    }

    fn submit(&mut self, commands: impl Iterator<Item = Command>) {
        self.finish();
        self.started = true;
        self.buffer.start(commands, |_| Some(&self.backing.bdev));
    }

    fn finish(&mut self) {
        if core::mem::take(&mut self.started) {
            self.failed |= self.buffer.wait() != Slots::NONE;
        }
    }
}

impl platform::Transfer for Transfer {
    fn start(&mut self, direction: Direction, extents: &[Extent]) {
        let (action, moved) = match direction {
            Direction::Read => (Action::Read, &self.backing.read_bytes),
            Direction::Write => (Action::Write, &self.backing.written_bytes),
        };
        let bytes: usize = extents.iter().map(|extent| extent.len).sum();
        moved.fetch_add(bytes as u64, Relaxed);
        let mut end = 0;
        let filled = extents.iter().filter(|extent| extent.len > 0);
        let commands = filled.map(|&Extent { offset, len }| {
            end += len;
            Command {
                action,
                disk: 0,
                offset,
                start: end - len,
                len,
            }
        });
        match bytes {
            0 => self.finish(),
            _ => self.submit(commands),
        }
    }

    fn is_busy(&self) -> bool {
        self.buffer.pending() != Slots::NONE
    }

    fn wait(&mut self) -> Result {
        self.finish();
        (!core::mem::take(&mut self.failed))
            .then_some(())
            .ok_or(Error::Io)
    }
}

impl Deref for Transfer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer
    }
}

impl DerefMut for Transfer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.buffer
    }
}
