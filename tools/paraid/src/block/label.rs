// SPDX-License-Identifier: GPL-2.0

//! The label of a set's disk. Reading it wakes the disk, so no running set may be holding it.

use super::direct::{Block, Disk};
use super::signature::{self, Place, State};
use super::{foreign, scsi::Scsi};
use anyhow::Result;
use paraid_engine::common::scsi::Unit;
use paraid_engine::layout::{BLOCK, NATIVE_OFFSET};
use paraid_engine::protocol::field::Uuid;
use paraid_engine::selection::read_either_superblock;
use paraid_engine::superblock::Superblock;
use paraid_engine::Error;
use std::{fmt, os::unix::fs::FileExt, path::Path};

/// A superblock, which may have outlived the set's use of the disk: see [`Label::void`].
pub struct Label {
    pub superblock: Superblock,
    pub from_backup: bool,
    /// The disk's signature has been erased or overwritten.
    pub cleared: bool,
}

/// Why a superblock no longer counts.
#[derive(Debug, PartialEq, Eq)]
pub enum Void {
    Cleared,
    /// The disk holds signatures of these kinds.
    Taken(String),
}

impl fmt::Display for Void {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cleared => write!(f, "has been wiped"),
            Self::Taken(kinds) => write!(f, "has been taken by something else ({kinds})"),
        }
    }
}

impl Label {
    pub fn uuid(&self) -> Uuid {
        Uuid(self.superblock.uuid)
    }

    /// Whether a conversion that was cut short may go on with the disk, although the label is `void`.
    /// A member's disk has md's signature or none then, but a replica device only ever has ours.
    pub fn outlasts(&self, void: &Void) -> bool {
        let found = &self.superblock;
        found.conversion.is_some()
            && (found.slot < found.geometry.disks() || *void == Void::Cleared)
    }

    /// Nothing if the disk at `path`, which bears this label, is still the set's to write.
    pub fn void(&self, path: &Path) -> Result<Option<Void>> {
        // Past its first MiB an adopted disk is all md's data, which can look like anything.
        let end = match self.superblock.geometry.is_adopted() {
            true => NATIVE_OFFSET,
            false => u64::MAX,
        };
        let taken = foreign::kinds_before(path, end)?.map(Void::Taken);
        Ok(taken.or(self.cleared.then_some(Void::Cleared)))
    }
}

/// Reads the superblock of a disk or an image, starting a disk that does not wake by itself.
pub fn read(path: &Path) -> Result<Label> {
    let disk = Disk::open(path, false)?;
    let (file, size_bytes) = (&disk.file, disk.size_bytes);
    let unit = Unit(Scsi {
        file,
        is_ata: false,
    });
    let (mut block, mut started) = (Block::ZERO, false);
    let read = |offset, into: &mut [u8]| loop {
        match file.read_exact_at(into, offset) {
            Ok(()) => return Ok(()),
            Err(_) if size_bytes < BLOCK as u64 => return Err(Error::NoSuperblock),
            Err(_) if !started && unit.start_and_wait().is_ok() => started = true,
            Err(_) => return Err(Error::Io),
        }
    };
    let (superblock, from_backup) =
        read_either_superblock(size_bytes, &mut block.0, crc32c::crc32c, read)?;
    let state = signature::state(
        &disk,
        Place::for_geometry(&superblock.geometry, size_bytes),
        Some(&superblock.uuid),
    );
    Ok(Label {
        superblock,
        from_backup,
        cleared: matches!(state, State::Erased | State::Overwritten),
    })
}

/// Gives a set's disk the signature, if it lacks it. The module may be holding the disk.
pub fn sign(path: &Path, uuid: &[u8; 16]) -> Result<()> {
    let size_bytes = Disk::open(path, false)?.size_bytes;
    // Only its superblock tells whether the end of the disk is ours to write.
    let place = match read(path) {
        Ok(label) => Place::for_geometry(&label.superblock.geometry, size_bytes),
        Err(error) if error.downcast_ref() == Some(&Error::NoSuperblock) => {
            Place::on_set_disk(size_bytes)
        }
        Err(error) => return Err(error.context(format!("cannot sign {}", path.display()))),
    };
    signature::sign(path, place, uuid)
}

/// Whether the disk bears a label of this set that still counts.
pub fn belongs_to(path: &Path, uuid: &[u8; 16]) -> Result<bool> {
    match read(path) {
        Ok(label) => Ok(label.superblock.uuid == *uuid && label.void(path)?.is_none()),
        Err(error) => match error.downcast_ref() {
            Some(Error::Io | Error::NewerFormat) | None => {
                Err(error.context(path.display().to_string()))
            }
            Some(_) => Ok(false),
        },
    }
}
