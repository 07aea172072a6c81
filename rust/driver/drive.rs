// SPDX-License-Identifier: GPL-2.0

//! One claimed physical disk.

use super::refusal::Refusal;
use super::spindle::{Memory, Spindle};
use crate::engine::{self, layout::BLOCK, request::Device, set::read_superblock};
use crate::engine::{settings::Settings, superblock::Superblock};
use crate::sys::{self, Batcher, Bdev, Thread};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};

const POLL_MS: u32 = 10;
/// Requests that a stop made fail come back for this long after the disk has started again.
const REVIVAL_MS: u64 = 5000;

pub(super) struct Drive {
    _thread: Thread,
    pub(super) spindle: Arc<Spindle>,
    revived_until_ms: AtomicU64,
}

impl Drive {
    /// Claims a disk and starts it: a reset in a low gear leaves disks that do not wake by themselves.
    pub(super) fn claim(device: Device) -> Result<Arc<Self>, Refusal> {
        let bdev = Bdev::open(device.0, device.1).map_err(|errno| {
            Refusal::Device(
                device,
                errno,
                "it is in use, zoned, absent or named twice: free it, and name it once",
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
        spindle.order(false);
        let (served, mut memory) = (spindle.clone(), Memory::default());
        let drive = Self {
            _thread: Thread::spawn(move || served.turn(&mut memory))?,
            spindle,
            revived_until_ms: AtomicU64::new(0),
        };
        Ok(Arc::new(drive, GFP_KERNEL)?)
    }

    pub(super) fn bdev(&self) -> &Bdev {
        &self.spindle.bdev
    }

    pub(super) fn is_present(&self) -> bool {
        self.bdev().is_live() && self.spindle.power().is_none_or(|power| power.is_online())
    }

    /// Waits for the last order, for as long as a spin-up may take by default.
    pub(super) fn await_ready(&self) -> bool {
        let deadline_ms = sys::now_ms() + u64::from(Settings::default().wake_timeout_s) * 1000;
        while !self.spindle.has_obeyed() && sys::now_ms() < deadline_ms {
            sys::sleep_ms(POLL_MS);
        }
        self.spindle.has_obeyed()
    }

    /// Starts a disk that something else has stopped. Gives false if that was not the trouble.
    pub(super) fn revive(&self) -> bool {
        if self.spindle.power().is_some_and(|power| power.is_unready()) {
            self.spindle.order(false);
            if self.await_ready() {
                self.revived_until_ms
                    .store(sys::now_ms() + REVIVAL_MS, SeqCst);
            }
        }
        sys::now_ms() < self.revived_until_ms.load(SeqCst)
    }

    pub(super) fn superblock(&self, batcher: &Batcher) -> Result<Superblock, Refusal> {
        self.await_ready();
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
