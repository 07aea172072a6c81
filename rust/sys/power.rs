// SPDX-License-Identifier: GPL-2.0

//! The spindle of a `struct scsi_device`.

use super::{bindings, Bdev};
use crate::engine::common::scsi::{Sense, Stop, Transport, Unit, SENSE_BYTES};
use core::ptr;
use kernel::prelude::*;

kernel::static_assert!(SENSE_BYTES == bindings::PARAID_SENSE_BYTES);

/// # Invariants
///
/// The device is a SCSI disk or a partition of one, which being open keeps alive.
pub(crate) struct Scsi<'a>(&'a Bdev);

pub(crate) type Power<'a> = Unit<Scsi<'a>>;

impl<'a> Power<'a> {
    pub(crate) fn of(bdev: &'a Bdev) -> Option<Self> {
        bdev.is_scsi().then_some(Unit(Scsi(bdev)))
    }

    pub(crate) fn is_online(&self) -> bool {
        // SAFETY: It is on a SCSI disk by the invariant.
        unsafe { bindings::paraid_scsi_is_online(self.0 .0.raw()) }
    }

    pub(crate) fn stop(&self) -> Result {
        self.stop_unless_shared(Stop::Standby)
            .or_else(|_| self.stop_unless_shared(Stop::Unit))
    }

    pub(crate) fn stop_ata(&self) -> Result {
        self.stop_unless_shared(Stop::Ata)
    }

    /// A stopped SAS disk would fail the I/O of its other partitions' users.
    fn stop_unless_shared(&self, command: Stop) -> Result {
        match self.0 .0.is_shared() {
            true => Err(EBUSY),
            false => self.stop_by(command).or(Err(EIO)),
        }
    }
}

impl Transport for Scsi<'_> {
    fn send(&self, cdb: &[u8], reply: &mut [u8]) -> Result<(), Sense> {
        let mut padded = [0u8; 16];
        padded
            .iter_mut()
            .zip(cdb)
            .for_each(|(to, from)| *to = *from);
        let mut sense = Sense::NONE;
        let into = if reply.is_empty() {
            ptr::null_mut()
        } else {
            reply.as_mut_ptr().cast()
        };
        // SAFETY: It is on a SCSI disk by the invariant. The SCSI layer reads no more of a command
        // than `padded` holds, and the sense buffer has the size that it fills.
        let status = unsafe {
            bindings::paraid_scsi_command(
                self.0.raw(),
                padded.as_ptr().cast(),
                into,
                reply.len() as u32,
                sense.0.as_mut_ptr().cast(),
            )
        };
        (status == 0).then_some(()).ok_or(sense)
    }

    fn is_ata(&self) -> bool {
        // SAFETY: It is on a SCSI disk by the invariant.
        unsafe { bindings::paraid_scsi_is_ata(self.0.raw()) }
    }
}
