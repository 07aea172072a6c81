// SPDX-License-Identifier: GPL-2.0

//! The spindle of a `struct scsi_device`.

use super::{bindings, Bdev};
use core::ptr;
use kernel::prelude::*;

const TEST_UNIT_READY: u8 = 0x00;
const REQUEST_SENSE: u8 = 0x03;
const START_STOP_UNIT: u8 = 0x1b;
const ATA_PASS_THROUGH: u8 = 0x85;
const IMMEDIATE: u8 = 1;
/// The modifier and action bytes of START STOP UNIT.
const STOP: [u8; 2] = [0, 0];
const START: [u8; 2] = [0, 1];
const IDLE_C: [u8; 2] = [2, 0x20];
const STANDBY: [u8; 2] = [0, 0x30];
const ATA_NON_DATA: u8 = 3 << 1;
const ATA_RETURN_REGISTERS: u8 = 0x20;
const ATA_STANDBY_IMMEDIATE: u8 = 0xe0;
const ATA_IDLE_IMMEDIATE: u8 = 0xe1;
const ATA_CHECK_POWER_MODE: u8 = 0xe5;
const NOT_READY: u8 = 2;
const UNIT_ATTENTION: u8 = 6;
const LOW_POWER_CONDITION: u8 = 0x5e;
const MEDIUM_NOT_PRESENT: u8 = 0x3a;
const SENSE_BYTES: usize = bindings::PARAID_SENSE_BYTES;

/// Sense data, in the fixed or the descriptor format.
struct Sense([u8; SENSE_BYTES]);

impl Sense {
    fn has_descriptors(&self) -> bool {
        self.0[0] & 0x7e == 0x72
    }

    /// The key, code and qualifier.
    fn cause(&self) -> [u8; 3] {
        match self.has_descriptors() {
            true => [self.0[1] & 0xf, self.0[2], self.0[3]],
            false => [self.0[2] & 0xf, self.0[12], self.0[13]],
        }
    }

    /// The count register that an ATA command left.
    fn ata_count(&self) -> Option<u8> {
        let count = self.0[if self.has_descriptors() { 13 } else { 6 }];
        matches!(self.cause(), [_, 0, 0x1d]).then_some(count)
    }
}

/// A command that tells whether a disk is stopped, without waking it.
#[derive(Clone, Copy)]
pub(crate) enum Probe {
    Readiness,
    Condition,
    AtaMode,
}

/// # Invariants
///
/// The device is a whole SCSI disk, which being open keeps alive.
pub(crate) struct Power<'a>(&'a Bdev);

impl<'a> Power<'a> {
    /// `None` for a partition too, as others may be using the rest of its disk.
    pub(crate) fn of(bdev: &'a Bdev) -> Option<Self> {
        bdev.is_scsi().then_some(Self(bdev))
    }

    pub(crate) fn is_online(&self) -> bool {
        // SAFETY: It is a SCSI disk by the invariant.
        unsafe { bindings::paraid_scsi_is_online(self.0.raw()) }
    }

    /// Prefers standby, from which even a SAS disk wakes by itself.
    pub(crate) fn stop(&self) -> Result {
        self.start_stop(0, STANDBY)
            .or_else(|_| self.start_stop(0, STOP))
    }

    pub(crate) fn start(&self) -> Result {
        self.start_stop(IMMEDIATE, START)
            .or_else(|_| self.start_stop(0, START))
    }

    pub(crate) fn slow(&self) -> Result {
        self.start_stop(0, IDLE_C)
    }

    pub(crate) fn stop_ata(&self) -> Result {
        self.ata(ATA_STANDBY_IMMEDIATE, 0).or(Err(EIO))
    }

    pub(crate) fn start_ata(&self) -> Result {
        self.ata(ATA_IDLE_IMMEDIATE, 0).or(Err(EIO))
    }

    /// Whether the disk is stopped or still spinning up. A broken one is neither.
    pub(crate) fn is_unready(&self) -> bool {
        self.is_stopped(Probe::Readiness) == Some(true)
    }

    /// The first probe by which the disk reports that it is stopped.
    pub(crate) fn confirming_probe(&self, ata: bool) -> Option<Probe> {
        // SAFETY: It is a SCSI disk by the invariant.
        let ata = ata || unsafe { bindings::paraid_scsi_is_ata(self.0.raw()) };
        [
            Probe::Readiness,
            if ata {
                Probe::AtaMode
            } else {
                Probe::Condition
            },
        ]
        .into_iter()
        .find(|&probe| self.is_stopped(probe) == Some(true))
    }

    /// Gives `None` if the disk does not answer.
    pub(crate) fn is_stopped(&self, probe: Probe) -> Option<bool> {
        match probe {
            Probe::Readiness => match self.readiness() {
                Ok(()) => Some(false),
                Err([NOT_READY, code, _]) if code != MEDIUM_NOT_PRESENT => Some(true),
                Err(_) => None,
            },
            Probe::Condition => {
                let mut reply = Sense([0; SENSE_BYTES]);
                self.command(
                    &[REQUEST_SENSE, 0, 0, 0, SENSE_BYTES as u8, 0],
                    &mut reply.0,
                )
                .ok()?;
                let [key, code, qualifier] = reply.cause();
                (key == 0).then_some(matches!(
                    (code, qualifier),
                    (LOW_POWER_CONDITION, 2 | 4 | 9 | 0xa)
                ))
            }
            Probe::AtaMode => {
                let registers = self.ata(ATA_CHECK_POWER_MODE, ATA_RETURN_REGISTERS).err()?;
                Some(registers.ata_count()? <= 1)
            }
        }
    }

    fn readiness(&self) -> Result<(), [u8; 3]> {
        let test = || {
            self.command(&[TEST_UNIT_READY], &mut [])
                .map_err(|sense| sense.cause())
        };
        match test() {
            // A unit attention reports an earlier event, and is cleared by being reported.
            Err([UNIT_ATTENTION, ..]) => test(),
            first => first,
        }
    }

    fn start_stop(&self, flags: u8, [modifier, action]: [u8; 2]) -> Result {
        self.command(&[START_STOP_UNIT, flags, 0, modifier, action, 0], &mut [])
            .or(Err(EIO))
    }

    fn ata(&self, command: u8, flags: u8) -> Result<(), Sense> {
        let mut cdb = [0; 16];
        (cdb[0], cdb[1], cdb[2], cdb[14]) = (ATA_PASS_THROUGH, ATA_NON_DATA, flags, command);
        self.command(&cdb, &mut [])
    }

    fn command(&self, cdb: &[u8], reply: &mut [u8]) -> Result<(), Sense> {
        let mut padded = [0u8; 16];
        padded
            .iter_mut()
            .zip(cdb)
            .for_each(|(to, from)| *to = *from);
        let mut sense = Sense([0; SENSE_BYTES]);
        let into = if reply.is_empty() {
            ptr::null_mut()
        } else {
            reply.as_mut_ptr().cast()
        };
        // SAFETY: It is a SCSI disk by the invariant. No command here is longer than `padded`,
        // and the sense buffer has the size that the SCSI layer fills.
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
}
