// SPDX-License-Identifier: GPL-2.0

//! The tasks' working memory. It is allocated at assembly, so that a drain needs none. A task takes a
//! part out for as long as it uses it.

use super::super::batch::Batch;
use super::super::frame::MAX_RECORDS;
use super::super::layout::{Geometry, BLOCK, MAX_DISKS, PIECE};
use super::super::record::Record;
use super::super::schedule::Schedule;
use super::super::slots::each;
use super::{Error, Platform};
use crate::engine::common::memory::{table, table_with, Table};

/// The buffers of the members' tasks and of maintenance start with room for a piece.
pub(super) const SPARE: usize = 0;
/// Maintenance has a block after it, for when that and the window are both in use.
pub(super) const SCRATCH: usize = SPARE + PIECE;
/// The rest is its window, through which it drains and copies.
pub(super) const WINDOW: usize = SCRATCH + BLOCK;

/// The bounds of the window. The least holds a whole stale map, and all the frames of one look ahead.
const WINDOW_BYTES: (u64, u64) = (3 << 20, 8 << 20);
/// A batch has room for a record, and a schedule for two commands, for each this much of the window.
const BYTES_PER_RECORD: usize = 1024;

pub(super) struct Buffers<P: Platform> {
    /// Maintenance's buffer. Whoever has taken it has the lock.
    pub(super) window: Option<P::Transfer>,
    /// The buffers of the members' tasks, until those first run.
    pub(super) pieces: Table<Option<P::Transfer>>,
    pub(super) batch: Batch,
    pub(super) schedule: Schedule,
    /// The records of frames that are loaded one by one.
    pub(super) listed: Table<Record>,
}

impl<P: Platform> Buffers<P> {
    pub(super) fn new(platform: &P, geometry: &Geometry) -> Result<Self, Error> {
        let window_bytes =
            (geometry.journal_bytes() / 2).clamp(WINDOW_BYTES.0, WINDOW_BYTES.1) as usize;
        let window_bytes = window_bytes.next_multiple_of(1 << 20);
        let window = platform.transfer(WINDOW + window_bytes);
        let mut members = each(geometry.members());
        let pieces = table_with(MAX_DISKS, || match members.next() {
            Some(_) => platform.transfer(SCRATCH).map(Some),
            None => Some(None),
        });
        Ok(Self {
            window: Some(window.ok_or(Error::NoMemory)?),
            pieces: pieces.ok_or(Error::NoMemory)?,
            batch: Batch::new(window_bytes / BYTES_PER_RECORD)?,
            schedule: Schedule::new(2 * window_bytes / BYTES_PER_RECORD)?,
            listed: table(MAX_RECORDS, Record::default).ok_or(Error::NoMemory)?,
        })
    }
}
