// SPDX-License-Identifier: GPL-2.0

//! Applies the log that follows the last checkpoint.

use super::super::cblock::Label;
use super::super::geometry::{Parts, PAGE};
use super::super::io::finish;
use super::super::platform::{Platform, Thread};
use super::super::{Error, Result};
use super::entry::Piece;
use super::frame::{Cause, Descriptor, Record};
use super::segments::Head;
use super::window::Window;
use super::Store;

impl<P: Platform> Store<P> {
    /// Brings the table up to date in memory. Writes nothing.
    ///
    /// The log ends at its first torn frame. If it is known or feared to have gone on, this fails,
    /// unless `salvage` accepts the loss.
    pub fn replay(&mut self, platform: &P, salvage: bool) -> Result {
        self.replay_into(platform, salvage, |_, _, _, _| Ok(()))
    }

    /// As `replay`, and hands the saved ccache to `warm`.
    #[inline(never)]
    pub(in super::super) fn replay_into(
        &mut self,
        platform: &P,
        salvage: bool,
        mut warm: impl FnMut(u64, Piece, (Label, Parts), &[u8]) -> Result,
    ) -> Result {
        let geometry = *self.geometry();
        let mut window = Window::new(platform, Thread::Control, geometry)?;
        let (mut next, mut readable, mut flushed) = (self.root.head, true, None);
        while let Some(head) = self.place(next) {
            let Some(frame) = self.find(platform, &mut window, head)? else {
                readable = window.is_readable(head.offset(&geometry), PAGE);
                break;
            };
            if window.repair(&frame).is_err() {
                readable = window.is_readable(frame.offset, frame.len);
                break;
            }
            if !self.is_sound(
                &window,
                &frame,
                flushed.is_some_and(|it| head.sequence < it),
            ) {
                if flushed.is_some() {
                    break;
                }
                flushed = Some(self.find_flushed(platform, &mut window, next)?);
                continue;
            }
            next = self.after(head, &frame);
            for index in 0..frame.records {
                match window.record(&frame, index)? {
                    (record @ Record::Piece(block, piece, _, Cause::Warm { hidden }), cblock) => {
                        let label = record.place(&geometry).unwrap_or_default().label;
                        warm(block, piece, (label, hidden), cblock)?;
                    }
                    // The old copy is still there, as only a checkpoint frees its segment.
                    (record @ Record::Piece(.., Cause::Moved { damaged: false }), cblock)
                        if !self.is_intact(&window, &record, cblock) => {}
                    (record, _) => self.apply(record)?,
                }
            }
            // The head stays before a saved ccache, which therefore costs no space.
            if !self.root.closed {
                self.segments.mark_logged(next.segment);
                self.log.resume(next);
            }
        }
        // Only a saved ccache follows a close, and nothing depends on that.
        self.recovery.broken_log = !self.root.closed
            && (!readable || next.sequence < self.find_flushed(platform, &mut window, next)?);
        match self.recovery.broken_log && !salvage {
            true => Err(Error::BrokenLog),
            false => Ok(()),
        }
    }

    /// Where the next frame really goes.
    fn place(&self, head: Head) -> Option<Head> {
        match (head.has_room(self.geometry()), self.root.linked) {
            (true, _) => Some(head),
            (false, true) => head.next.map(|next| head.moved_to(next)),
            (false, false) => Some(head.moved_to(self.segments.following(head.segment)?)),
        }
    }

    fn after(&self, head: Head, frame: &Descriptor) -> Head {
        let is_possible = |&next: &u32| Some(next) == head.next || self.segments.is_free(next);
        Head {
            next: frame
                .next
                .filter(|&next| next != head.segment)
                .filter(is_possible),
            ..head.after(frame.len, self.geometry())
        }
    }

    fn find(&self, platform: &P, window: &mut Window<P>, head: Head) -> Result<Option<Descriptor>> {
        let is_due = |it: &Descriptor| it.nonce == self.root.nonce && it.sequence == head.sequence;
        finish(platform, window.find(platform, head, is_due))
    }

    /// Whether the repaired frame in the window can be applied.
    fn is_sound(&self, window: &Window<P>, frame: &Descriptor, was_flushed: bool) -> bool {
        let geometry = self.geometry();
        // A bad cblock is damage to that block if its frame was flushed or the disk will not read
        // it. Otherwise it is a tear.
        (0..frame.records).all(|index| match window.record(frame, index) {
            Ok((Record::Piece(.., Cause::Moved { damaged: true } | Cause::Warm { .. }), _)) => true,
            Ok((record, cblock)) => record.place(geometry).is_none_or(|place| {
                was_flushed
                    || !window.has_cblock(place)
                    || geometry.shape().checksum.of::<P>(cblock) == place.label.checksum
            }),
            Err(_) => false,
        })
    }

    /// Whether the disk read a record's cblock, and it matches its checksum.
    fn is_intact(&self, window: &Window<P>, record: &Record, cblock: &[u8]) -> bool {
        let geometry = self.geometry();
        record.place(geometry).is_none_or(|place| {
            window.has_cblock(place)
                && geometry.shape().checksum.of::<P>(cblock) == place.label.checksum
        })
    }

    /// The first frame that none from `next` on proves to have been flushed.
    fn find_flushed(&self, platform: &P, window: &mut Window<P>, mut next: Head) -> Result<u64> {
        let (geometry, mut flushed) = (self.geometry(), 0);
        while let Some(head) = self.place(next) {
            if let Some(frame) = self.find(platform, window, head)? {
                flushed = frame.flushed.max(flushed);
                next = self.after(head, &frame);
                continue;
            }
            // If this frame was destroyed and not just never written, its successors are near.
            let following = head.next.or_else(|| self.segments.following(head.segment));
            let near = [
                None,
                Some(head.after(head.room(geometry), geometry)),
                following.map(|segment| head.moved_to(segment)),
            ];
            for place in near {
                if let Some(place) = place {
                    finish(platform, window.read(platform, place))?;
                }
                let later = window.scan().filter(|it| it.nonce == self.root.nonce);
                flushed = later.fold(flushed, |most, frame| most.max(frame.flushed));
            }
            break;
        }
        Ok(flushed)
    }
}
