// SPDX-License-Identifier: GPL-2.0

//! Fills frames and keeps several of them in flight.

use super::super::budget::Bytes;
use super::super::geometry::{Geometry, PAGE, RECORD_BYTES};
use super::super::platform::{Direction, Extent, Platform, Transfer};
use super::super::slices::{put, span, span_mut};
use super::super::{Error, Result};
use super::frame::{stride, trailer_bytes, Descriptor, Record, DESCRIPTOR_BYTES, MAX_RECORDS};
use super::segments::{Head, Segments};
use crate::engine::common::memory::Table;

const FRAMES: usize = 8;
/// A checkpoint follows this much log, or this many frames, to keep replay short.
const EPOCH_BYTES: u64 = 256 << 20;
const EPOCH_FRAMES: u64 = 4096;

struct Frame<T> {
    buffer: T,
    /// Where it was last sent.
    sent: Extent,
}

pub(super) struct Log<P: Platform> {
    geometry: Geometry,
    frames: Table<Frame<P::Transfer>>,
    /// The records of the frame that is being filled.
    table: Bytes,
    records: usize,
    front_bytes: usize,
    pub(super) head: Head,
    pub(super) nonce: u64,
    /// Every frame before this one is durable.
    flushed: u64,
    /// Every frame from this one on is a commit record.
    commits_from: u64,
    /// Whether records have been flushed, and nothing on the disk says so.
    pub(super) needs_commit: bool,
    epoch_bytes: u64,
    epoch_frames: u64,
}

impl<P: Platform> Log<P> {
    pub(super) fn new(platform: &P, geometry: Geometry, head: Head, nonce: u64) -> Result<Self> {
        let frame = || {
            Ok(Frame {
                buffer: platform.transfer(geometry.max_frame_bytes())?,
                sent: Extent::default(),
            })
        };
        Ok(Self {
            geometry,
            frames: P::BUDGET.table(FRAMES, frame)?,
            table: P::BUDGET.bytes(MAX_RECORDS * RECORD_BYTES)?,
            records: 0,
            front_bytes: DESCRIPTOR_BYTES,
            head,
            nonce,
            flushed: head.sequence,
            commits_from: head.sequence,
            needs_commit: false,
            epoch_bytes: 0,
            epoch_frames: 0,
        })
    }

    pub(super) fn needs_checkpoint(&self) -> bool {
        self.epoch_bytes >= EPOCH_BYTES || self.epoch_frames >= EPOCH_FRAMES
    }

    pub(super) fn begin_epoch(&mut self) {
        (self.epoch_bytes, self.epoch_frames, self.needs_commit) = (0, 0, false);
    }

    pub(super) fn is_durable(&self) -> bool {
        self.records == 0 && self.flushed >= self.commits_from
    }

    /// Whether appending a cblock of this length would wait for the disk.
    pub(super) fn would_block(&self, len: usize) -> bool {
        let sequence = self.head.sequence + u64::from(self.records > 0 && !self.fits(len));
        let frame = self.frames.get(sequence as usize % FRAMES);
        frame.is_some_and(|frame| frame.buffer.is_busy())
    }

    fn fits(&self, len: usize) -> bool {
        let bytes = self.front_bytes + stride(len) + trailer_bytes(self.records + 1);
        self.records < MAX_RECORDS && bytes <= self.head.room(&self.geometry)
    }

    /// Adds the record that `describe` makes, given the offset that `cblock` will have.
    pub(super) fn append(
        &mut self,
        segments: &mut Segments,
        cblock: &[u8],
        describe: impl FnOnce(u64) -> Record,
    ) -> Result<Record> {
        if !self.fits(cblock.len()) {
            self.send()?;
        }
        if self.records == 0 {
            self.begin_frame(segments)?;
        }
        let at = self.front_bytes + RECORD_BYTES;
        let record = describe(self.head.offset(&self.geometry) + at as u64);
        let bytes = record.encode()?;
        let buffer = &mut current(&mut self.frames, self.head)?.buffer;
        put(&mut self.table, self.records * RECORD_BYTES, &bytes)?;
        put(buffer, self.front_bytes, &bytes)?;
        put(buffer, at, cblock)?;
        self.records += 1;
        self.front_bytes += stride(cblock.len());
        let end = at + cblock.len();
        span_mut(buffer, end, self.front_bytes - end)?.fill(0);
        Ok(record)
    }

    fn begin_frame(&mut self, segments: &mut Segments) -> Result {
        current(&mut self.frames, self.head)?.buffer.wait()?;
        segments.take(self.head).map(|head| self.head = head)
    }

    /// Ends the frame that is being filled, and starts its write.
    pub(super) fn send(&mut self) -> Result {
        if self.records == 0 {
            return Ok(());
        }
        self.commits_from = self.head.sequence + 1;
        self.end_frame()
    }

    /// Sends a frame whose descriptor says which earlier ones were flushed. If there are no
    /// records to send, it is an empty frame: a commit record.
    pub(super) fn send_commit(&mut self, segments: &mut Segments) -> Result {
        if self.records > 0 {
            return self.send();
        }
        self.needs_commit = false;
        if segments.place(self.head).is_none() {
            return Ok(());
        }
        self.begin_frame(segments)?;
        self.end_frame()
    }

    fn end_frame(&mut self) -> Result {
        let table = span(&self.table, 0, self.records * RECORD_BYTES)?;
        let len = match self.records {
            // A page for each descriptor, so that one bad sector here cannot break the log.
            0 => 2 * PAGE,
            records => (self.front_bytes + trailer_bytes(records)).next_multiple_of(PAGE),
        };
        let offset = self.head.offset(&self.geometry);
        let descriptor = Descriptor {
            nonce: self.nonce,
            sequence: self.head.sequence,
            flushed: self.flushed,
            offset,
            len,
            records: self.records,
            records_crc: P::crc32c(table),
        };
        let descriptor = descriptor.encode::<P>();
        let frame = current(&mut self.frames, self.head)?;
        let table_at = len - trailer_bytes(self.records);
        span_mut(
            &mut frame.buffer,
            self.front_bytes,
            table_at - self.front_bytes,
        )?
        .fill(0);
        put(&mut frame.buffer, 0, &descriptor)?;
        put(&mut frame.buffer, table_at, table)?;
        put(&mut frame.buffer, len - DESCRIPTOR_BYTES, &descriptor)?;
        frame.sent = Extent { offset, len };
        frame.buffer.start(Direction::Write, &[frame.sent]);

        self.head = self.head.after(len);
        (self.records, self.front_bytes) = (0, DESCRIPTOR_BYTES);
        self.epoch_bytes += len as u64;
        self.epoch_frames += 1;
        self.needs_commit = false;
        Ok(())
    }

    /// Whether this offset is in the frame that is being filled.
    pub(super) fn is_unsent(&self, offset: u64) -> bool {
        let start = self.head.offset(&self.geometry);
        self.records > 0 && (start..start + self.front_bytes as u64).contains(&offset)
    }

    /// Waits for the frames in flight that overlap `extent`.
    pub(super) fn wait_for(&mut self, extent: Extent) -> Result {
        let overlaps = |sent: Extent| {
            sent.offset < extent.offset + extent.len as u64
                && extent.offset < sent.offset + sent.len as u64
        };
        let mut frames = self.frames.iter_mut().filter(|frame| overlaps(frame.sent));
        frames.try_for_each(|frame| frame.buffer.wait())
    }

    /// Sends everything, and waits until the disk has it, if only in its cache.
    pub(super) fn drain(&mut self) -> Result {
        self.send()?;
        (self.frames.iter_mut()).try_for_each(|frame| frame.buffer.wait())
    }

    /// Makes everything durable.
    pub(super) fn flush(&mut self, platform: &P) -> Result {
        self.drain()?;
        platform.flush()?;
        self.needs_commit |= !self.is_durable();
        self.flushed = self.head.sequence;
        Ok(())
    }
}

fn current<T>(frames: &mut [Frame<T>], head: Head) -> Result<&mut Frame<T>> {
    (frames.get_mut(head.sequence as usize % FRAMES)).ok_or(Error::Internal)
}
