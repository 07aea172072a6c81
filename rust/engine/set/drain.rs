// SPDX-License-Identifier: GPL-2.0

//! Up-shifts: wake disks, replay the journal onto them, then open their members.

use super::super::journal::Record;
use super::super::layout::{BLOCK, MAX_DISKS, NATIVE_OFFSET};
use super::{part, Error, Platform, Set};
use core::{fmt::Display, ops::Range};

const WAKE_POLL_MS: u32 = 100;
const RECORDS_PER_STEP: usize = 32;

/// An up-shift under way. The waking members stay redirected until it ends.
#[derive(Clone, Copy)]
pub(super) struct Rise {
    pub(super) gear: usize,
    /// The disks below this slot have spun up, or failed to.
    ready: usize,
    deadline_ms: u64,
    position: u64,
}

impl<P: Platform> Set<P> {
    /// Blocks until the set is in top gear. It allocates nothing and does not read the index.
    pub fn rise_to_top_now(&mut self, reason: impl Display) {
        if self.gear < self.top() && self.rise.is_none_or(|rise| rise.gear < self.top()) {
            self.begin_rise(self.top(), reason);
        }
        while let Some(rise) = self.rise {
            let wait_ms = self.continue_rise(rise);
            if wait_ms > 0 {
                self.platform.sleep_ms(wait_ms);
            }
        }
    }

    pub(super) fn begin_rise(&mut self, gear: usize, reason: impl Display) {
        self.platform
            .log(format_args!("waking disks for gear {gear}: {reason}"));
        self.abandon_sweep();
        self.working(self.gear..gear)
            .for_each(|disk| self.platform.start(disk));
        let deadline_ms =
            self.platform.now_ms() + u64::from(self.state.settings.wake_timeout_s) * 1000;
        self.rise = Some(Rise {
            gear,
            ready: self.gear,
            deadline_ms,
            position: 0,
        });
    }

    /// Does a bounded part of the shift, and says how long to wait before the next.
    pub(super) fn continue_rise(&mut self, mut rise: Rise) -> u32 {
        for disk in self.working(rise.ready..rise.gear) {
            if !self.platform.is_ready(disk) {
                if self.platform.now_ms() < rise.deadline_ms {
                    return WAKE_POLL_MS;
                }
                self.fail(disk);
            }
        }
        rise.ready = rise.gear;
        for _ in 0..RECORDS_PER_STEP {
            if rise.position >= self.journal_tail {
                self.finish_rise(rise.gear);
                return 0;
            }
            rise.position = match self.replay(rise.position, self.gear..rise.gear) {
                Ok(Some(next)) => next,
                _ => {
                    // No mirror has the record, and these members must not serve older data.
                    (self.gear..rise.gear).for_each(|member| self.fail(member));
                    self.journal_tail
                }
            };
        }
        self.rise = Some(rise);
        0
    }

    fn finish_rise(&mut self, gear: usize) {
        let woken = self.gear..gear;
        // Records are released only once their data is durable, or their disk has failed.
        let _ = self.flush_disks(woken.clone());
        if gear == self.top() {
            self.begin_epoch();
        } else {
            self.release(woken.clone());
        }
        // A direct write may follow only when no recovery would replay older data over it.
        self.commit(gear);
        self.index.release(gear);
        self.rise = None;
        self.enter(gear);
        woken.for_each(|member| self.platform.route(member, self.route(member)));
    }

    fn release(&mut self, members: Range<usize>) {
        if let Some(released) = self.state.released.get_mut(members) {
            released.fill(self.journal_tail as u32);
        }
    }

    pub(super) fn begin_epoch(&mut self) {
        self.state.epoch += 1;
        self.state.released = [0; MAX_DISKS];
        self.journal_tail = 0;
        self.journal_flushed = 0;
    }

    /// Applies the record at `position` if it is for one of `members`, and gives the next position.
    pub(super) fn replay(
        &mut self,
        position: u64,
        members: Range<usize>,
    ) -> Result<Option<u64>, Error> {
        let Some(record) = self.fetch(position)? else {
            return Ok(None);
        };
        let Record {
            member,
            offset,
            len,
            ..
        } = record;
        let live = self
            .state
            .released
            .get(member)
            .is_some_and(|&released| position >= released.into());
        if live && members.contains(&member) && !self.is_failed(member) {
            let data = part(&mut self.buffer, BLOCK, len)?;
            if self
                .platform
                .write(member, NATIVE_OFFSET + offset, data)
                .is_err()
            {
                self.fail(member);
            }
            self.stale(member).mark(offset, len as u64);
        }
        Ok(Some(position + record.stored_len() as u64))
    }

    /// Loads a record from the first mirror that has it whole. Fails if no mirror can be read.
    fn fetch(&mut self, position: u64) -> Result<Option<Record>, Error> {
        let mut outcome = Err(Error::Io);
        for disk in self.working(self.journal_disks()) {
            match self.fetch_from(disk, position) {
                Ok(None) => outcome = Ok(None),
                Err(_) => {}
                found => return found,
            }
        }
        outcome
    }

    fn fetch_from(&mut self, disk: usize, position: u64) -> Result<Option<Record>, Error> {
        let offset = self.state.geometry.journal_offset() + position;
        let header = part(&mut self.buffer, 0, BLOCK)?;
        self.platform.read(disk, offset, header)?;
        let Some(record) = Record::decode(header, &self.state, position, P::crc32c) else {
            return Ok(None);
        };
        let data = part(&mut self.buffer, BLOCK, record.len)?;
        match record.data_crc {
            Some(_) => self.platform.read(disk, offset + BLOCK as u64, data)?,
            None => data.fill(0),
        }
        Ok(record
            .data_crc
            .is_none_or(|crc| crc == P::crc32c(data))
            .then_some(record))
    }
}
