// SPDX-License-Identifier: GPL-2.0

//! Tells whether a disk is a compr device's, and signs it as one.

use super::image::Image;
use crate::block::direct::Disk;
use crate::block::signature::{self, Place, State};
use anyhow::Result;
use paraid_engine::compr::geometry::PAGE;
use paraid_engine::compr::superblock::{Superblock, MAGIC};
use paraid_engine::compr::Error;
use std::path::Path;

/// Zeros this far in are no fault of one or two blocks.
const ZEROED_BYTES: u64 = 64 << 10;

fn place(superblock: &Superblock) -> Place {
    Place::on_compr_disk(superblock.geometry.shape().disk_bytes)
}

/// The superblock, from either copy, unless the disk has been wiped.
pub(crate) fn read(path: &Path) -> Result<Superblock> {
    let found = Superblock::read(&Image::inspect(path, false)?);
    let disk = Disk::open(path, false)?;
    let is_zero = |offset| disk.read(offset).is_ok_and(|block| block.0 == [0; PAGE]);
    let state = match &found {
        Ok((it, _)) => signature::state(&disk, place(it), Some(&it.uuid)),
        Err(_) => signature::state(&disk, Place::on_compr_disk(disk.size_bytes), None),
    };
    // The signature shares the first superblock's page, so damage to that takes it too.
    let is_wiped = state == State::Erased
        || state == State::Overwritten && (0..ZEROED_BYTES).step_by(PAGE).all(is_zero);
    if is_wiped {
        return Err(anyhow::Error::new(Error::NotCompr).context("it has been wiped"));
    }
    Ok(found?.0)
}

/// The first superblock. The last does not count in a search, for it outlives most `mkfs`, unless
/// the first is only torn: an upgrade or a growth was cut short, and left the signature whole.
///
/// wipefs spoils the first one's checksum when it erases the signature.
pub(crate) fn find(path: &Path) -> Option<Superblock> {
    let (superblock, [is_first, _]) = Superblock::read(&Image::inspect(path, false).ok()?).ok()?;
    let is_torn = || {
        let disk = Disk::open(path, false).ok()?;
        let state = signature::state(&disk, place(&superblock), Some(&superblock.uuid));
        Some(state == State::Signed(superblock.uuid) && disk.read(0).ok()?.0.starts_with(&MAGIC))
    };
    (is_first || is_torn()?).then_some(superblock)
}

/// The stored name, if this is the disk of a compr device.
pub fn identify(path: &Path) -> Option<String> {
    find(path).map(|superblock| superblock.name.as_str().into())
}

/// Writes the signature if it is missing. Both superblocks must be sound.
pub(crate) fn sign(path: &Path, superblock: &Superblock) -> Result<()> {
    signature::sign(path, place(superblock), &superblock.uuid)
}

/// The offsets of the pages that hold a superblock or a signature, sound or not, the first last.
pub fn labelled_blocks(path: &Path) -> Result<Vec<u64>> {
    let disk = Disk::open(path, false)?;
    let page = PAGE as u64;
    // The disk may have grown since it was formatted.
    let found = Superblock::read(&Image::inspect(path, false)?);
    let end = found.map_or(disk.size_bytes / page * page, |(it, _)| {
        it.geometry.shape().disk_bytes
    });
    let Place { signature, marker } = Place::on_compr_disk(end);
    let page_of = |sector: u64| sector / page * page;
    let is_labelled = |&sector: &u64| {
        let block = disk.read(page_of(sector));
        block.is_ok_and(|block| block.0.starts_with(&MAGIC)) || signature::is_at(&disk, sector)
    };
    Ok([marker, signature]
        .into_iter()
        .filter(is_labelled)
        .map(page_of)
        .collect())
}
