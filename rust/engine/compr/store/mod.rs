// SPDX-License-Identifier: GPL-2.0

//! The log-structured store of cblocks: its state, and what may be appended to it. The tasks in
//! `device` do its I/O.
//!
//! What is durable is the last checkpoint and a prefix of the log after it. Crashes are safe
//! because of four orderings:
//!
//! 1. A flush counts only for the frames before the first that had not completed, and replay stops
//!    at the first torn frame. So records become durable in the order in which they were appended.
//! 2. A checkpoint flushes its own pages, and the log up to where it began, before it writes a root.
//! 3. The two roots are written and flushed one after the other, so that one is always whole.
//! 4. A segment or a page's old home is reused only when both roots are durable.

mod changes;
mod entry;
pub(super) mod frame;
pub(super) mod growth;
mod inspect;
pub(super) mod leaf;
pub(super) mod leaf_cache;
pub(super) mod log;
pub mod open;
pub(super) mod pages;
mod replay;
pub(super) mod root;
pub(super) mod segments;
mod table;
mod usage;
pub(super) mod window;

pub use entry::{Entry, Mapping, Piece, Place, PIECES};
use open::Recovery;
pub use usage::Totals;

use super::cblock::Label;
use super::geometry::{Geometry, LEAF_BLOCKS, PAGE};
use super::platform::Platform;
use super::{settings::Settings, superblock::Superblock, Error, Result};
use crate::engine::common::io::Action;
use frame::{Cause, Record};
use log::{Log, Obstacle};
use root::Root;
use segments::{Candidates, Head, Segments};
use table::Table;

/// What the cleaner may need to move one victim.
pub(super) const WORKING_SEGMENTS: u32 = 2;
/// A checkpoint waits for at least this much log for each of a shape's `epoch_pages`.
const EPOCH_BYTES_PER_PAGE: u64 = 256 << 10;
/// It also waits for this much for each leaf that it would write, to both mirrors. So scattered
/// writes pay for their table, and it does not multiply them.
const EPOCH_BYTES_PER_LEAF: u64 = 4 * PAGE as u64;
/// Zeroing this fraction of the capacity is worth a checkpoint, to tell the disk.
const ZEROED_SHARE: u64 = 64;

/// What the store has done since it was loaded.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Checkpoints written.
    pub checkpoints: u64,
    /// Victims of the cleaner.
    pub cleaned_segments: u64,
    /// What the cleaner copied.
    pub moved_bytes: u64,
}

/// What a checkpoint does besides storing the tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Checkpoint {
    Plain,
    /// Counts every entry anew, to drop the charges of lost ones.
    Recount,
    /// Marks the device as closed.
    Last,
}

/// The cblocks of one device.
pub struct Store<P: Platform> {
    superblock: Superblock,
    /// The last checkpoint's, but with the settings of the next.
    root: Root,
    pub(super) table: Table,
    pub(super) log: Log<P>,
    pub(super) segments: Segments,
    /// After a failure, memory may be ahead of the disk, so nothing more may be written.
    pub(super) failure: Option<Error>,
    /// Only the cleaner may append.
    pub(super) blocked: bool,
    /// A writer waits for the cleaner or a checkpoint.
    pub(super) starved: bool,
    /// Cleaning only follows writes, so that it never wakes an idle disk.
    pub(super) may_clean: bool,
    /// The cleaner's steps since a user's last record.
    pub(super) steps: u32,
    /// Since the last checkpoint began.
    zeroed_blocks: u64,
    recovery: Recovery,
    pub(super) counters: Counters,
}

/// It is boxed only for its size.
impl<P: Platform> Unpin for Store<P> {}

impl<P: Platform> Store<P> {
    /// The device's identity.
    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    /// The device's layout.
    pub fn geometry(&self) -> &Geometry {
        &self.superblock.geometry
    }

    /// The stored settings.
    pub fn settings(&self) -> Settings {
        self.root.settings
    }

    /// The next checkpoint stores them.
    pub(super) fn configure(&mut self, settings: Settings) {
        self.root.settings = settings;
    }

    /// How the disk was found.
    pub fn recovery(&self) -> Recovery {
        self.recovery
    }

    /// What is live. It may count what has been replaced, until that is read or merged.
    pub fn totals(&self) -> Totals {
        self.table.tables.live.totals
    }

    /// What one segment's live cblocks are charged.
    pub fn live_bytes_in(&self, segment: u32) -> u32 {
        self.table.tables.live.of(segment)
    }

    /// The segments that the log can move into.
    pub(super) fn free_segments(&self) -> u32 {
        self.segments.free + u32::from(self.log.head.next.is_some())
    }

    /// Writers wait below mark 1. Cleaning starts below mark 2, and aims for mark 3.
    pub(super) fn watermark(&self, mark: u32) -> u32 {
        WORKING_SEGMENTS + mark * self.geometry().spare_segments()
    }

    pub(super) fn candidates(&self) -> Candidates {
        self.segments
            .candidates(&self.table.tables.live, self.log.head, self.geometry())
    }

    pub(super) fn wants_cleaning(&self) -> bool {
        self.may_clean && self.free_segments() < self.watermark(2)
    }

    /// Whether replay would take too long, or the changes are about to fill their memory.
    pub(super) fn wants_checkpoint(&self) -> bool {
        let least = u64::from(self.geometry().shape().epoch_pages) * EPOCH_BYTES_PER_PAGE;
        self.log.epoch_bytes >= least.max(self.table.newer_leaves * EPOCH_BYTES_PER_LEAF)
            || self.table.newer_changes >= self.table.capacity() / 4 * 3
    }

    /// Whether a checkpoint would free much that users have discarded.
    pub(super) fn has_zeroed_much(&self) -> bool {
        let geometry = self.geometry();
        let enough = (geometry.capacity_bytes() / ZEROED_SHARE).max(2 * geometry.segment_bytes());
        self.zeroed_blocks * geometry.ublock_bytes() as u64 >= enough
    }

    /// Makes room for any record with a cblock of this length, unless something is in the way.
    pub(super) fn prepare(&mut self, len: usize) -> Result<Option<Obstacle>> {
        match self.failure {
            Some(_) => Err(Error::ReadOnly),
            None if self.table.room() < LEAF_BLOCKS => Ok(Some(Obstacle::Checkpoint)),
            None => self.log.prepare(&mut self.segments, len),
        }
    }

    /// As `prepare`, for a user's record, which must leave the cleaner room to work.
    pub(super) fn admits(&mut self, len: usize) -> Result<bool> {
        self.may_clean = true;
        let obstacle = match self.failure {
            Some(_) => return Err(Error::ReadOnly),
            None if self.blocked || self.table.recounts || self.table.outruns_merge() => {
                return Ok(false)
            }
            None if self.free_segments() < self.watermark(1) => Some(Obstacle::Checkpoint),
            None => self.prepare(len)?,
        };
        self.starved |= obstacle == Some(Obstacle::Checkpoint);
        self.steps *= u32::from(obstacle.is_some());
        Ok(obstacle.is_none())
    }

    /// Appends a piece, after `prepare` or `admits`. The caller keeps within the capacity.
    pub(super) fn put(
        &mut self,
        block: u64,
        piece: Piece,
        (label, cblock): (Label, &[u8]),
        cause: Cause,
    ) -> Result {
        if label.len == 0 && piece == Piece::WHOLE {
            return self.zero(block, block + 1);
        }
        let offset = self.log.next_offset();
        let entry = match label.len {
            0 if self.table.lookup(block) == Some(Mapping::default()) => return Ok(()),
            0 => Entry::ZEROS,
            _ => Entry::of(Place { offset, label }),
        };
        let record = Record::Piece(block, piece, entry, cause);
        self.log.append(&record, cblock)?;
        self.apply(record)
    }

    /// Zeroes blocks of one leaf, after `admits`.
    pub(super) fn zero(&mut self, start: u64, end: u64) -> Result {
        let is_stored = |block: &u64| self.table.lookup(*block) != Some(Mapping::default());
        let stored = (start..end).filter(is_stored).count() as u64;
        if stored == 0 {
            return Ok(());
        }
        self.zeroed_blocks += stored;
        self.log.append(&Record::Zeros(start, end), &[])?;
        self.apply(Record::Zeros(start, end))
    }

    /// Gives up a piece, after `prepare`. It needs no record in the log, as its space is not reused
    /// before the next checkpoint.
    pub(super) fn lose(&mut self, block: u64, piece: Piece) -> Result {
        self.apply(Record::Piece(
            block,
            piece,
            Entry::LOST,
            Cause::Moved { damaged: true },
        ))
    }

    fn apply(&mut self, record: Record) -> Result {
        let (blocks, covers, entry) = match record {
            Record::Piece(.., Cause::Warm { .. }) => return Ok(()),
            Record::Piece(block, Piece::WHOLE, entry, Cause::Written) => {
                (block..block + 1, Piece::EVERY, entry)
            }
            Record::Piece(block, piece, entry, _) => (block..block + 1, piece.bit(), entry),
            Record::Zeros(start, end) => (start..end, Piece::EVERY, Entry::NONE),
        };
        for block in blocks {
            self.table.newer_changes += 1;
            self.table.set(block, covers, entry)?;
        }
        Ok(())
    }

    /// Starts the write of a commit record, if one is needed and the log may take it.
    pub(super) fn send_commit(&mut self) -> Result {
        match self.log.needs_commit && !self.blocked && self.failure.is_none() {
            true => self.log.send_commit(&mut self.segments),
            false => Ok(()),
        }
    }

    /// Freezes the changes so far, and gives the head from which their checkpoint's log starts.
    pub(super) fn begin_checkpoint(&mut self, kind: Checkpoint) -> Result<Head> {
        self.log.send(Action::Write)?;
        self.segments.link(&mut self.log.head);
        self.segments.freeze(self.log.head);
        self.table.freeze(kind == Checkpoint::Recount);
        (self.log.epoch_bytes, self.zeroed_blocks) = (0, 0);
        Ok(self.log.head)
    }

    /// Starts `buffer` with the root of a checkpoint whose tables have been written.
    pub(super) fn encode_root(
        &mut self,
        kind: Checkpoint,
        head: Head,
        buffer: &mut [u8],
    ) -> Result {
        let stored = &self.table.tables.stored;
        self.root = Root {
            generation: self.root.generation + 1,
            nonce: self.log.nonce,
            head,
            closed: kind == Checkpoint::Last,
            stored_blocks: stored.counts.totals.blocks,
            stored_patches: stored.counts.totals.patches,
            settings: self.root.settings,
            linked: true,
        };
        self.root
            .encode::<P>(&self.superblock, stored.own_pointers(), buffer)
    }

    /// Both roots are durable. Says whether that freed a segment.
    pub(super) fn end_checkpoint(&mut self, discards: bool) -> bool {
        let free = self.free_segments();
        self.table.thaw();
        self.segments
            .release(&self.table.tables.stored.counts, discards);
        let (head, log) = (self.root.head, &mut self.log);
        log.flushed = log.flushed.max(head.sequence);
        log.needs_commit &= log.flushed > head.sequence;
        log.linked |= log.head == head && head.next.is_some();
        self.segments.link(&mut log.head);
        self.counters.checkpoints += 1;
        self.free_segments() > free
    }
}
