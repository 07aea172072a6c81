// SPDX-License-Identifier: GPL-2.0

//! Write-intent maps, which let the work after a crash follow what was written.
//!
//! No write reaches a sleeper's own disk until that disk's map covers it. The member's task stores
//! the map, once for all the writes that have come meanwhile. Only a checkpoint clears it.

use super::super::address::MemberOffset;
use super::super::codec::{seal, unseal, Reader, SECTOR};
use super::super::gate::INTENT_WORDS;
use super::super::layout::{Place, BLOCK, INTENT_OFFSET};
use super::super::slots::{each, has, only, Slots};
use super::{part, Coarse, Error, Platform, Set, Task, SPARE};
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

/// A stream of writes declares this many regions at a time.
const REGIONS_AHEAD: u64 = 16;

impl<P: Platform> Set<P> {
    /// The members whose maps are kept. A hot zone is refilled after a crash.
    pub(super) fn guarded(&self) -> Slots {
        if self.geometry().is_hot() {
            Slots::NONE
        } else {
            self.working(self.sleepers())
        }
    }

    /// Tells whether a member's map covers a range. If not, its task will see to that.
    pub(super) fn want_intent(&mut self, member: usize, offset: MemberOffset, len: u64) -> bool {
        let intent = self.intent(member);
        if intent.all(offset, len) {
            return true;
        }
        // Scattered writes often have a marked neighbour too, but seldom start where it ends.
        let streams = intent.is_boundary(offset) && intent.any(offset.saturating_sub(1), 1);
        let crosses = intent.any(offset, 1);
        let ahead = if streams || crosses {
            REGIONS_AHEAD * intent.region_bytes
        } else {
            0
        };
        if has(self.bursts.full(), member) {
            intent.mark(offset, len + ahead);
            self.bursts.count(member, self.platform.now_ms());
            return true;
        }
        let wanted = self.coarse(member, Coarse::Wanted);
        if !wanted.all(offset, len) {
            wanted.mark(offset, len + ahead);
            self.call_member(member);
        }
        false
    }

    /// Has the exact map stored again wherever a burst is over.
    pub(super) fn end_intent_bursts(&mut self) {
        if self.bursts.full() == Slots::NONE {
            return;
        }
        let now_ms = self.now_ms();
        let ended = self.bursts.ended(now_ms) & self.guarded() & self.power.ready();
        self.bursts.forget(ended);
        for member in each(ended) {
            self.coarse(member, Coarse::Wanted)
                .mark_all(&self.intent(member), self.geometry().member_bytes());
            self.call_member(member);
        }
        self.agenda.wake_at(self.bursts.due_ms(now_ms));
    }

    /// Marks as stale what was written or copied since these members' last checkpoints.
    pub(super) fn outdate_recent_replicas(&mut self, members: Slots) {
        let member_bytes = self.geometry().member_bytes();
        for member in each(members & self.guarded()) {
            for recent in [self.intent(member), self.coarse(member, Coarse::Copied)] {
                self.stale(member).mark_all(&recent, member_bytes);
            }
        }
        self.replicas
            .begin_pass(members & self.guarded(), member_bytes);
    }

    /// For members whose writes will no longer need them.
    pub(super) fn forget_wanted_intents(&mut self, members: Slots) {
        each(members).for_each(|member| self.coarse(member, Coarse::Wanted).clear());
        self.bursts.forget(members);
    }

    /// Lets every write through. The disks must know that the maps do not count.
    pub(super) fn fill_intents(&mut self, members: Slots) {
        self.gates(members).for_each(|gate| gate.intent().fill());
        self.forget_wanted_intents(members);
        self.retry_waiting(members);
    }
}

impl<P: Platform> Task<'_, P> {
    /// Waits until a member's map covers a range. The member must not be paused.
    pub(super) async fn declare(&mut self, member: usize, range: Range<MemberOffset>) {
        self.until(|set| set.want_intent(member, range.start, range.end - range.start))
            .await;
    }

    /// For the member's own task.
    pub(super) async fn store_wanted_intent(&mut self, member: usize) {
        if self.coarse(member, Coarse::Wanted).is_empty() {
            return;
        }
        // Out of gear, a checkpoint does not wait for this task, and so could meet the end of a burst.
        let (is_in_gear, now_ms) = (has(self.awake(), member), self.now_ms());
        let is_burst = self.agenda.is_running && is_in_gear && self.bursts.count(member, now_ms);
        let outcome = self.write_intent(member, is_burst).await;
        // The map of a failed disk no longer counts.
        if outcome.is_err() && !self.is_failed(member) {
            self.stop_tracking().await;
        }
        if is_burst && outcome.is_ok() {
            self.bursts.note_full(member);
            // The next turn sets the timer for the burst's end.
            self.agenda.wake_at(now_ms);
        }
        let (intent, wanted) = (self.intent(member), self.coarse(member, Coarse::Wanted));
        let mut stored = Reader::at(&self.buffer, SPARE);
        for (intent, wanted) in intent.words.iter().zip(wanted.words) {
            // The gate's map stays exact.
            let word = stored.u64() & wanted.load(SeqCst);
            wanted.fetch_and(!(intent.fetch_or(word, SeqCst) | word), SeqCst);
        }
        self.retry_waiting(only(member));
    }

    /// Ends the bursts of paused members that are about to leave the gear.
    pub(super) async fn store_exact_intents(&mut self, members: Slots) {
        for member in each(members & self.guarded()) {
            // A burst that has just ended has left the exact map wanted.
            if has(self.bursts.full(), member) || !self.coarse(member, Coarse::Wanted).is_empty() {
                self.bursts.forget(only(member));
                // Either map covers every write, and a torn one makes everything stale.
                let _ = self.write_intent(member, false).await;
            }
        }
    }

    /// Gives up the maps until they are next reset: a crash then makes every replica stale.
    pub(super) async fn stop_tracking(&mut self) {
        self.state.set_tracked(false);
        self.commit_once(self.power.spinning()).await;
        self.fill_intents(Slots::ALL);
    }

    /// For members that are to be written past the set. It must not leave top gear before it stops.
    pub async fn give_up_replicas(&mut self) {
        self.stop_tracking().await;
        let member_bytes = self.geometry().member_bytes();
        each(self.sleepers())
            .for_each(|member| self.stale(member).mark(MemberOffset::START, member_bytes));
        self.replicas.end_passes();
    }

    /// Empties the map of a member that has no write in flight, and whose task is idle.
    pub(super) async fn clear_intent(&mut self, member: usize) -> Result<(), Error> {
        // A write that failed may have landed, so the gate must not trust the old map either.
        self.intent(member).clear();
        self.forget_wanted_intents(only(member));
        self.write_intent(member, false).await
    }

    /// Stores the map with what is wanted, or else a full one, and leaves that in the buffer.
    async fn write_intent(&mut self, disk: usize, is_full: bool) -> Result<(), Error> {
        let extra = if is_full { u64::MAX } else { 0 };
        let (old, wanted) = (self.set.intent(disk), self.set.coarse(disk, Coarse::Wanted));
        let block = part(&mut self.buffer, SPARE, BLOCK)?;
        block.fill(0);
        seal(part(block, 0, SECTOR)?, P::crc32c, |out| {
            (0..INTENT_WORDS).for_each(|at| out.u64(old.word(at) | wanted.word(at) | extra))
        });
        let outcome = self
            .write_durably(
                Place {
                    disk,
                    offset: INTENT_OFFSET,
                },
                SPARE,
                BLOCK,
            )
            .await;
        if outcome.is_err() && !self.is_failed(disk) {
            self.platform.log(format_args!(
                "disk {disk} cannot store its write-intent map"
            ));
        }
        outcome
    }

    /// Marks as stale whatever a member's stored map covers.
    pub(super) async fn load_intent(&mut self, disk: usize) -> Result<(), Error> {
        self.read_into(
            Place {
                disk,
                offset: INTENT_OFFSET,
            },
            SPARE,
            BLOCK,
        )
        .await?;
        let sector = self
            .buffer
            .get(SPARE..SPARE + SECTOR)
            .ok_or(Error::NoMemory)?;
        let mut input = unseal(sector, P::crc32c).ok_or(Error::Io)?;
        let (region_bytes, member_bytes) = (
            self.intent(disk).region_bytes,
            self.geometry().member_bytes(),
        );
        for at in 0..INTENT_WORDS {
            self.stale(disk)
                .mark_coarse(at, input.u64(), region_bytes, member_bytes);
        }
        Ok(())
    }
}
