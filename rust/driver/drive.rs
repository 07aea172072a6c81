// SPDX-License-Identifier: GPL-2.0

//! One claimed physical disk.

use super::refusal::Refusal;
use super::spindle::{Memory, Spindle};
use crate::engine::superblock::Superblock;
use crate::engine::{self, layout::BLOCK, request::Device, set::read_superblock};
use crate::sys::{self, Batcher, Bdev, Thread};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};

const POLL_MS: u32 = 10;
/// Requests that a stop made fail come back for this long after the disk has started again.
const REVIVAL_MS: u64 = 5000;

pub(super) struct Drive {
    _thread: Thread,
    pub(super) spindle: Arc<Spindle>,
    overdue: AtomicBool,
    /// When it was last found stopped and started, or 0.
    revived_ms: AtomicU64,
    pub(super) revivals: AtomicU64,
}

impl Drive {
    pub(super) fn claim(device: Device) -> Result<Arc<Self>, Refusal> {
        let bdev = Bdev::open(device.0, device.1).map_err(|errno| {
            Refusal::Device(
                device,
                errno,
                "it is in use, read-only, zoned, absent or named twice: free it, and name it once",
            )
        })?;
        if bdev.logical_block_bytes() as usize > BLOCK {
            return Err(Refusal::Device(
                device,
                EINVAL,
                "its sectors are above the limit of 4096 bytes",
            ));
        }
        let spindle = Arc::new(Spindle::new(bdev)?, GFP_KERNEL)?;
        let (served, mut memory) = (spindle.clone(), Memory::default());
        let drive = Self {
            _thread: Thread::spawn(move || served.turn(&mut memory))?,
            spindle,
            overdue: AtomicBool::new(false),
            revived_ms: AtomicU64::new(0),
            revivals: AtomicU64::new(0),
        };
        Ok(Arc::new(drive, GFP_KERNEL)?)
    }

    pub(super) fn bdev(&self) -> &Bdev {
        &self.spindle.bdev
    }

    pub(super) fn is_present(&self) -> bool {
        let hopeless = self.overdue.load(SeqCst) && !self.spindle.has_obeyed();
        !hopeless
            && self.bdev().is_live()
            && self.spindle.power().is_none_or(|power| power.is_online())
    }

    /// Waits for the last order. A disk that is late counts as gone, and is not waited for again.
    fn await_ready(&self, timeout_s: u32) -> bool {
        let deadline_ms = sys::now_ms() + u64::from(timeout_s) * 1000;
        while !self.spindle.has_obeyed() && sys::now_ms() < deadline_ms {
            sys::sleep_ms(POLL_MS);
        }
        let ready = self.spindle.has_obeyed();
        self.overdue.store(!ready, SeqCst);
        ready
    }

    /// Starts a disk that something else has stopped. Gives false if that was not the trouble.
    pub(super) fn revive(&self, timeout_s: u32) -> bool {
        if self.is_present() && self.spindle.power().is_some_and(|power| power.is_unready()) {
            self.revivals.fetch_add(1, SeqCst);
            self.spindle.order(false);
            let ready = self.await_ready(timeout_s);
            self.revived_ms
                .store(if ready { sys::now_ms() } else { 0 }, SeqCst);
        }
        self.revived_ms.load(SeqCst) != 0
    }

    /// Stops excusing errors. Call it only when no bounced request is left.
    pub(super) fn end_revival(&self) {
        let revived_ms = self.revived_ms.load(SeqCst);
        if revived_ms != 0 && sys::now_ms() > revived_ms + REVIVAL_MS {
            self.revived_ms.store(0, SeqCst);
        }
    }

    /// The disk must have been ordered to start.
    pub(super) fn superblock(
        &self,
        batcher: &Batcher,
        timeout_s: u32,
    ) -> Result<Superblock, Refusal> {
        self.await_ready(timeout_s);
        let mut buffer = KVec::from_elem(0, BLOCK, GFP_KERNEL)?;
        let block = buffer.first_chunk_mut().ok_or(ENOMEM)?;
        let read = |offset, into: &mut [u8]| {
            let failed = batcher.run(|batch| batch.read(self.bdev(), offset, into, 1));
            (failed == 0).then_some(()).ok_or(engine::Error::Io)
        };
        read_superblock(self.bdev().size_bytes(), block, sys::crc32c, read)
            .map_err(|error| Refusal::Disk(self.bdev().devt(), error))
    }
}
