// SPDX-License-Identifier: GPL-2.0

//! Applies the log that follows the last checkpoint.

use super::super::cblock::Label;
use super::super::geometry::{Geometry, PAGE};
use super::super::platform::{Direction, Platform, Transfer};
use super::super::slices::{put, span, span_mut};
use super::super::{Error, Result};
use super::frame::{Descriptor, Record};
use super::segments::Head;
use super::{covering, Place, Store};
use crate::engine::common::memory::Table;

/// Reads frames, and goes on past sectors that the disk will not read.
struct Reader<P: Platform> {
    geometry: Geometry,
    nonce: u64,
    buffer: P::Transfer,
    page: P::Transfer,
    /// For each page of `buffer`, whether the disk would not read it.
    unreadable: Table<bool>,
}

impl<P: Platform> Reader<P> {
    /// Unreadable pages become zeros. Says whether there were none.
    fn read(&mut self, offset: u64, len: usize) -> Result<bool> {
        self.unreadable.fill(false);
        if self.buffer.run(Direction::Read, offset, len).is_ok() {
            return Ok(true);
        }
        for (at, unreadable) in (0..len).step_by(PAGE).zip(self.unreadable.iter_mut()) {
            *unreadable = (self.page.run(Direction::Read, offset + at as u64, PAGE)).is_err();
            match unreadable {
                true => span_mut(&mut self.buffer, at, PAGE)?.fill(0),
                false => put(&mut self.buffer, at, &self.page)?,
            }
        }
        Ok(!self.unreadable.contains(&true))
    }

    /// Whether a cblock of the frame in the buffer touches a page that could not be read.
    fn is_unreadable(&self, frame: &Descriptor, place: Place) -> bool {
        let (extent, _) = covering(place);
        let first = extent.offset.saturating_sub(frame.offset) as usize / PAGE;
        let pages = self.unreadable.get(first..first + extent.len / PAGE);
        pages.is_some_and(|pages| pages.contains(&true))
    }

    /// This session's descriptors in the first `len` bytes of the buffer.
    fn scan(&self, len: usize) -> Result<impl Iterator<Item = Descriptor> + '_> {
        let nonce = self.nonce;
        let found = Descriptor::scan::<P>(span(&self.buffer, 0, len)?);
        Ok(found.filter(move |found| found.nonce == nonce))
    }

    /// Either descriptor of the frame at `head`, and whether its first page could be read.
    fn find(&mut self, head: Head) -> Result<(Option<Descriptor>, bool)> {
        let (offset, room) = (head.offset(&self.geometry), head.room(&self.geometry));
        let is_due =
            |it: &Descriptor| it.sequence == head.sequence && it.offset == offset && it.len <= room;
        let readable = self.read(offset, PAGE)?;
        if let Some(first) = self.scan(PAGE)?.find(is_due) {
            return Ok((Some(first), readable));
        }
        self.read(offset, room)?;
        Ok((self.scan(room)?.find(is_due), readable))
    }

    /// Whether the repaired frame in the buffer can be applied.
    fn is_sound(&self, frame: &Descriptor, was_flushed: bool) -> bool {
        // A bad cblock is damage to that block if its frame was flushed or the disk will not read
        // it. Otherwise it is a tear.
        (0..frame.records).all(
            |index| match frame.record(&self.buffer, index, &self.geometry) {
                Ok((Record::Block(_, place), cblock)) => {
                    was_flushed
                        || self.is_unreadable(frame, place)
                        || P::crc32c(cblock) == place.label.crc
                }
                other => other.is_ok(),
            },
        )
    }
}

impl<P: Platform> Store<P> {
    /// Brings the BAT up to date in memory, and hands the saved ccache to `warm`. Writes nothing.
    ///
    /// The log ends at its first torn frame. If it is known or feared to have gone on, this fails,
    /// unless `salvage` accepts the loss.
    pub fn replay(
        &mut self,
        salvage: bool,
        mut warm: impl FnMut(u64, Label, &[u8]) -> Result,
    ) -> Result {
        let geometry = self.superblock.geometry;
        let mut reader = Reader::<P> {
            geometry,
            nonce: self.root.nonce,
            buffer: self.platform.transfer(geometry.max_frame_bytes())?,
            page: self.platform.transfer(PAGE)?,
            unreadable: P::BUDGET.table(geometry.max_frame_bytes() / PAGE, || Ok(false))?,
        };
        let flushed = self.find_flushed(&mut reader)?;
        let (mut next, mut readable) = (self.root.head, true);
        while let Some(head) = self.segments.place(next) {
            let (found, first_page_read) = reader.find(head)?;
            let Some(frame) = found else {
                readable = first_page_read;
                break;
            };
            let whole = reader.read(frame.offset, frame.len)?;
            if frame.repair::<P>(&mut reader.buffer, &geometry).is_err() {
                readable = whole;
                break;
            }
            if !reader.is_sound(&frame, head.sequence < flushed) {
                break;
            }
            next = head.after(frame.len);
            for index in 0..frame.records {
                match frame.record(&reader.buffer, index, &geometry)? {
                    (Record::Warm(block, place), cblock) => warm(block, place.label, cblock)?,
                    // The head stays before a saved ccache, which therefore costs no space.
                    (record, _) => self.apply(record).map(|()| self.log.head = next)?,
                }
            }
        }
        // Only a saved ccache follows a close, and nothing depends on that.
        self.recovery.broken_log = !self.root.closed && (next.sequence < flushed || !readable);
        match self.recovery.broken_log && !salvage {
            true => Err(Error::BrokenLog),
            false => Ok(()),
        }
    }

    /// The first frame that no later one proves to have been flushed.
    fn find_flushed(&self, reader: &mut Reader<P>) -> Result<u64> {
        let (mut next, mut flushed) = (self.root.head, 0);
        if self.root.closed {
            return Ok(flushed);
        }
        while let Some(head) = self.segments.place(next) {
            if let (Some(frame), _) = reader.find(head)? {
                flushed = frame.flushed.max(flushed);
                next = head.after(frame.len);
                continue;
            }
            // If this frame was destroyed and not just never written, its successors are near.
            let room = head.room(&reader.geometry);
            let near = [
                Some(head),
                Some(head.after(room)),
                self.segments.following(head),
            ];
            for place in near.into_iter().flatten() {
                let room = place.room(&reader.geometry);
                reader.read(place.offset(&reader.geometry), room)?;
                let later = reader.scan(room)?;
                flushed = later.fold(flushed, |most, frame| most.max(frame.flushed));
            }
            break;
        }
        Ok(flushed)
    }
}
