// SPDX-License-Identifier: GPL-2.0

//! One claimed physical disk and its power.

use super::refusal::Refusal;
use crate::engine::{self, layout::BLOCK, set::read_superblock, superblock::Superblock};
use crate::sys::{self, Bdev, Power};
use kernel::prelude::*;

pub(super) struct Drive {
    pub(super) bdev: Bdev,
}

impl Drive {
    pub(super) fn claim((major, minor): (u32, u32)) -> Result<Self, Refusal> {
        let bdev = Bdev::open(major, minor).map_err(|errno| {
            Refusal::Request(
                errno,
                "a disk is in use, zoned, absent or named twice: free it, and name each once",
            )
        })?;
        if bdev.logical_block_bytes() as usize > BLOCK {
            return Err(Refusal::Request(
                EINVAL,
                "a disk has sectors above the limit of 4096 bytes",
            ));
        }
        Ok(Self { bdev })
    }

    pub(super) fn power(&self) -> Option<Power<'_>> {
        Power::of(&self.bdev)
    }

    pub(super) fn start(&self) {
        if let Some(power) = self.power() {
            // `is_ready` is the judge of whether the disk came up.
            let _ = power.start();
        }
    }

    pub(super) fn is_ready(&self) -> bool {
        self.power().is_none_or(|power| power.is_ready())
    }

    pub(super) fn superblock(&self) -> Result<Superblock, Refusal> {
        let mut buffer = KVec::from_elem(0, BLOCK, GFP_KERNEL)?;
        let block = buffer.first_chunk_mut().ok_or(ENOMEM)?;
        let read =
            |offset, into: &mut [u8]| self.bdev.read(offset, into).or(Err(engine::Error::Io));
        read_superblock(self.bdev.size_bytes(), block, sys::crc32c, read)
            .map_err(|error| Refusal::Disk(self.bdev.devt(), error))
    }
}
