// SPDX-License-Identifier: GPL-2.0

//! Which disks a file lies on, and which of them must wake to read it.

use super::file_map::FileMap;
use crate::md::layout::{Access, Layout};
use crate::{disks::Disks, set::Set};
use anyhow::Result;
use serde::Serialize;
use std::path::Path;

#[derive(Serialize)]
pub struct FileLayout {
    pub set: String,
    pub bytes: u64,
    pub starting_disk: Option<usize>,
    pub stripe_factor: usize,
    pub stripe_size: Option<u64>,
    pub disks: Disks,
    /// Those that hold parts with no replica.
    pub wake_in_lowest_gear: Disks,
    /// Those of them that are not spinning.
    pub wake: Disks,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pieces: Option<Vec<Piece>>,
}

#[derive(Serialize)]
pub struct Piece {
    pub offset: u64,
    pub length: u64,
    pub disk: usize,
    pub device: Option<String>,
    pub disk_offset: u64,
}

impl FileLayout {
    /// Maps a regular file, after writing back its dirty pages.
    pub fn of(path: &Path, with_pieces: bool) -> Result<Self> {
        let map = FileMap::open(path)?;
        let bytes = path.metadata()?.len();
        let set = Set::open(&map.stack.set)?;
        let status = set.status()?;
        let mut starting_disk = None;
        map.map(0..bytes, Access::Locate, |_, span| {
            starting_disk.get_or_insert(span.slot);
        });
        let cold = set.cold_disks(map.spans(0..bytes, Access::Read), status.sleepers())?;
        let array = &map.stack.array;
        let mut layout = Self {
            set: set.name().into(),
            bytes,
            starting_disk,
            stripe_factor: map.disks_for(0..bytes, Access::Locate).count(),
            stripe_size: (array.level != Layout::Mirrored).then_some(array.chunk_bytes),
            disks: map.disks_for(0..bytes, Access::Read),
            wake_in_lowest_gear: cold,
            wake: cold.without(status.active()),
            pieces: None,
        };
        if with_pieces {
            let pieces = layout.pieces.insert(Vec::new());
            map.map(0..bytes, Access::Read, |offset, span| {
                pieces.push(Piece {
                    offset,
                    length: span.len,
                    disk: span.slot,
                    device: status.disks.get(span.slot).and_then(|disk| disk.path()),
                    disk_offset: status.native_offset + span.offset,
                });
            });
        }
        Ok(layout)
    }
}
