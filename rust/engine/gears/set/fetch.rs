// SPDX-License-Identifier: GPL-2.0

//! Loads journal frames into the window and the batch: from one mirror while it has them whole, and
//! otherwise each record from whichever mirror has it.

use super::super::address::JournalPosition;
use super::super::batch::{Batch, Content};
use super::super::frame::{Header, MAX_RECORDS};
use super::super::layout::{Place, BLOCK, PIECE};
use super::super::record::Record;
use super::super::slots::{each, has, ones, only, Slots};
use super::{part, Error, Platform, Set, Task, SPARE, WINDOW};

/// Which records are wanted, and how much to take on.
#[derive(Clone, Copy)]
pub(super) struct Fetch {
    pub(super) members: Slots,
    /// Where the frames end. After a crash that is unknown, and there is no index.
    pub(super) end: Option<JournalPosition>,
    /// Limits that the first frame may pass.
    pub(super) bytes: usize,
    pub(super) records: usize,
    /// Every mirror is checked, and not just one that has a good copy.
    pub(super) is_thorough: bool,
}

impl Fetch {
    pub(super) fn unindexed(members: Slots) -> Self {
        Self {
            members,
            end: None,
            bytes: usize::MAX,
            records: usize::MAX,
            is_thorough: false,
        }
    }
}

/// What the mirrors have of a header or a record.
#[derive(Clone, Copy, Default)]
struct Copies {
    is_whole: bool,
    bad: Slots,
    /// One can be read and is wrong: either a write that a crash cut short, or damage.
    may_be_torn: bool,
}

/// The frames that are being loaded one by one.
#[derive(Clone, Copy)]
struct Listing {
    records: usize,
    next: JournalPosition,
    /// The length of the one frame, if its header is at the start of the window.
    frame_len: Option<usize>,
}

/// What the headers after a position tell of it.
#[derive(Clone, Copy, Default)]
pub(super) struct Evidence {
    was_flushed: bool,
    /// The position of the first of them.
    pub(super) next: Option<JournalPosition>,
    listing: Option<Listing>,
}

impl<P: Platform> Set<P> {
    fn is_wanted(&mut self, record: &Record, fetch: &Fetch, next: JournalPosition) -> bool {
        let is_released = record.position <= self.state.released(record.member);
        if !has(self.working(fetch.members), record.member) || is_released {
            return false;
        }
        let is_indexed = fetch.end.is_some() && !self.is_blocked();
        !(is_indexed && self.journal.index().covers(record, next))
    }

    fn mirror_place(&self, disk: usize, position: JournalPosition) -> Place {
        Place {
            disk,
            offset: self.geometry().journal_place(position),
        }
    }
}

/// Copies records that a header's buffer will not keep, and gives their number.
fn list(listed: &mut [Record], records: impl Iterator<Item = Record>) -> usize {
    listed
        .iter_mut()
        .zip(records)
        .map(|(to, from)| *to = from)
        .count()
}

impl<P: Platform> Task<'_, P> {
    /// Adds some records from the frame at `position` on to an empty batch, and gives the next frame's
    /// position, or `None` at the journal's end. Fails if records may be there whose ranges are unknown.
    pub(super) async fn fetch(
        &mut self,
        batch: &mut Batch,
        position: JournalPosition,
        fetch: Fetch,
    ) -> Result<Option<JournalPosition>, Error> {
        let disk = each(self.mirrors()).next().ok_or(Error::JournalMissing)?;
        let left = fetch.end.map_or(u64::MAX, |end| position.bytes_to(end));
        let most = left
            .min(self.geometry().journal_run(position))
            .min(self.window_bytes() as u64) as usize;
        let mut len = most.min(fetch.bytes);
        let is_suspect = self.journal.suspect.contains(&position);
        while !(fetch.is_thorough || self.scrub.is_running() || is_suspect) {
            let place = self.mirror_place(disk, position);
            if self.read_into(place, WINDOW, len).await.is_err() {
                self.journal.suspect = position..position + len as u64;
                break;
            }
            match self.take_whole_frames(batch, position, len, &fetch) {
                (next, _) if next > position => return Ok(Some(next)),
                (_, Some(needed)) if needed > len && needed <= most => len = needed,
                _ => break,
            }
        }
        self.fetch_carefully(batch, position, &fetch).await
    }

    /// Gives the position after them, and the length of the frame there if its header is whole.
    fn take_whole_frames(
        &mut self,
        batch: &mut Batch,
        first: JournalPosition,
        len: usize,
        fetch: &Fetch,
    ) -> (JournalPosition, Option<usize>) {
        let (set, window) = (
            &mut *self.set,
            self.buffer.get(WINDOW..WINDOW + len).unwrap_or(&[]),
        );
        let from = |position| {
            window
                .get(first.bytes_to(position) as usize..)
                .unwrap_or(&[])
        };
        let (mut position, room) = (first, batch.room());
        while let Some(header) = Header::decode(from(position), &set.state, position, P::crc32c) {
            let is_whole = header.frame_len <= from(position).len()
                && header
                    .own
                    .records()
                    .all(|record| record.matches(from(record.position), P::crc32c));
            if !is_whole || batch.room() < MAX_RECORDS || room - batch.room() >= fetch.records {
                return (position, Some(header.frame_len));
            }
            let frame = core::mem::replace(&mut position, header.own.next);
            batch.flushed = header.flushed.min(frame);
            for record in header
                .own
                .records()
                .filter(|record| set.is_wanted(record, fetch, position))
            {
                batch.push(
                    &record,
                    frame,
                    Content::Buffer((WINDOW as u64 + first.bytes_to(record.position)) as u32),
                );
            }
        }
        (position, None)
    }

    /// Loads one frame, or all whose headers are lost, and repairs the mirrors that lack part of it.
    async fn fetch_carefully(
        &mut self,
        batch: &mut Batch,
        position: JournalPosition,
        fetch: &Fetch,
    ) -> Result<Option<JournalPosition>, Error> {
        let (header, own) = self.fetch_header(position).await;
        let mut evidence = None;
        let listing = match own {
            Some(listing) => listing,
            None => {
                let found = *evidence.insert(self.look_ahead(position, true).await);
                if self.is_end(header, &found, fetch)? {
                    return Ok(None);
                }
                found
                    .listing
                    .or_else(|| self.recall(position))
                    .ok_or(Error::JournalDamaged)?
            }
        };
        let (mut bad, mut is_whole, mut start) = (header.bad, true, WINDOW);
        for at in 0..listing.records {
            let record = self
                .buffers
                .listed
                .get(at)
                .copied()
                .ok_or(Error::NoMemory)?;
            if listing.frame_len.is_some() {
                start = WINDOW + position.bytes_to(record.position) as usize;
            }
            // Only the records of very many lost headers can pass the window's end.
            let fits = start + record.stored <= self.buffer.len();
            let copies = if fits {
                self.fetch_record(&record, start).await
            } else {
                Copies::default()
            };
            (bad, is_whole) = (bad | copies.bad, is_whole && copies.is_whole);
            if !copies.is_whole {
                let found = match evidence {
                    Some(found) => found,
                    None => *evidence.insert(self.look_ahead(position, false).await),
                };
                if self.is_end(copies, &found, fetch)? {
                    return Ok(None);
                }
                self.platform
                    .log(format_args!("a journal record has no good copy"));
            }
            if self.is_wanted(&record, fetch, listing.next) {
                batch.push(
                    &record,
                    position,
                    if copies.is_whole {
                        Content::Buffer(start as u32)
                    } else {
                        Content::Lost
                    },
                );
            }
            start += record.stored;
        }
        if bad != Slots::NONE {
            self.journal.suspect = position..position;
        }
        batch.has_bad_copy = match listing.frame_len.filter(|_| is_whole) {
            Some(len) => {
                self.scrub.count_repairs(bad.count());
                let offset = self.geometry().journal_place(position);
                self.mend_journal(bad, offset, WINDOW, len).await.is_err()
            }
            None => bad != Slots::NONE,
        };
        Ok(Some(listing.next))
    }

    /// Whether what has no good copy is a write that a crash cut short.
    fn is_end(&self, copies: Copies, evidence: &Evidence, fetch: &Fetch) -> Result<bool, Error> {
        if self.mirrors() == Slots::NONE {
            // They were gone and not damaged, and may come back.
            return Err(Error::JournalMissing);
        }
        Ok(copies.may_be_torn && fetch.end.is_none() && !evidence.was_flushed)
    }

    /// Lists the records from a recent frame on, from memory.
    fn recall(&mut self, position: JournalPosition) -> Option<Listing> {
        let set = &mut *self.set;
        let stretch = set.journal.recall(&set.state, position)?;
        let records = list(&mut set.buffers.listed, stretch.records());
        Some(Listing {
            records,
            next: stretch.next,
            frame_len: None,
        })
    }

    /// Loads a header to the start of the window, and lists its records.
    async fn fetch_header(&mut self, position: JournalPosition) -> (Copies, Option<Listing>) {
        let (mut copies, mut listing) = (Copies::default(), None);
        for disk in each(self.mirrors()) {
            let start = if listing.is_some() { SPARE } else { WINDOW };
            let read = self.read_header(disk, position, start).await;
            let bytes = self
                .buffer
                .get(start..)
                .filter(|_| read.is_ok())
                .unwrap_or(&[]);
            match Header::decode(bytes, &self.set.state, position, P::crc32c) {
                Some(header) if listing.is_none() => {
                    let (records, next) = (
                        list(&mut self.set.buffers.listed, header.own.records()),
                        header.own.next,
                    );
                    listing = Some(Listing {
                        records,
                        next,
                        frame_len: Some(header.frame_len),
                    });
                }
                Some(_) => {}
                None => {
                    (copies.bad, copies.may_be_torn) =
                        (copies.bad | only(disk), copies.may_be_torn || read.is_ok())
                }
            }
        }
        (copies, listing)
    }

    /// Reads no more than it must, as the block after a header may be a bad one.
    async fn read_header(
        &mut self,
        disk: usize,
        position: JournalPosition,
        start: usize,
    ) -> Result<(), Error> {
        let place = self.mirror_place(disk, position);
        self.read_into(place, start, BLOCK).await?;
        let len = Header::len_at(
            part(&mut self.buffer, start, BLOCK)?,
            &self.set.state,
            position,
        );
        match len.filter(|&len| len > BLOCK) {
            Some(len) => self.read_into(place, start, len).await,
            None => Ok(()),
        }
    }

    /// Loads a record's data to `start`, from the first mirror that has it whole.
    async fn fetch_record(&mut self, record: &Record, start: usize) -> Copies {
        let mut copies = Copies {
            is_whole: record.stored == 0,
            ..Copies::default()
        };
        for disk in each(self.mirrors()).filter(|_| record.stored > 0) {
            let into = if copies.is_whole { SPARE } else { start };
            let read = self
                .read_into(
                    self.mirror_place(disk, record.position),
                    into,
                    record.stored,
                )
                .await;
            if read.is_ok() && record.matches(self.buffer.get(into..).unwrap_or(&[]), P::crc32c) {
                copies.is_whole = true;
            } else {
                (copies.bad, copies.may_be_torn) =
                    (copies.bad | only(disk), copies.may_be_torn || read.is_ok());
            }
        }
        copies
    }

    /// Searches for the headers that follow a frame, on every mirror. If it `lists`, the first one
    /// that can gives the list of the records that come before it. It leaves the window alone.
    pub(super) async fn look_ahead(&mut self, position: JournalPosition, lists: bool) -> Evidence {
        let mut evidence = Evidence::default();
        let end = position + self.geometry().look_ahead_bytes() as u64;
        for disk in each(self.mirrors()) {
            let (mut at, mut is_probed) = (position + BLOCK as u64, false);
            while at < end && !self.is_failed(disk) {
                let run = at.bytes_to(end).min(self.geometry().journal_run(at));
                let len = run.min(PIECE as u64) as usize;
                let mut blocks = (0..len).step_by(BLOCK);
                if self
                    .read_into(self.mirror_place(disk, at), SPARE, len)
                    .await
                    .is_ok()
                {
                    let starts = |&block: &usize| {
                        let bytes = self.buffer.get(SPARE + block..).unwrap_or(&[]);
                        Header::len_at(bytes, &self.state, at + block as u64).is_some()
                    };
                    let found = blocks
                        .filter(starts)
                        .fold(0u64, |found, block| found | 1 << (block / BLOCK));
                    for block in ones(found) {
                        self.weigh(
                            disk,
                            at + (block * BLOCK) as u64,
                            position,
                            lists,
                            &mut evidence,
                        )
                        .await;
                    }
                } else {
                    if !core::mem::replace(&mut is_probed, true) {
                        // A dead disk would take its time to refuse each block.
                        self.probe(only(disk)).await;
                    }
                    for block in blocks.by_ref() {
                        self.weigh(disk, at + block as u64, position, lists, &mut evidence)
                            .await;
                    }
                }
                at = at + len as u64;
            }
        }
        evidence
    }

    /// Takes in the header of `later`, if a mirror has one there and it can tell anything new.
    async fn weigh(
        &mut self,
        disk: usize,
        later: JournalPosition,
        position: JournalPosition,
        lists: bool,
        evidence: &mut Evidence,
    ) {
        let needs_list = lists && evidence.listing.is_none();
        let is_first = evidence.next.is_none_or(|next| later < next);
        if (evidence.was_flushed && !is_first)
            || self.read_header(disk, later, SPARE).await.is_err()
        {
            return;
        }
        let (set, bytes) = (&mut *self.set, self.buffer.get(SPARE..).unwrap_or(&[]));
        let Some(header) = Header::decode(bytes, &set.state, later, P::crc32c) else {
            return;
        };
        evidence.was_flushed |= header.flushed > position;
        evidence.next = if is_first { Some(later) } else { evidence.next };
        if let Some(stretch) = header
            .recall(set.geometry(), position)
            .filter(|_| needs_list)
        {
            let records = list(&mut set.buffers.listed, stretch.records());
            evidence.listing = Some(Listing {
                records,
                next: stretch.next,
                frame_len: None,
            });
        }
    }
}
