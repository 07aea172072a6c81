// SPDX-License-Identifier: GPL-2.0

//! Finds one journal record on whichever mirror has it, or else what can be known of it.

use super::super::address::JournalPosition;
use super::super::layout::{Place, BLOCK};
use super::super::record::Record;
use super::super::slots::{each, only, Slots};
use super::{part, Error, Platform, Set, SPARE, WINDOW_BYTES};

/// What the journal has at a position.
pub(super) enum Found {
    /// A record, which lies at the start of the buffer.
    Whole(Record),
    /// A record of which only the range is known.
    Damaged(Record),
    /// The journal's end.
    End,
}

/// What one mirror has at a position.
enum Mirrored {
    Whole(Record),
    /// It can be read, and is no whole record: either a write that a crash cut short, or damage.
    Wrong(Option<Record>),
    Unreadable(Option<Record>),
}

/// What the headers after a position tell of it.
#[derive(Default)]
pub(super) struct Evidence {
    was_flushed: bool,
    record: Option<Record>,
    /// The position of the first of them.
    pub(super) next: Option<JournalPosition>,
}

impl<P: Platform> Set<P> {
    /// Loads a record from any mirror that has it whole, and repairs those that do not. Fails if a
    /// record may be there whose range is unknown.
    pub(super) fn fetch(&mut self, position: JournalPosition) -> Result<Found, Error> {
        let (mut whole, mut header, mut bad, mut may_be_torn) = (None, None, Slots::NONE, false);
        for disk in each(self.mirrors()) {
            let start = if whole.is_some() { SPARE } else { 0 };
            match self.fetch_from(disk, position, start) {
                Mirrored::Whole(record) => {
                    whole = Some(record);
                    continue;
                }
                Mirrored::Wrong(found) => (header, may_be_torn) = (header.or(found), true),
                Mirrored::Unreadable(found) => header = header.or(found),
            }
            bad |= only(disk);
        }
        if let Some(record) = whole {
            let offset = self.geometry().journal_place(position);
            self.scrub.count_repairs(bad.count());
            self.mend_journal(bad, offset, 0, record.stored_len());
            return Ok(Found::Whole(record));
        }
        let evidence = self.look_ahead(position);
        if self.mirrors() == Slots::NONE {
            // They were gone and not damaged, and may come back.
            return Err(Error::JournalMissing);
        }
        if may_be_torn && position >= self.journal.tail() && !evidence.was_flushed {
            return Ok(Found::End);
        }
        let remembered = || self.journal.recall(&self.state, position);
        let record = header.or(evidence.record).or_else(remembered);
        record.map(Found::Damaged).ok_or(Error::JournalDamaged)
    }

    fn fetch_from(&mut self, disk: usize, position: JournalPosition, start: usize) -> Mirrored {
        let offset = self.geometry().journal_place(position);
        if self.read_own(Place { disk, offset }, start, BLOCK).is_err() {
            return Mirrored::Unreadable(None);
        }
        let header = part(&mut self.buffer, start, BLOCK).ok();
        let decode = |header: &mut [u8]| Record::decode(header, &self.state, position, P::crc32c);
        let Some(record) = header.and_then(decode) else {
            return Mirrored::Wrong(None);
        };
        let len = record.stored_len();
        match self.read_own(Place { disk, offset }, start, len) {
            Err(_) => Mirrored::Unreadable(Some(record)),
            Ok(()) => self
                .whole_record(position, start, len)
                .map_or(Mirrored::Wrong(Some(record)), Mirrored::Whole),
        }
    }

    /// Searches the window that follows a position, on every mirror.
    pub(super) fn look_ahead(&mut self, position: JournalPosition) -> Evidence {
        let first = position + BLOCK as u64;
        let left = first.bytes_to(self.geometry().journal_end());
        let len = left.min(WINDOW_BYTES as u64) as usize;
        let mut evidence = Evidence::default();
        for disk in each(self.mirrors()) {
            let place = |set: &Self, at: usize| Place {
                disk,
                offset: set.geometry().journal_place(first + at as u64),
            };
            let is_loaded = len > 0 && self.read_into(place(self, 0), 0, len).is_ok();
            if !is_loaded {
                // A dead disk would take its time to refuse each block.
                self.probe(only(disk));
            }
            for at in (0..len).step_by(BLOCK) {
                if is_loaded || self.read_into(place(self, at), at, BLOCK).is_ok() {
                    self.weigh(at, first + at as u64, position, &mut evidence);
                }
            }
        }
        evidence
    }

    /// Takes in the block at `start` of the buffer, if it is the header of `later`.
    fn weigh(
        &self,
        start: usize,
        later: JournalPosition,
        position: JournalPosition,
        evidence: &mut Evidence,
    ) {
        let header = self.buffer.get(start..start + BLOCK).unwrap_or(&[]);
        if let Some(record) = Record::decode(header, &self.state, later, P::crc32c) {
            let recalled = || Record::recall(Record::history(header), &self.state, position);
            evidence.was_flushed |= u64::from(record.flushed) > position.0;
            evidence.record = evidence.record.or_else(recalled);
            evidence.next = Some(evidence.next.map_or(later, |next| next.min(later)));
        }
    }

    /// The record of `position`, if the `len` bytes from `start` of the buffer hold it whole.
    pub(super) fn whole_record(
        &self,
        position: JournalPosition,
        start: usize,
        len: usize,
    ) -> Option<Record> {
        let (header, rest) = self
            .buffer
            .get(start..start + len)?
            .split_at_checked(BLOCK)?;
        let record = Record::decode(header, &self.state, position, P::crc32c)?;
        let data = rest.get(..record.stored_len() - BLOCK)?;
        let whole = record
            .data_crc
            .is_none_or(|crc| data.get(..record.len).map(P::crc32c) == Some(crc));
        whole.then_some(record)
    }
}
