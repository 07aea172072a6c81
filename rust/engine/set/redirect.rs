// SPDX-License-Identifier: GPL-2.0

//! Requests for sleeping members.
//!
//! After any error the caller must call [`Set::rise_to_top_now`] and send the request to the
//! member's own disk, so md sees neither a full journal nor a bad replica.

use super::super::index::{Source, Span};
use super::super::journal::Record;
use super::super::layout::{piece_len, BLOCK};
use super::{part, Error, Platform, Set};

impl<P: Platform> Set<P> {
    /// Reads a range, handing each part to `deliver` with its distance from `offset`.
    pub fn read(
        &mut self,
        member: usize,
        offset: u64,
        len: u64,
        mut deliver: impl FnMut(usize, &[u8]),
    ) -> Result<(), Error> {
        let geometry = self.state.geometry;
        let mut done = 0;
        while done < len {
            let at = offset + done;
            let source = self.index.source(member, at);
            let (Source::Journal(Span { len: run, .. }) | Source::Replica { len: run }) = source;
            let mut mirrors = self.working(self.journal_disks());
            let data = part(&mut self.buffer, 0, piece_len(at, run.min(len - done)))?;
            match source {
                Source::Journal(Span { position: None, .. }) => data.fill(0),
                Source::Journal(Span {
                    position: Some(position),
                    ..
                }) => {
                    let disk = mirrors.next().ok_or(Error::Io)?;
                    self.platform
                        .read(disk, geometry.journal_offset() + position, data)?;
                }
                Source::Replica { .. } => {
                    let awake = geometry
                        .replicas(member, at)
                        .filter(|place| place.disk < self.gear);
                    let place = awake.last().ok_or(Error::Io)?;
                    if let Err(error) = self.platform.read(place.disk, place.offset, data) {
                        // The next refresh rewrites the bad sector.
                        self.stale(member).mark(at, 1);
                        return Err(error);
                    }
                }
            }
            deliver(done as usize, data);
            done += data.len() as u64;
        }
        Ok(())
    }

    /// Journals a range. `fetch` fills each part and returns true, or returns false for zeroes.
    pub fn write(
        &mut self,
        member: usize,
        offset: u64,
        len: u64,
        mut fetch: impl FnMut(usize, &mut [u8]) -> bool,
    ) -> Result<(), Error> {
        let mut done = 0;
        while done < len {
            let at = offset + done;
            let data = part(&mut self.buffer, BLOCK, piece_len(at, len - done))?;
            let data_crc = fetch(done as usize, data).then(|| P::crc32c(data));
            let record = Record {
                member,
                offset: at,
                len: data.len(),
                data_crc,
            };
            self.append(record)?;
            done += record.len as u64;
        }
        Ok(())
    }

    /// Makes every journalled write durable on every mirror.
    pub fn flush(&mut self) -> Result<(), Error> {
        if self.journal_flushed < self.journal_tail {
            self.flush_disks(self.journal_disks())?;
            self.journal_flushed = self.journal_tail;
        }
        // A lost mirror leaves too few copies.
        if self.state.failed != 0 {
            return Err(Error::Degraded);
        }
        Ok(())
    }

    /// Writes a record, whose data is in the buffer, to every mirror.
    fn append(&mut self, record: Record) -> Result<(), Error> {
        let position = self.journal_tail;
        let stored_len = record.stored_len();
        if position + stored_len as u64 > self.state.geometry.journal_bytes() {
            return Err(Error::JournalFull);
        }
        if position == 0 {
            self.journal_began_ms = self.platform.now_ms();
        }
        record.encode(
            part(&mut self.buffer, 0, BLOCK)?,
            &self.state,
            position,
            P::crc32c,
        );
        let offset = self.state.geometry.journal_offset() + position;
        self.on_each(self.journal_disks(), |set, disk| {
            set.platform
                .write(disk, offset, part(&mut set.buffer, 0, stored_len)?)
        })?;
        self.journal_tail += stored_len as u64;
        let span = Span {
            len: record.len as u64,
            position: record.data_crc.map(|_| position + BLOCK as u64),
        };
        self.index.record(record.member, record.offset, span)
    }
}
