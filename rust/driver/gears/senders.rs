// SPDX-License-Identifier: GPL-2.0

//! Remembers who sent the recent reads that may have to wait for a disk, so that a wake can be blamed.
//!
//! A read is known by its data, which its clones share on their way through the volume and md. It takes
//! no lock: reads that meet in one entry cost at most a wrong name.

use crate::engine::gears::wakes::Process;
use crate::sys::{self, Bio};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use kernel::prelude::*;

/// A prime, as the addresses are aligned.
const ENTRIES: usize = 509;

#[derive(Default)]
struct Entry {
    data: AtomicUsize,
    pid: AtomicU32,
    name: [AtomicU64; 2],
}

pub(super) struct Senders(KVec<Entry>);

impl Senders {
    pub(super) fn new() -> Result<Self> {
        let mut entries = KVec::with_capacity(ENTRIES, GFP_KERNEL)?;
        for _ in 0..ENTRIES {
            entries.push(Entry::default(), GFP_KERNEL)?;
        }
        Ok(Self(entries))
    }

    /// Call it in the sender's context. Our own threads only pass a read on.
    pub(super) fn note(&self, read: &Bio) {
        let (data, sender) = (read.data_address(), sys::current_process());
        if let Some((entry, (pid, name))) = self.0.get(data % ENTRIES).zip(sender) {
            let name = u128::from_le_bytes(name);
            entry.data.store(data, Relaxed);
            entry.pid.store(pid, Relaxed);
            entry.name[0].store(name as u64, Relaxed);
            entry.name[1].store((name >> 64) as u64, Relaxed);
        }
    }

    pub(super) fn of(&self, read: &Bio) -> Option<Process> {
        let data = read.data_address();
        let entry = self
            .0
            .get(data % ENTRIES)
            .filter(|entry| entry.data.load(Relaxed) == data)?;
        let [low, high] = entry
            .name
            .each_ref()
            .map(|half| u128::from(half.load(Relaxed)));
        Some(Process {
            pid: entry.pid.load(Relaxed),
            name: (low | (high << 64)).to_le_bytes(),
        })
    }
}
