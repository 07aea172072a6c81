// SPDX-License-Identifier: GPL-2.0

//! One claimed physical disk.

use super::spindle::{PowerState, Spindle};
use crate::driver::error::ControlError;
use crate::engine::common::io::{Action, Command};
use crate::engine::gears::superblock::Superblock;
use crate::engine::gears::{self as engine, layout::BLOCK, selection::read_superblock};
use crate::engine::protocol::field::Device;
use crate::sys::{self, Bdev, BioPool, Event, Thread, Transfer};
use kernel::{prelude::*, sync::Arc};

const POLL_MS: u32 = 10;

pub(super) struct Drive {
    _thread: Thread,
    pub(super) spindle: Arc<Spindle>,
}

impl Drive {
    pub(super) fn claim(device: Device) -> Result<Arc<Self>, ControlError> {
        let bdev = Bdev::open(device.0, device.1).map_err(|errno| {
            ControlError::Device(
                device,
                errno,
                "it is in use, read-only, zoned, absent or named twice: free it, and name it once",
            )
        })?;
        if bdev.logical_block_bytes() as usize > BLOCK {
            return Err(ControlError::Device(
                device,
                EINVAL,
                "its sectors are above the limit of 4096 bytes",
            ));
        }
        let spindle = Arc::new(Spindle::new(bdev)?, GFP_KERNEL)?;
        let (served, mut state) = (spindle.clone(), PowerState::default());
        let drive = Self {
            _thread: Thread::spawn(move || served.turn(&mut state))?,
            spindle,
        };
        Ok(Arc::new(drive, GFP_KERNEL)?)
    }

    pub(super) fn bdev(&self) -> &Arc<Bdev> {
        &self.spindle.bdev
    }

    pub(super) fn is_present(&self) -> bool {
        self.bdev().is_live() && self.spindle.power().is_none_or(|power| power.is_online())
    }

    /// Waits for the last power request. A time-out is no error: the next I/O tests the disk.
    fn await_ready(&self, timeout_s: u32) {
        let deadline_ms = sys::now_ms() + u64::from(timeout_s) * 1000;
        while !self.spindle.is_settled() && sys::now_ms() < deadline_ms {
            sys::sleep_ms(POLL_MS);
        }
    }

    /// The disk must have been asked to start.
    pub(super) fn superblock(
        &self,
        pool: &Arc<BioPool>,
        timeout_s: u32,
    ) -> Result<Superblock, ControlError> {
        self.await_ready(timeout_s);
        let mut buffer = KVec::from_elem(0, BLOCK, GFP_KERNEL)?;
        let block = buffer.first_chunk_mut().ok_or(ENOMEM)?;
        let mut transfer =
            Transfer::new(BLOCK, pool.clone(), Arc::new(Event::new()?, GFP_KERNEL)?)?;
        let read = |offset, into: &mut [u8]| {
            let command = Command {
                action: Action::Read,
                disk: 0,
                offset,
                start: 0,
                len: BLOCK,
            };
            transfer.start(core::iter::once(command), |_| Some(self.bdev()));
            let is_read = transfer.wait().count() == 0 && into.len() == transfer.len();
            is_read
                .then(|| into.copy_from_slice(&transfer))
                .ok_or(engine::Error::Io)
        };
        read_superblock(self.bdev().size_bytes(), block, sys::crc32c, read)
            .map_err(|error| ControlError::Disk(self.bdev().devt(), error))
    }
}
