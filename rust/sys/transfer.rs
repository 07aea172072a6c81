// SPDX-License-Identifier: GPL-2.0

//! Buffers that are read or written while their owner does something else.

use super::bio_group::{BioGroup, BioPool, Opf};
use super::{bindings, Bdev, Event, Outbox};
use crate::engine::common::io::{self, Action, Command, Progress};
use crate::engine::common::slots::{only, Slots, MAX_SLOTS};
use core::ops::{Deref, DerefMut};
use core::ptr;
use kernel::{prelude::*, sync::Arc};

/// # Invariants
///
/// `started` is true from each `submit` of `group` until its `wait`. Meanwhile only the bios reach
/// `bytes`, and `disks` holds every device that they go to.
pub(crate) struct Transfer {
    bytes: VVec<u8>,
    pool: Arc<BioPool>,
    group: Pin<KBox<BioGroup>>,
    /// By slot.
    disks: KBox<[Option<Arc<Bdev>>; MAX_SLOTS]>,
    started: bool,
    /// The slots of the last start.
    sent: Slots,
}

impl Transfer {
    /// `on_end` is signalled whenever a disk has ended its share of the commands.
    pub(crate) fn new(len: usize, pool: Arc<BioPool>, on_end: Arc<Event>) -> Result<Self> {
        Ok(Self {
            bytes: VVec::from_elem(0, len, GFP_KERNEL)?,
            pool,
            group: KBox::pin_init(BioGroup::new(on_end), GFP_KERNEL)?,
            disks: KBox::new([const { None }; MAX_SLOTS], GFP_KERNEL)?,
            started: false,
            sent: Slots::NONE,
        })
    }

    /// Takes the bios of its later commands from another pool.
    pub(crate) fn use_pool(&mut self, pool: &Arc<BioPool>) {
        self.wait();
        self.pool = pool.clone();
    }

    /// A command fails if it lies outside the buffer, or `disk` has no device for its slot.
    pub(crate) fn start<'a>(
        &mut self,
        commands: impl Iterator<Item = Command>,
        disk: impl Fn(usize) -> Option<&'a Arc<Bdev>>,
    ) {
        self.start_through(commands, disk, |_| None);
    }

    /// The same, but the commands of a slot that has an outbox go through that.
    pub(crate) fn start_through<'a>(
        &mut self,
        commands: impl Iterator<Item = Command>,
        disk: impl Fn(usize) -> Option<&'a Arc<Bdev>>,
        outbox: impl Fn(usize) -> Option<&'a Outbox>,
    ) {
        self.wait();
        (self.started, self.sent) = (true, Slots::NONE);
        let (base, capacity) = (self.bytes.as_mut_ptr(), self.bytes.len());
        let (group, pool, disks, sent) = (&self.group, &self.pool, &mut self.disks, &mut self.sent);
        let add = |command: Command| {
            let Command { start, len, .. } = command;
            let held = disks.get_mut(command.disk).and_then(|held| {
                *held = held.take().or_else(|| disk(command.disk).cloned());
                held.as_deref()
            });
            let fits = match command.action {
                Action::Discard => u32::try_from(len).is_ok(),
                _ => start.saturating_add(len) <= capacity,
            };
            let Some(bdev) = held.filter(|_| fits) else {
                return group.fail(command.disk);
            };
            *sent |= only(command.disk);
            let path = (&**pool, bdev, outbox(command.disk));
            let opf = match command.action {
                Action::Read => Opf::READ,
                Action::Write => Opf::WRITE,
                Action::WriteBehind => Opf::WRITE_BEHIND,
                Action::WriteFua => Opf::WRITE_FUA,
                Action::Flush => Opf::FLUSH,
                // SAFETY: This runs within `submit`, and the device is held by the invariant.
                Action::Discard => unsafe {
                    let (offset, len) = (command.offset, len as u32);
                    return group.add_discard(path, offset, len, command.disk);
                },
            };
            let data = ptr::slice_from_raw_parts_mut(base.wrapping_add(start), len);
            // SAFETY: This runs within `submit`. The range is in `bytes`, which comes from
            // `vmalloc`. By the invariant it is out of reach, and the device is held.
            unsafe { group.add(path, opf, command.offset, data, command.disk) };
        };
        // SAFETY: `started` makes `wait` wait, and both `start` and `drop` begin with that.
        unsafe { group.submit(|| commands.for_each(add)) };
    }

    /// Blocks until nothing is pending, and gives the slots that failed.
    pub(crate) fn wait(&mut self) -> Slots {
        if core::mem::take(&mut self.started) {
            self.group.wait();
            let (start, len) = (self.bytes.as_mut_ptr(), self.bytes.len());
            // SAFETY: The pointer and length describe memory from `vmalloc`.
            unsafe { bindings::paraid_invalidate_vmap(start.cast(), len) };
            self.disks.fill(None);
        }
        self.group.failed()
    }

    /// The slots that still have a command in flight.
    pub(crate) fn pending(&self) -> Slots {
        self.group.pending(self.sent)
    }
}

impl io::Transfer for Transfer {
    fn progress(&mut self) -> Progress {
        let pending = self.pending();
        // With nothing pending, the wait is only for the last completion handler to return.
        let failed = match pending {
            Slots::NONE => self.wait(),
            _ => self.group.failed(),
        };
        Progress { pending, failed }
    }
}

/// In flight, it has no bytes.
impl Deref for Transfer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        if self.started {
            &[]
        } else {
            &self.bytes
        }
    }
}

impl DerefMut for Transfer {
    fn deref_mut(&mut self) -> &mut [u8] {
        if self.started {
            &mut []
        } else {
            &mut self.bytes
        }
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.wait();
    }
}
