// SPDX-License-Identifier: GPL-2.0

//! Ranges whose newest data is gone. They give read errors until they are written, as bad sectors do,
//! so md rebuilds them from the other members or logs them.

use super::super::address::MemberOffset;
use super::super::layout::{Place, BLOCK, LOST_OFFSETS, VOLUME_LOST_OFFSET};
use super::super::lost::{Header, LostRanges};
use super::super::md;
use super::super::slots::{each, has, only, Slots};
use super::{on_each, part, Error, Platform, Set, Task, SCRATCH, SPARE};
use core::{fmt, ops::Range};

/// One member's lost ranges.
#[derive(Default)]
pub(super) struct LostList {
    ranges: LostRanges,
    /// How often they have been stored since assembly.
    stores: u32,
    last_read: Option<MemberOffset>,
    /// The epoch in which they were lost, if they were loaded from a disk.
    epoch: Option<u64>,
}

/// A member, or with `None` the volume, as the log names it.
struct TargetName(Option<usize>);

impl fmt::Display for TargetName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(member) => write!(f, "member {member}"),
            None => f.write_str("the volume"),
        }
    }
}

impl<P: Platform> Set<P> {
    /// A member's lost ranges, ascending.
    pub fn lost_ranges(&self, member: usize) -> &[Range<MemberOffset>] {
        self.lost
            .get(member)
            .map_or(&[], |list| list.ranges.ranges())
    }

    /// The offset of the last read that a member refused for a lost range.
    pub fn last_lost_read(&self, member: usize) -> Option<MemberOffset> {
        self.lost.get(member)?.last_read
    }

    pub(super) fn refuse_read(&mut self, member: usize, offset: MemberOffset) -> Result<(), Error> {
        if let Some(list) = self.lost.get_mut(member) {
            list.last_read = Some(offset);
        }
        Err(Error::Io)
    }

    pub(super) fn is_lost(&self, member: usize, range: &Range<MemberOffset>) -> bool {
        self.lost
            .get(member)
            .is_some_and(|list| list.ranges.overlaps(range))
    }

    fn lost_mut(&mut self, member: usize) -> Result<&mut LostRanges, Error> {
        let list = self.lost.get_mut(member).ok_or(Error::NoSuchSlot)?;
        Ok(&mut list.ranges)
    }

    /// Lists a range, in memory. A member whose list is full fails.
    pub(super) fn lose(&mut self, member: usize, range: Range<MemberOffset>) {
        if self.try_lose(member, range).is_err() {
            self.fail(member);
        }
    }

    /// The same, but a full list is an error.
    pub(super) fn try_lose(
        &mut self,
        member: usize,
        range: Range<MemberOffset>,
    ) -> Result<(), Error> {
        self.platform.log(format_args!(
            "{} has lost {} bytes at byte {}",
            self.target_name(member),
            range.end - range.start,
            range.start.0
        ));
        self.lost_mut(member)?.insert(range)
    }

    fn target_name(&self, member: usize) -> TargetName {
        TargetName((member != self.volume_slot()).then_some(member))
    }

    /// Where the copies of a list lie. The volume has one on each member's disk.
    fn lost_places(&self, member: usize) -> impl Iterator<Item = Place> {
        let is_volume = member == self.volume_slot();
        let own = LOST_OFFSETS.map(|offset| Place {
            disk: member,
            offset,
        });
        let shared = on_each(self.working(self.geometry().members()), VOLUME_LOST_OFFSET);
        let own = own.into_iter().filter(move |_| !is_volume);
        own.chain(shared.filter(move |_| is_volume))
    }

    /// Makes a member's gate, and the next commit, obey its list.
    pub(super) fn guard_lost(&mut self, member: usize) {
        let is_damaged = !self.lost_ranges(member).is_empty();
        self.state.set_damaged(member, is_damaged);
        if !is_damaged {
            self.forget_lost(member);
        }
        if let Some(gate) = self.platform.gate(member) {
            gate.guard_lost_ranges(is_damaged);
        }
    }

    /// Takes a range that has been written off the list, in memory.
    pub(super) fn regain(
        &mut self,
        member: usize,
        range: Range<MemberOffset>,
    ) -> Result<(), Error> {
        self.lost_mut(member)?.remove(range)
    }

    pub(super) fn forget_lost(&mut self, member: usize) {
        if let Some(list) = self.lost.get_mut(member) {
            (list.ranges, list.last_read, list.epoch) = (LostRanges::default(), None, None);
        }
    }

    /// Whether the journal is the one from which a member lost its ranges. A disk that comes back after
    /// its slot has had another may find that one's records there.
    pub(super) fn is_lost_from_journal(&self, member: usize) -> bool {
        let epoch = self.lost.get(member).and_then(|list| list.epoch);
        epoch.is_none_or(|epoch| epoch == self.state.epoch)
    }
}

impl<P: Platform> Task<'_, P> {
    /// Lists the range of a record that has no good copy.
    pub(super) async fn lose_record(&mut self, member: usize, range: Range<MemberOffset>) {
        for part in outside(range, &self.md_metadata(member).await) {
            self.lose(member, part);
        }
    }

    /// md cannot assemble a member whose superblock it cannot read, and knows an old one by its
    /// event count. So that part keeps its old data.
    async fn md_metadata(&mut self, member: usize) -> Range<MemberOffset> {
        let member_bytes = self.geometry().member_bytes();
        let offsets = md::superblock_offsets(member_bytes).map(MemberOffset);
        for offset in offsets.into_iter().take(if member < self.top() {
            offsets.len()
        } else {
            0
        }) {
            let read = self
                .read_into(Place::native(member, offset), SCRATCH, BLOCK)
                .await;
            let block = self.buffer.get(SCRATCH..).filter(|_| read.is_ok());
            if let Some(range) = block.and_then(|block| md::metadata(block, offset, member_bytes)) {
                return range;
            }
        }
        Range::default()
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
            self.guard_lost(member);
        }
    }

    /// One copy at a time, so that a power cut can damage at most one.
    pub(super) async fn write_lost(
        &mut self,
        member: usize,
        whole_journal: bool,
    ) -> Result<(), Error> {
        let set = &mut *self.set;
        let list = set.lost.get_mut(member).ok_or(Error::NoSuchSlot)?;
        list.stores = list.stores.saturating_add(1);
        let header = Header {
            epoch: list
                .epoch
                .filter(|_| !whole_journal)
                .unwrap_or(set.state.epoch),
            age: (set.state.generation, list.stores),
            whole_journal,
        };
        let spare = self.buffer.get_mut(SPARE..SCRATCH).unwrap_or(&mut []);
        let len = list.ranges.encode(spare, &set.state, header, P::crc32c)?;
        let mut outcome = Err(Error::Io);
        for place in self.lost_places(member) {
            outcome = outcome.or(self.write_durably(place, SPARE, len).await);
        }
        outcome
    }

    /// The journal cannot be drained. Leaves on a member's disk a list of all that it lacks, for a
    /// forced assembly to go by if the journal never comes back.
    pub(super) async fn store_journalled_as_lost(&mut self, member: usize) -> Result<(), Error> {
        if self.journal.index().is_broken {
            return Err(Error::NoMemory);
        }
        let (kept, mut offset) = (self.md_metadata(member).await, MemberOffset::START);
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
        let mut newest = None;
        for place in self.lost_places(member) {
            let copies = [newest, self.read_lost(member, place).await];
            newest = copies.into_iter().flatten().max_by_key(|copy| copy.0.age);
        }
        let (header, ranges) = newest.filter(|copy| counts(&copy.0)).ok_or(Error::Io)?;
        let list = self.lost.get_mut(member).ok_or(Error::NoSuchSlot)?;
        (list.ranges, list.epoch) = (ranges, Some(header.epoch));
        Ok(())
    }

    async fn read_lost(&mut self, member: usize, from: Place) -> Option<(Header, LostRanges)> {
        self.read_into(from, SPARE, BLOCK).await.ok()?;
        let len = LostRanges::len_on_disk(self.buffer.get(SPARE..)?, &self.state)?;
        self.read_into(from, SPARE, len).await.ok()?;
        let stored = part(&mut self.buffer, SPARE, len).ok()?;
        LostRanges::decode(stored, &self.set.state, member, P::crc32c)
    }

    /// Ends a write over a lost range, whose data is already durable.
    pub(super) async fn regain_durably(
        &mut self,
        member: usize,
        range: Range<MemberOffset>,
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
fn outside(
    range: Range<MemberOffset>,
    kept: &Range<MemberOffset>,
) -> impl Iterator<Item = Range<MemberOffset>> {
    let below = range.start..range.end.min(kept.start);
    let above = range.start.max(kept.end)..range.end;
    [below, above].into_iter().filter(|part| !part.is_empty())
}
