// SPDX-License-Identifier: GPL-2.0

//! The spindle of a `struct scsi_device`.

use super::{shims::*, Bdev};
use kernel::prelude::*;

const START_STOP_UNIT: u8 = 0x1b;
const IMMEDIATE: u8 = 1;
const STOP: u8 = 0;
const START: u8 = 1;
const STANDBY_CONDITION: u8 = 0x30;

/// # Invariants
///
/// The device is a whole SCSI disk.
pub(crate) struct Power<'a>(&'a Bdev);

impl<'a> Power<'a> {
    /// A partition gets none, as others may be using its disk.
    pub(crate) fn of(bdev: &'a Bdev) -> Option<Self> {
        // SAFETY: An open `Bdev` is valid.
        unsafe { paraid_bdev_is_scsi(bdev.raw) }.then_some(Self(bdev))
    }

    pub(crate) fn stop(&self) -> Result {
        self.command(0, STANDBY_CONDITION)
            .or_else(|_| self.command(0, STOP))
    }

    pub(crate) fn start(&self) -> Result {
        self.command(IMMEDIATE, START)
            .or_else(|_| self.command(0, START))
    }

    pub(crate) fn is_ready(&self) -> bool {
        // SAFETY: It is a SCSI disk by the invariant.
        unsafe { paraid_scsi_test_ready(self.0.raw) == 0 }
    }

    fn command(&self, flags: u8, action: u8) -> Result {
        let cdb = [START_STOP_UNIT, flags, 0, 0, action, 0];
        // SAFETY: It is a SCSI disk by the invariant, and this command is six bytes long.
        match unsafe { paraid_scsi_command(self.0.raw, cdb.as_ptr().cast()) } {
            0 => Ok(()),
            _ => Err(EIO),
        }
    }
}
