// SPDX-License-Identifier: GPL-2.0

//! The map as it is stored. Its pages are written in place, so after a crash they differ in age.

use super::super::codec::{seal, unseal, Crc};
use super::super::layout::BLOCK;
use super::{Entry, Zone, ENTRY_BYTES, FRESH, PAGE_ENTRIES, PINNED};

// A page holds the set's UUID, the layout's stamp, its own number, entries and a checksum.
const _: () = assert!(PAGE_ENTRIES == (BLOCK - 16 - 8 - 8 - 4) / ENTRY_BYTES);

/// The set's UUID and a number that changes with its layout.
pub(crate) type Stamp = ([u8; 16], u64);

impl Zone {
    pub(crate) fn take_dirty_page(&mut self, page: usize) -> bool {
        self.dirty_pages.get_mut(page).is_some_and(core::mem::take)
    }

    pub(crate) fn dirty_page(&mut self, page: usize) {
        if let Some(dirty) = self.dirty_pages.get_mut(page) {
            *dirty = true;
        }
    }

    pub(crate) fn encode_page(&self, page: usize, block: &mut [u8], stamp: &Stamp, crc: Crc) {
        seal(block, crc, |out| {
            out.bytes(&stamp.0);
            out.u64(stamp.1);
            out.u64(page as u64);
            let entries = self.entries.iter().skip(page * PAGE_ENTRIES);
            entries.take(PAGE_ENTRIES).for_each(|at| out.bytes(&at.0));
        });
    }

    /// Loads the next page if it is whole and of this layout. If every replica `is_outdated`, what was used
    /// only once is not worth copying again.
    pub(crate) fn decode_page(
        &mut self,
        page: usize,
        block: &[u8],
        (stamp, crc): (&Stamp, Crc),
        is_outdated: bool,
    ) -> bool {
        let Some(mut input) = unseal(block, crc) else {
            return false;
        };
        if (input.bytes(), input.u64()) != *stamp || input.u64() != page as u64 {
            return false;
        }
        let (start, mut is_changed) = (page * PAGE_ENTRIES, false);
        let first_whole_set = start.next_multiple_of(self.ways.max(1));
        for at in start..self.len().min(start + PAGE_ENTRIES) {
            let entry = Entry(input.bytes());
            self.store(at, entry);
            let is_unproven = is_outdated && entry.heat() == 0 && !entry.is_pinned();
            // An extent's other places are in the same page, unless its set straddles two or it has a second.
            let may_repeat = at < first_whole_set || self.has_away;
            if is_unproven || self.extent(at).is_none() || (may_repeat && self.merge_into_twin(at))
            {
                self.evict(at);
            }
            is_changed |= self.entry(at) != entry;
        }
        if !is_changed {
            self.take_dirty_page(page);
        }
        true
    }

    /// Tells whether another entry holds the same extent, and gives it this one's pin. Writes would
    /// reach only one of the two, so it is not known which is fresh.
    fn merge_into_twin(&mut self, at: usize) -> bool {
        let homes = self.extent(at).and_then(|extent| self.homes(extent));
        let twin = homes.into_iter().flatten().find_map(|(mut home, tag)| {
            home.find(|&other| other != at && self.entry(other).tag() == tag)
        });
        if let Some(twin) = twin {
            let entry = self.entry(twin);
            let is_pinned = entry.is_pinned() || self.entry(at).is_pinned();
            self.store(twin, entry.with(FRESH, false).with(PINNED, is_pinned));
        }
        twin.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::super::super::layout::Geometry;
    use super::*;

    fn empty_zone() -> Zone {
        let geometry = Geometry::plan(4, &[2, 4], 1, 4 << 30).unwrap();
        Zone::new(&geometry.with_hot_zone(200).unwrap()).unwrap()
    }

    /// What is loaded if the page of `old` was stored with the entry there, and the rest with it at `new`.
    fn load_torn(old: (usize, Entry), new: (usize, Entry)) -> Zone {
        let [mut before, mut after, mut loaded] = [(); 3].map(|()| empty_zone());
        before.store(old.0, old.1);
        after.store(new.0, new.1);
        let (stamp, crc, mut block) = (([0; 16], 0), crc32c::crc32c, [0; BLOCK]);
        for page in 0..loaded.pages() {
            let is_old = page == old.0 / PAGE_ENTRIES;
            [&after, &before][usize::from(is_old)].encode_page(page, &mut block, &stamp, crc);
            assert!(loaded.decode_page(page, &block, (&stamp, crc), false));
        }
        loaded
    }

    #[test]
    fn an_extent_that_moved_between_pages_in_a_torn_save_is_loaded_once() {
        let zone = empty_zone();
        let extent = (2, 0);
        let [(home, tag), (away, away_tag)] = zone.homes(extent).unwrap();
        let in_two_sets = [(home.start, tag), (away.start, away_tag)];
        for [old, new] in [
            [(PAGE_ENTRIES - 1, tag), (PAGE_ENTRIES, tag)],
            [(PAGE_ENTRIES, tag), (PAGE_ENTRIES - 1, tag)],
            in_two_sets,
            [in_two_sets[1], in_two_sets[0]],
        ] {
            let mut loaded = load_torn(
                (old.0, Entry::new(old.1 | FRESH)),
                (new.0, Entry::new(new.1 | FRESH | PINNED)),
            );
            assert_eq!((loaded.used, loaded.pinned), (1, 1), "{old:?}, {new:?}");
            assert!(!loaded.entry(old.0.min(new.0)).is_fresh());
            assert!(loaded.take_dirty_page(old.0.max(new.0) / PAGE_ENTRIES));
        }
    }
}
