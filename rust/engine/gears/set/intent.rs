// SPDX-License-Identifier: GPL-2.0

//! Write-intent maps, which let the work after a crash follow what was written.
//!
//! No write reaches a sleeper's own disk until that disk's map covers it. Marks are cleared only
//! once the replicas match and everything is flushed.

use super::super::codec::{seal, unseal, SECTOR};
use super::super::gate::INTENT_WORDS;
use super::super::layout::{Place, BLOCK, INTENT_OFFSET};
use super::super::slots::{each, those, Slots};
use super::super::stale::StaleMap;
use super::{part, Error, Platform, Set, SPARE};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// A stream of writes declares this many regions at a time.
const REGIONS_AHEAD: u64 = 16;

impl<P: Platform> Set<P> {
    /// The members whose maps are kept. A hot zone is small enough to refill whole.
    fn guarded(&self) -> Slots {
        if self.geometry().is_hot() {
            Slots::NONE
        } else {
            self.working(self.sleepers())
        }
    }

    /// Makes a member's map cover a range.
    pub(super) fn declare(&mut self, member: usize, offset: u64, len: u64) {
        let Some(intent) = self.platform.gate(member).map(|gate| gate.intent()) else {
            return;
        };
        if intent.all(offset, len) {
            return;
        }
        let streams = intent.any(offset.saturating_sub(1), 1);
        let ahead = if streams {
            REGIONS_AHEAD * intent.region_bytes
        } else {
            0
        };
        self.store_intent(member, true, |_, map| map.mark(offset, len + ahead));
    }

    /// Declares all that a drain will write, which saves a flush for each region.
    pub(super) fn declare_journalled(&mut self, members: Slots) {
        for member in each(members & self.guarded()) {
            if self.journal.index().next(member, 0).is_none() {
                continue;
            }
            self.store_intent(member, true, |set, map| {
                let mut offset = 0;
                while let Some((start, span)) = set.journal.index().next(member, offset) {
                    map.mark(start, span.len);
                    offset = start + span.len;
                }
            });
        }
    }

    /// Narrows these members' maps to what is stale. None may have a write in flight.
    pub(super) fn narrow_intents(&mut self, members: Slots) -> Result<(), Error> {
        self.flush_quiesced(members & self.power.spinning())?;
        let (others, losses) = (self.power.spinning() & !members, self.caches.losses);
        self.flush_disks(others)?;
        self.await_md_flushes(others);
        self.reroute(others & self.awake());
        if self.caches.losses != losses {
            return Err(Error::Io);
        }
        each(members & self.guarded()).for_each(|member| _ = self.declare_only_stale(member));
        Ok(())
    }

    fn declare_only_stale(&mut self, member: usize) -> bool {
        self.store_intent(member, false, |set, map| {
            for (at, word) in map.words.iter().enumerate() {
                word.store(set.stale(member).coarse_word(at, map.region_bytes), SeqCst);
            }
        })
    }

    /// Sets every gate up from the stale maps, and notes whether a recovery may trust the result.
    pub(super) fn reset_intents(&mut self) {
        let members = self.geometry().members();
        let keeps_maps = self.guarded() != Slots::NONE
            && each(members).all(|member| self.platform.gate(member).is_some());
        for member in each(members) {
            if let Some(gate) = self.platform.gate(member) {
                gate.resize(self.geometry().member_bytes());
                gate.intent().fill();
            }
        }
        let unwritable = those(self.guarded(), |member| !self.declare_only_stale(member));
        self.state
            .set_tracked(keeps_maps && unwritable == Slots::NONE);
    }

    /// Gives up the maps until they are next reset: a crash then makes every replica stale.
    pub(super) fn stop_tracking(&mut self) {
        if self.state.tracked {
            self.state.set_tracked(false);
            self.commit_once(self.power.spinning());
        }
        for gate in each(self.geometry().members()).filter_map(|member| self.platform.gate(member))
        {
            gate.intent().fill();
        }
    }

    /// Marks as stale what was written or copied since these members' maps were last narrowed.
    pub(super) fn outdate_recent_replicas(&mut self, members: Slots) {
        self.abandon_sweep();
        let member_bytes = self.geometry().member_bytes();
        for member in each(members & self.guarded()) {
            let Some(intent) = self.platform.gate(member).map(|gate| gate.intent()) else {
                self.stale(member).mark(0, member_bytes);
                continue;
            };
            for (at, word) in intent.words.iter().enumerate() {
                let (word, region_bytes) = (word.load(SeqCst), intent.region_bytes);
                self.stale(member)
                    .mark_coarse(at, word, region_bytes, member_bytes);
            }
        }
    }

    /// Edits a copy of the map, makes that durable, and only then lets the gate use it. Gives false if
    /// a working disk refuses it.
    fn store_intent(
        &mut self,
        member: usize,
        keep: bool,
        edit: impl FnOnce(&mut Self, &StaleMap<'_>),
    ) -> bool {
        let Some(old) = self.platform.gate(member).map(|gate| gate.intent()) else {
            return true;
        };
        let words: [AtomicU64; INTENT_WORDS] = core::array::from_fn(|at| {
            let old = old.words.get(at).filter(|_| keep);
            AtomicU64::new(old.map_or(0, |word| word.load(SeqCst)))
        });
        let region_bytes = old.region_bytes;
        edit(
            self,
            &StaleMap {
                words: &words,
                region_bytes,
            },
        );
        match (
            self.write_intent(member, &words),
            self.platform.gate(member),
        ) {
            (Ok(()), Some(gate)) => {
                for (to, from) in gate.intent().words.iter().zip(&words) {
                    to.store(from.load(SeqCst), SeqCst);
                }
            }
            // The map of a failed disk no longer counts.
            _ if self.is_failed(member) => {}
            _ => {
                self.platform.log(format_args!(
                    "disk {member} cannot store its write-intent map"
                ));
                self.stop_tracking();
                return false;
            }
        }
        true
    }

    fn write_intent(&mut self, disk: usize, words: &[AtomicU64]) -> Result<(), Error> {
        let block = part(&mut self.buffer, SPARE, BLOCK)?;
        block.fill(0);
        seal(part(block, 0, SECTOR)?, P::crc32c, |out| {
            words.iter().for_each(|word| out.u64(word.load(SeqCst)));
        });
        let offset = INTENT_OFFSET;
        self.write_durably(Place { disk, offset }, SPARE, BLOCK)
    }

    /// Marks as stale whatever a member's stored map covers.
    pub(super) fn load_intent(&mut self, member: usize) -> Result<(), Error> {
        let gate = self.platform.gate(member).ok_or(Error::Io)?;
        let member_bytes = self.geometry().member_bytes();
        gate.resize(member_bytes);
        let region_bytes = gate.intent().region_bytes;
        self.read_into(
            Place {
                disk: member,
                offset: INTENT_OFFSET,
            },
            0,
            BLOCK,
        )?;
        let sector = self.buffer.get(..SECTOR).ok_or(Error::NoMemory)?;
        let mut input = unseal(sector, P::crc32c).ok_or(Error::Io)?;
        for at in 0..INTENT_WORDS {
            self.stale(member)
                .mark_coarse(at, input.u64(), region_bytes, member_bytes);
        }
        Ok(())
    }
}
