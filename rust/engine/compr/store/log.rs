// SPDX-License-Identifier: GPL-2.0

//! Fills buffers with frames, for the store's thread to write.
//!
//! A buffer holds one frame. On a RAID it holds all the frames of a stripe, and goes out when that
//! is full, so that parity needs no reads.

use super::super::budget::Bytes;
use super::super::geometry::{Geometry, PAGE, RECORD_BYTES};
use super::super::io::{self, Extent};
use super::super::platform::{Platform, Thread};
use super::super::slices::{put, span, span_mut};
use super::super::{Error, Result};
use super::entry::Place;
use super::frame::{stride, trailer_bytes, Descriptor, Record, DESCRIPTOR_BYTES, MAX_RECORDS};
use super::segments::{Head, Segments};
use crate::engine::common::io::{Action, Command};
use crate::engine::common::memory::Table;

pub(in super::super) const MAX_BUFFERS: usize = 8;
const MIN_BUFFERS: usize = 3;
const BUFFERED_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Idle,
    Filling,
    Sealed(Action),
    InFlight,
}

struct Buffer<T> {
    /// `None` in flight.
    transfer: Option<T>,
    stage: Stage,
    /// The frames that have been ended in it.
    extent: Extent,
    first_sequence: u64,
}

/// Why a record cannot be appended now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in super::super) enum Obstacle {
    /// Every buffer is on its way to the disk.
    Disk,
    /// Only a checkpoint can make room.
    Checkpoint,
}

/// Where a cblock of the log can be read.
pub(in super::super) enum Copy<'a> {
    OnDisk,
    InMemory(&'a [u8]),
    /// Nowhere, until its write has ended.
    InFlight,
}

pub(in super::super) struct Log<P: Platform> {
    geometry: Geometry,
    buffers: Table<Buffer<P::Transfer>>,
    /// The buffer that is being filled, or is next to be.
    current: usize,
    sealed: usize,
    /// The records of the frame that is being filled.
    table: Bytes,
    records: usize,
    front_bytes: usize,
    pub(in super::super) head: Head,
    /// Whether a frame or a root tells replay of `head.next`.
    pub(super) linked: bool,
    pub(super) nonce: u64,
    /// Every frame before this one is durable.
    pub(in super::super) flushed: u64,
    /// Every frame from this one on is a commit record.
    commits_from: u64,
    /// Whether records have been flushed, and nothing on the disk says so.
    pub(in super::super) needs_commit: bool,
    /// What has been written since the last checkpoint began.
    pub(super) epoch_bytes: u64,
}

impl<P: Platform> Log<P> {
    pub(super) fn new(platform: &P, geometry: Geometry, head: Head) -> Result<Self> {
        let bytes = geometry
            .max_frame_bytes()
            .max(geometry.shape().stripe_bytes as usize);
        let buffer = || {
            Ok(Buffer {
                transfer: Some(io::buffer(platform, Thread::Store, bytes)?),
                stage: Stage::Idle,
                extent: Extent::default(),
                first_sequence: 0,
            })
        };
        let count = (BUFFERED_BYTES / bytes.max(1)).clamp(MIN_BUFFERS, MAX_BUFFERS);
        Ok(Self {
            geometry,
            buffers: P::BUDGET.table(count, buffer)?,
            current: 0,
            sealed: 0,
            table: P::BUDGET.bytes(MAX_RECORDS * RECORD_BYTES)?,
            records: 0,
            front_bytes: DESCRIPTOR_BYTES,
            head,
            linked: false,
            nonce: platform.random(),
            flushed: head.sequence,
            commits_from: head.sequence,
            needs_commit: false,
            epoch_bytes: 0,
        })
    }

    fn current(&mut self) -> Result<&mut Buffer<P::Transfer>> {
        self.buffers.get_mut(self.current).ok_or(Error::Internal)
    }

    /// The frame that is being filled, and what follows it.
    fn frame(buffers: &mut [Buffer<P::Transfer>], current: usize) -> Result<&mut [u8]> {
        let buffer = buffers.get_mut(current).ok_or(Error::Internal)?;
        let bytes = buffer
            .transfer
            .as_mut()
            .and_then(|it| it.get_mut(buffer.extent.len..));
        bytes.ok_or(Error::Internal)
    }

    /// Makes room for a record with a cblock of this length, unless something is in the way.
    pub(super) fn prepare(
        &mut self,
        segments: &mut Segments,
        len: usize,
    ) -> Result<Option<Obstacle>> {
        if self.records > 0 {
            let bytes = self.front_bytes + stride(len) + trailer_bytes(self.records + 1);
            if self.records < MAX_RECORDS && bytes <= self.head.room(&self.geometry) {
                return Ok(None);
            }
            self.end_frame()?;
            if self
                .head
                .used
                .checked_rem(self.geometry.shape().stripe_bytes)
                .unwrap_or(0)
                == 0
            {
                self.seal(Action::WriteBehind)?;
            }
        }
        if !matches!(self.current()?.stage, Stage::Idle | Stage::Filling) {
            return Ok(Some(Obstacle::Disk));
        }
        if !self.head.has_room(&self.geometry) {
            let Some(next) = self.head.next.filter(|_| self.linked) else {
                return Ok(Some(Obstacle::Checkpoint));
            };
            (self.head, self.linked) = (self.head.moved_to(next), false);
            segments.link(&mut self.head);
        }
        Ok(None)
    }

    fn begin(&mut self) -> Result {
        let (offset, sequence) = (self.head.offset(&self.geometry), self.head.sequence);
        let buffer = self.current()?;
        if buffer.stage == Stage::Idle {
            (buffer.stage, buffer.first_sequence) = (Stage::Filling, sequence);
            buffer.extent = Extent { offset, len: 0 };
        }
        Ok(())
    }

    /// The offset that the next cblock will have.
    pub(super) fn next_offset(&self) -> u64 {
        self.head.offset(&self.geometry) + (self.front_bytes + RECORD_BYTES) as u64
    }

    /// Follows a `prepare` that found no obstacle.
    pub(super) fn append(&mut self, record: &Record, cblock: &[u8]) -> Result {
        self.begin()?;
        let (bytes, frame) = (
            record.encode(),
            Self::frame(&mut self.buffers, self.current)?,
        );
        let at = self.front_bytes + RECORD_BYTES;
        put(&mut self.table, self.records * RECORD_BYTES, &bytes)?;
        put(frame, self.front_bytes, &bytes)?;
        put(frame, at, cblock)?;
        self.records += 1;
        self.front_bytes += stride(cblock.len());
        let end = at + cblock.len();
        span_mut(frame, end, self.front_bytes - end).map(|padding| padding.fill(0))
    }

    /// Has every record written, and gives the first frame that comes after them.
    pub(in super::super) fn send(&mut self, action: Action) -> Result<u64> {
        if self.records > 0 {
            self.end_frame()?;
        }
        self.seal(action).map(|()| self.commits_from)
    }

    /// Sends a frame whose descriptor says which earlier ones were flushed, unless the disk is busy.
    /// If there are no records to send, it is an empty frame: a commit record.
    pub(super) fn send_commit(&mut self, segments: &mut Segments) -> Result {
        if self.records == 0 {
            match self.prepare(segments, 0)? {
                Some(Obstacle::Disk) => return Ok(()),
                Some(Obstacle::Checkpoint) => self.needs_commit = false,
                None => self.begin().and_then(|()| self.end_frame())?,
            }
        }
        self.send(Action::Write).map(|_| ())
    }

    fn end_frame(&mut self) -> Result {
        let table = span(&self.table, 0, self.records * RECORD_BYTES)?;
        let len = match self.records {
            // A page for each descriptor, so that one bad sector here cannot break the log.
            0 => 2 * PAGE,
            records => (self.front_bytes + trailer_bytes(records)).next_multiple_of(PAGE),
        };
        let descriptor = Descriptor {
            nonce: self.nonce,
            sequence: self.head.sequence,
            flushed: self.flushed,
            offset: self.head.offset(&self.geometry),
            len,
            records: self.records,
            records_crc: P::crc32c(table),
            next: self.head.next,
            own_len: DESCRIPTOR_BYTES,
        };
        let (descriptor, after) = (
            descriptor.encode::<P>(),
            self.head.after(len, &self.geometry),
        );
        let (table_at, padded) = (
            len - trailer_bytes(self.records),
            (after.used - self.head.used) as usize,
        );
        let frame = Self::frame(&mut self.buffers, self.current)?;
        span_mut(frame, self.front_bytes, padded - self.front_bytes)?.fill(0);
        put(frame, 0, &descriptor)?;
        put(frame, table_at, table)?;
        put(frame, len - DESCRIPTOR_BYTES, &descriptor)?;
        self.current()?.extent.len += padded;

        if self.records > 0 {
            self.commits_from = after.sequence;
        }
        (self.head, self.linked) = (after, after.next.is_some());
        (self.records, self.front_bytes) = (0, DESCRIPTOR_BYTES);
        self.epoch_bytes += padded as u64;
        self.needs_commit = false;
        Ok(())
    }

    fn seal(&mut self, action: Action) -> Result {
        if self.current()?.stage == Stage::Filling {
            self.current()?.stage = Stage::Sealed(action);
            self.current = (self.current + 1)
                .checked_rem(self.buffers.len())
                .unwrap_or(0);
            self.sealed += 1;
        }
        Ok(())
    }

    pub(in super::super) fn has_sealed(&self) -> bool {
        self.sealed > 0
    }

    /// Takes the oldest buffer that is ready to be written, with its number and its command.
    pub(in super::super) fn take_sealed(&mut self) -> Option<(usize, P::Transfer, Command)> {
        let index =
            (self.current + self.buffers.len() - self.sealed).checked_rem(self.buffers.len())?;
        let buffer = self.buffers.get_mut(index)?;
        let Stage::Sealed(action) = buffer.stage else {
            return None;
        };
        (buffer.stage, self.sealed) = (Stage::InFlight, self.sealed - 1);
        Some((
            index,
            buffer.transfer.take()?,
            buffer.extent.command(action, 0),
        ))
    }

    pub(in super::super) fn give_back(&mut self, index: usize, transfer: P::Transfer) {
        if let Some(buffer) = self.buffers.get_mut(index) {
            (buffer.transfer, buffer.stage) = (Some(transfer), Stage::Idle);
        }
    }

    /// Every frame before this one is on the disk, if only in its cache.
    pub(in super::super) fn written(&self) -> u64 {
        let busy = self.buffers.iter().filter(|it| it.stage != Stage::Idle);
        busy.map(|it| it.first_sequence)
            .fold(self.head.sequence, u64::min)
    }

    /// Whether any of a segment has yet to reach the disk.
    pub(in super::super) fn is_writing(&self, segment: u32, geometry: &Geometry) -> bool {
        let mut busy = self.buffers.iter().filter(|it| it.stage != Stage::Idle);
        busy.any(|it| geometry.segment_of(it.extent.offset, 0) == Some(segment))
    }

    /// Notes a flush that began when `written` gave this.
    pub(in super::super) fn note_flushed(&mut self, written: u64) {
        self.needs_commit |= self.flushed < self.commits_from.min(written);
        self.flushed = self.flushed.max(written);
    }

    pub(in super::super) fn find(&self, place: Place) -> Copy<'_> {
        for buffer in self.buffers.iter().filter(|it| it.stage != Stage::Idle) {
            let open = if buffer.stage == Stage::Filling {
                self.front_bytes
            } else {
                0
            };
            if (buffer.extent.offset..buffer.extent.end() + open as u64).contains(&place.offset) {
                let at = (place.offset - buffer.extent.offset) as usize;
                return match buffer.transfer.as_deref() {
                    Some(bytes) => span(bytes, at, place.label.len as usize)
                        .map_or(Copy::OnDisk, Copy::InMemory),
                    None => Copy::InFlight,
                };
            }
        }
        Copy::OnDisk
    }

    /// Goes on from where replay ended.
    pub(super) fn resume(&mut self, head: Head) {
        (self.head, self.flushed, self.commits_from) = (head, head.sequence, head.sequence);
    }
}
