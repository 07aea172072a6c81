// SPDX-License-Identifier: GPL-2.0

//! Ranges whose newest data is gone. They give read errors until they are written, as bad sectors do,
//! so md rebuilds them from the other members or logs them.

use super::super::layout::{Place, BLOCK, LOST_OFFSETS};
use super::super::lost::{Header, LostRanges};
use super::super::md;
use super::super::slots::{each, has, only, Slots};
use super::{part, Error, Platform, Set, Task, SCRATCH, SPARE};
use core::ops::Range;

/// One member's lost ranges.
#[derive(Default)]
pub(super) struct LostList {
    ranges: LostRanges,
    /// How often they have been stored since assembly.
    stores: u32,
    last_read: Option<u64>,
}

impl<P: Platform> Set<P> {
    /// A member's lost ranges, ascending.
    pub fn lost_ranges(&self, member: usize) -> &[Range<u64>] {
        self.lost
            .get(member)
            .map_or(&[], |list| list.ranges.ranges())
    }

    /// The offset of the last read that a member refused for a lost range.
    pub fn last_lost_read(&self, member: usize) -> Option<u64> {
        self.lost.get(member)?.last_read
    }

    pub(super) fn refuse_read(&mut self, member: usize, offset: u64) -> Result<(), Error> {
        if let Some(list) = self.lost.get_mut(member) {
            list.last_read = Some(offset);
        }
        Err(Error::Io)
    }

    pub(super) fn is_lost(&self, member: usize, range: &Range<u64>) -> bool {
        self.lost
            .get(member)
            .is_some_and(|list| list.ranges.overlaps(range))
    }

    fn lost_mut(&mut self, member: usize) -> Result<&mut LostRanges, Error> {
        let list = self.lost.get_mut(member).ok_or(Error::NoSuchSlot)?;
        Ok(&mut list.ranges)
    }

    /// Lists a range, in memory. A member whose list is full fails.
    pub(super) fn lose(&mut self, member: usize, range: Range<u64>) {
        self.platform.log(format_args!(
            "member {member} has lost {} bytes at byte {}",
            range.end - range.start,
            range.start
        ));
        if self
            .lost_mut(member)
            .and_then(|lost| lost.insert(range))
            .is_err()
        {
            self.fail(member);
        }
    }

    /// Takes a range that has been written off the list, in memory.
    pub(super) fn regain(&mut self, member: usize, range: Range<u64>) -> Result<(), Error> {
        self.lost_mut(member)?.remove(range)
    }

    pub(super) fn forget_lost(&mut self, member: usize) {
        if let Some(list) = self.lost.get_mut(member) {
            (list.ranges, list.last_read) = (LostRanges::default(), None);
        }
    }
}

impl<P: Platform> Task<'_, P> {
    /// Lists the range of a record that has no good copy.
    pub(super) async fn lose_record(&mut self, member: usize, range: Range<u64>) {
        for part in outside(range, &self.md_metadata(member).await) {
            self.lose(member, part);
        }
    }

    /// md cannot assemble a member whose superblock it cannot read, and knows an old one by its
    /// event count. So that part keeps its old data.
    async fn md_metadata(&mut self, member: usize) -> Range<u64> {
        let member_bytes = self.geometry().member_bytes();
        for offset in md::superblock_offsets(member_bytes) {
            let read = self
                .read_into(Place::native(member, offset), SCRATCH, BLOCK)
                .await;
            let block = self.buffer.get(SCRATCH..).filter(|_| read.is_ok());
            if let Some(range) = block.and_then(|block| md::metadata(block, offset, member_bytes)) {
                return range;
            }
        }
        0..0
    }

    /// Makes these members' gates obey their lists, and stores those that have `changed`. A commit
    /// must follow.
    pub(super) async fn store_lost(&mut self, members: Slots, changed: Slots) {
        for member in each(self.working(members) & self.geometry().members()) {
            let is_damaged = !self.lost_ranges(member).is_empty();
            if is_damaged && has(changed, member) && self.write_lost(member, false).await.is_err() {
                self.fail(member);
                continue;
            }
            self.state.set_damaged(member, is_damaged);
            if !is_damaged {
                self.forget_lost(member);
            }
            if let Some(gate) = self.platform.gate(member) {
                gate.guard_lost_ranges(is_damaged);
            }
        }
    }

    /// One copy at a time, so that a power cut can damage at most one.
    async fn write_lost(&mut self, member: usize, whole_journal: bool) -> Result<(), Error> {
        let set = &mut *self.set;
        let list = set.lost.get_mut(member).ok_or(Error::NoSuchSlot)?;
        list.stores = list.stores.saturating_add(1);
        let header = Header {
            epoch: set.state.epoch,
            age: (set.state.generation, list.stores),
            whole_journal,
        };
        let spare = self.buffer.get_mut(SPARE..SCRATCH).unwrap_or(&mut []);
        let len = list.ranges.encode(spare, &set.state, header, P::crc32c)?;
        let mut outcome = Err(Error::Io);
        for offset in LOST_OFFSETS {
            outcome = outcome.or(self
                .write_durably(
                    Place {
                        disk: member,
                        offset,
                    },
                    SPARE,
                    len,
                )
                .await);
        }
        outcome
    }

    /// The journal cannot be drained. Leaves on a member's disk a list of all that it lacks, for a
    /// forced assembly to go by if the journal never comes back.
    pub(super) async fn store_journalled_as_lost(&mut self, member: usize) -> Result<(), Error> {
        if self.journal.index().is_broken {
            return Err(Error::NoMemory);
        }
        let (kept, mut offset) = (self.md_metadata(member).await, 0);
        while let Some((start, span)) = self.journal.index().next(member, offset) {
            offset = start + u64::from(span.len);
            for part in outside(start..offset, &kept) {
                self.lost_mut(member)?.insert(part)?;
            }
        }
        self.write_lost(member, true).await
    }

    /// Takes in the newer of a member's stored lists, if `counts` accepts it.
    pub(super) async fn load_lost(
        &mut self,
        member: usize,
        counts: impl FnOnce(&Header) -> bool,
    ) -> Result<(), Error> {
        let [first, second] = LOST_OFFSETS.map(|offset| Place {
            disk: member,
            offset,
        });
        let copies = [self.read_lost(first).await, self.read_lost(second).await];
        let newest = copies.into_iter().flatten().max_by_key(|copy| copy.0.age);
        let (_, lost) = newest.filter(|copy| counts(&copy.0)).ok_or(Error::Io)?;
        *self.lost_mut(member)? = lost;
        Ok(())
    }

    async fn read_lost(&mut self, from: Place) -> Option<(Header, LostRanges)> {
        self.read_into(from, SPARE, BLOCK).await.ok()?;
        let len = LostRanges::len_on_disk(self.buffer.get(SPARE..)?, &self.state)?;
        self.read_into(from, SPARE, len).await.ok()?;
        let stored = part(&mut self.buffer, SPARE, len).ok()?;
        LostRanges::decode(stored, &self.set.state, P::crc32c)
    }

    /// Ends a write over a lost range, whose data is already durable.
    pub(super) async fn regain_durably(
        &mut self,
        member: usize,
        range: Range<u64>,
    ) -> Result<(), Error> {
        self.regain(member, range)?;
        self.store_lost(only(member), only(member)).await;
        if !has(self.state.damaged, member) {
            self.platform
                .log(format_args!("member {member} has no lost range left"));
            self.commit(self.awake()).await;
        }
        (!self.is_failed(member)).then_some(()).ok_or(Error::Io)
    }
}

/// The parts of `range` below and above `kept`.
fn outside(range: Range<u64>, kept: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let below = range.start..range.end.min(kept.start);
    let above = range.start.max(kept.end)..range.end;
    [below, above].into_iter().filter(|part| !part.is_empty())
}
