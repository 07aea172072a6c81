// SPDX-License-Identifier: GPL-2.0

//! Write-intent maps, which let the work after a crash follow what was written.
//!
//! No write reaches a sleeper's own disk until that disk's map covers it. Marks are cleared only
//! once the replicas match and everything is flushed.

use super::super::codec::{seal, unseal, SECTOR};
use super::super::gate::INTENT_WORDS;
use super::super::layout::{Place, BLOCK, INTENT_OFFSET};
use super::super::slots::{bit, each, has};
use super::super::stale::StaleMap;
use super::{on_each, part, Error, Platform, Set, SPARE};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// A stream of writes declares this many regions at a time.
const REGIONS_AHEAD: u64 = 16;

impl<P: Platform> Set<P> {
    /// The members whose maps are kept. A hot zone is small enough to refill whole.
    fn guarded(&self) -> u64 {
        if self.geometry().is_hot() {
            0
        } else {
            self.working(self.sleepers())
        }
    }

    /// Makes a member's map cover a range.
    pub(super) fn declare(&mut self, member: usize, offset: u64, len: u64) -> Result<(), Error> {
        let Some(intent) = self.platform.gate(member).map(|gate| gate.intent()) else {
            return Ok(());
        };
        if intent.all(offset, len) {
            return Ok(());
        }
        let streams = intent.any(offset.saturating_sub(1), 1);
        let ahead = if streams {
            REGIONS_AHEAD * intent.region_bytes
        } else {
            0
        };
        self.store_intent(member, true, |_, map| map.mark(offset, len + ahead))
    }

    /// Declares all that a drain will write, which saves a flush for each region.
    pub(super) fn declare_journalled(&mut self, members: u64) {
        for member in each(members & self.guarded()) {
            if self.index.next(member, 0).is_none() {
                continue;
            }
            // A disk that refuses has failed, and the drain leaves it out.
            let _ = self.store_intent(member, true, |set, map| {
                let mut offset = 0;
                while let Some((start, span)) = set.index.next(member, offset) {
                    map.mark(start, span.len);
                    offset = start + span.len;
                }
            });
        }
    }

    /// Narrows these members' maps to what is stale. None may have a write in flight.
    pub(super) fn narrow_intents(&mut self, members: u64) -> Result<(), Error> {
        self.flush_disks(self.spindles.spinning)?;
        each(members & self.guarded()).try_for_each(|member| self.declare_only_stale(member))
    }

    fn declare_only_stale(&mut self, member: usize) -> Result<(), Error> {
        self.store_intent(member, false, |set, map| {
            for (at, word) in map.words.iter().enumerate() {
                word.store(set.stale(member).coarse_word(at, map.region_bytes), SeqCst);
            }
        })
    }

    /// Sets every gate up from the stale maps, and says whether a recovery may trust the result.
    pub(super) fn reset_intents(&mut self) -> bool {
        let mut tracked = self.guarded() != 0;
        for member in each(self.geometry().members()) {
            let Some(gate) = self.platform.gate(member) else {
                tracked = false;
                continue;
            };
            gate.reshape(self.geometry().member_bytes());
            if has(self.guarded(), member) {
                // A disk that refuses has failed, and its map no longer counts.
                let _ = self.declare_only_stale(member);
            } else {
                gate.intent()
                    .words
                    .iter()
                    .for_each(|word| word.store(u64::MAX, SeqCst));
            }
        }
        tracked
    }

    /// Edits a copy of the map, makes that durable, and only then lets the gate use it.
    fn store_intent(
        &mut self,
        member: usize,
        keep: bool,
        edit: impl FnOnce(&mut Self, &StaleMap<'_>),
    ) -> Result<(), Error> {
        let Some(old) = self.platform.gate(member).map(|gate| gate.intent()) else {
            return Ok(());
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

        let block = part(&mut self.buffer, SPARE, BLOCK)?;
        block.fill(0);
        seal(part(block, 0, SECTOR)?, P::crc32c, |out| {
            words.iter().for_each(|word| out.u64(word.load(SeqCst)));
        });
        self.write_from(on_each(bit(member), INTENT_OFFSET), SPARE, BLOCK)?;
        self.flush_disks(bit(member))?;
        if let Some(gate) = self.platform.gate(member) {
            for (to, from) in gate.intent().words.iter().zip(&words) {
                to.store(from.load(SeqCst), SeqCst);
            }
        }
        Ok(())
    }

    /// Marks as stale whatever a member's stored map covers.
    pub(super) fn load_intent(&mut self, member: usize) -> Result<(), Error> {
        let gate = self.platform.gate(member).ok_or(Error::Io)?;
        let member_bytes = self.geometry().member_bytes();
        gate.reshape(member_bytes);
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
