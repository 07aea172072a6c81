// SPDX-License-Identifier: GPL-2.0

//! Removes our labels from disks. Every check comes before the first write.

use crate::block::direct::{Block, Disk};
use crate::block::label::Void;
use crate::block::signature::{self, Place};
use crate::block::{claim, foreign, label, Device};
use crate::{compr, system::runtime::AssemblyLock};
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::layout::superblock_offsets;
use paraid_engine::superblock::Superblock;
use paraid_engine::Error;
use std::path::{Path, PathBuf};

/// The blocks that hold a label, sound or not, in the order in which to zero them.
///
/// Backups go first and the signature last, so that a power cut revives no label that was void.
fn labelled_blocks(path: &Path) -> Result<Vec<u64>> {
    // This also starts a disk that is stopped.
    let geometry = match label::read(path) {
        Ok(label) => Some(label.superblock.geometry),
        Err(error) if matches!(error.downcast_ref(), Some(Error::Io) | None) => return Err(error),
        Err(_) => None,
    };
    let disk = Disk::open(path, false)?;
    let size_bytes = disk.size_bytes;
    let (superblocks, place) = match geometry {
        Some(it) => (
            it.superblock_offsets(size_bytes),
            Place::for_geometry(&it, size_bytes),
        ),
        None => (
            superblock_offsets(size_bytes),
            Place::on_set_disk(size_bytes),
        ),
    };
    let mut blocks = Vec::new();
    for offset in superblocks.into_iter().rev() {
        let decode = |block: Block| Superblock::decode(&block.0, crc32c::crc32c);
        if disk
            .read(offset)
            .is_ok_and(|block| decode(block) != Err(Error::NoSuperblock))
        {
            blocks.push(offset);
        }
    }
    // The end of an adopted disk is the array's, which may itself hold a compr device.
    if !geometry.is_some_and(|it| it.is_adopted()) {
        blocks.extend(compr::labelled_blocks(path)?);
    }
    let sectors = [place.marker, place.signature].into_iter();
    blocks.extend(sectors.filter(|&offset| signature::is_at(&disk, offset)));
    Ok(blocks)
}

/// `wiped` is told of each disk when it is done.
pub fn wipe(paths: &[PathBuf], wiped: impl Fn(&Device)) -> Result<()> {
    let mut devices = paths.iter().map(Device::at).collect::<Result<Vec<_>>>()?;
    devices.sort();
    devices.dedup();
    let _lock = AssemblyLock::take()?;
    let mut checked = Vec::new();
    for device in devices {
        let (claim, path) = (claim::open(&device, false)?, device.path());
        let blocks = labelled_blocks(&path).with_context(|| format!("cannot read {device}"))?;
        let taken = match label::read(&path) {
            Ok(label) => label.void(&path)?,
            Err(_) => foreign::kinds(&path)?.map(Void::Taken),
        };
        if let Some(Void::Taken(kinds)) = taken {
            bail!("{device} holds something else ({kinds}): to erase that too, use wipefs --all");
        }
        ensure!(
            !blocks.is_empty(),
            "{device} has no label of a set or a compr device"
        );
        checked.push((device, blocks, claim));
    }
    for (device, blocks, _claim) in checked {
        let disk = Disk::open(&device.path(), true);
        disk.and_then(|disk| {
            blocks
                .iter()
                .try_for_each(|&at| disk.write(at, &Block::ZERO))
        })
        .with_context(|| format!("cannot wipe {device}"))?;
        wiped(&device);
    }
    Ok(())
}
