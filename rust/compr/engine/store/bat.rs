// SPDX-License-Identifier: GPL-2.0

//! The block allocation table, which says where each cblock is, behind a cache of its pages.

use super::super::bytes::{put, put_all, u32_at, u64_at};
use super::super::cblock::{Algorithm, Label};
use super::super::geometry::{charge, Area, Geometry, ENTRIES_PER_PAGE, ENTRY_BYTES, GRAIN, PAGE};
use super::super::lru::{List, Lru, Slot};
use super::super::platform::{Bytes, Memory, Platform};
use super::super::{Error, Result};
use super::ledger::Ledger;
use super::pages::{Pages, Seal};

const ALGORITHM_BITS: u32 = 3;
const LEN_BITS: u32 = 17;

/// A cblock on the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    /// In bytes from the start of the disk.
    pub offset: u64,
    /// How to unpack it.
    pub label: Label,
}

impl Place {
    pub(super) fn encode(&self) -> Result<[u8; ENTRY_BYTES]> {
        let Label {
            algorithm,
            len,
            crc,
        } = self.label;
        let len = len.checked_sub(1).ok_or(Error::Internal)?;
        let packed = ((self.offset / GRAIN as u64) << (LEN_BITS + ALGORITHM_BITS))
            | (u64::from(len) << ALGORITHM_BITS)
            | algorithm as u64;
        let mut entry = [0; ENTRY_BYTES];
        put_all(&mut entry, &[&packed.to_le_bytes(), &crc.to_le_bytes()]).map(|()| entry)
    }

    /// `None` for a block of zeros.
    pub(super) fn decode(bytes: &[u8], at: usize, geometry: &Geometry) -> Result<Option<Self>> {
        let packed = u64_at(bytes, at);
        if packed == 0 {
            return Ok(None);
        }
        let algorithm = Algorithm::from_code(packed % (1 << ALGORITHM_BITS));
        let label = Label {
            algorithm: algorithm.ok_or(Error::Damaged)?,
            len: ((packed >> ALGORITHM_BITS) % (1 << LEN_BITS)) as u32 + 1,
            crc: u32_at(bytes, at + 8),
        };
        let offset = (packed >> (LEN_BITS + ALGORITHM_BITS)) * GRAIN as u64;
        let sound = label.len as usize <= geometry.ublock_bytes()
            && geometry.segment_of(offset, label.len).is_some();
        sound
            .then_some(Some(Self { offset, label }))
            .ok_or(Error::Damaged)
    }
}

/// The page that holds a block's entry, and the entry's offset in it.
fn locate(block: u64) -> (usize, usize) {
    let within = (block % ENTRIES_PER_PAGE) as usize;
    ((block / ENTRIES_PER_PAGE) as usize, within * ENTRY_BYTES)
}

/// The first block of the next page.
pub(super) fn page_end(block: u64) -> u64 {
    (block + 1).next_multiple_of(ENTRIES_PER_PAGE)
}

/// Pages that have changed stay pinned until the next checkpoint.
pub(super) struct Bat<P: Platform> {
    geometry: Geometry,
    cache: Lru<P::Memory, Bytes<P>>,
    pages: Pages<P>,
    /// The number of entries that are not zero.
    pub(super) stored_blocks: u64,
    pub(super) ledger: Ledger<P>,
}

impl<P: Platform> Bat<P> {
    pub(super) fn load(
        platform: &P,
        geometry: Geometry,
        ledger_seals: &[u8],
        stored_blocks: u64,
    ) -> Result<Self> {
        let mut pages = Pages::new(platform, geometry)?;
        let slots = (geometry.bat_pages()).min(4 * geometry.shape().epoch_pages as usize);
        Ok(Self {
            geometry,
            cache: Lru::new(slots, || P::Memory::bytes(PAGE))?,
            ledger: Ledger::load(&geometry, ledger_seals, &mut pages)?,
            pages,
            stored_blocks,
        })
    }

    pub(super) fn needs_checkpoint(&self) -> bool {
        self.cache.len(List::Pinned) >= self.geometry.shape().epoch_pages as usize
    }

    /// Whether the block's whole page is known to be zeros, without any I/O.
    pub(super) fn is_blank(&self, block: u64) -> bool {
        let (page, _) = locate(block);
        self.ledger.bat_seal(page) == Seal::BLANK && self.cache.find(page as u64).is_none()
    }

    pub(super) fn get(&mut self, block: u64) -> Result<Option<Place>> {
        if self.is_blank(block) {
            return Ok(None);
        }
        let (page, at) = locate(block);
        let slot = self.fetch(page)?;
        Place::decode(&self.cache.node(slot)?.value, at, &self.geometry)
    }

    /// Changes an entry, and moves its charge between segments.
    pub(super) fn set(&mut self, block: u64, place: Option<Place>) -> Result {
        let (page, at) = locate(block);
        let slot = self.fetch(page)?;
        self.cache.move_to(slot, List::Pinned)?;
        let bytes = self.cache.value_mut(slot)?;
        let old = Place::decode(bytes, at, &self.geometry);
        let others = self.stored_blocks.saturating_sub((old != Ok(None)).into());
        self.stored_blocks = others + u64::from(place.is_some());
        put(
            bytes,
            at,
            &place.map_or(Ok([0; ENTRY_BYTES]), |new| new.encode())?,
        )?;
        self.account(old.unwrap_or(None), u32::saturating_sub)?;
        self.account(place, u32::saturating_add)
    }

    pub(super) fn account(&mut self, place: Option<Place>, change: fn(u32, u32) -> u32) -> Result {
        let Some(Place { offset, label }) = place else {
            return Ok(());
        };
        let segment = self.geometry.segment_of(offset, label.len);
        let segment = segment.ok_or(Error::Internal)?;
        let live = change(self.ledger.live(segment), charge(label.len));
        self.ledger.set_live(segment, live)
    }

    fn fetch(&mut self, page: usize) -> Result<Slot> {
        if let Some(slot) = self.cache.find(page as u64) {
            return self.cache.touch(slot).map(|()| slot);
        }
        if self.cache.len(List::Vacant) == 0 {
            // Only a log that breaks the limit of an epoch can pin every slot.
            let oldest = self.cache.oldest(List::Loose);
            self.cache.vacate(oldest.ok_or(Error::DamagedMetadata)?)?;
        }
        let bytes = match self.pages.read(Area::Bat, page, self.ledger.bat_seal(page)) {
            // No entry of all ones decodes, so each block is an error until it is written again.
            Err(Error::Damaged) => &[0xff; PAGE],
            bytes => bytes?,
        };
        let slot = self.cache.occupy(page as u64, List::Loose)?;
        put(self.cache.value_mut(slot)?, 0, bytes).map(|()| slot)
    }

    /// Writes every changed page, and the ledger's, to its other home.
    pub(super) fn save(&mut self) -> Result {
        for mirror in 0..2 {
            let mut from = 0;
            while let Some(slot) = self.cache.first_in(from, u64::MAX) {
                let node = self.cache.node(slot)?;
                let page = node.key as usize;
                from = node.key + 1;
                if node.list != List::Pinned {
                    continue;
                }
                let mut seal = self.ledger.bat_seal(page);
                if mirror == 0 {
                    seal = seal.next::<P>(&node.value);
                    self.ledger.set_bat_seal(page, seal)?;
                }
                self.pages
                    .write(mirror, Area::Bat, page, seal, &node.value)?;
            }
        }
        self.ledger.save(&mut self.pages)?;
        self.pages.drain()?;
        while let Some(slot) = self.cache.oldest(List::Pinned) {
            self.cache.move_to(slot, List::Loose)?;
        }
        Ok(())
    }

    /// Reads both copies of every stored page, and counts those that are not sound.
    pub(super) fn count_bad_copies(&mut self) -> u64 {
        let ledger = (0..self.geometry.ledger_pages())
            .map(|page| (Area::Ledger, page, self.ledger.own_seal(page)));
        let bat = (0..self.geometry.bat_pages())
            .map(|page| (Area::Bat, page, self.ledger.bat_seal(page)));
        let stored = ledger.chain(bat).filter(|&(.., seal)| seal != Seal::BLANK);
        let copies = (0..2).flat_map(|mirror| stored.clone().map(move |page| (mirror, page)));
        let bad = copies.filter(|&(mirror, (area, page, seal))| {
            self.pages.read_mirror(mirror, area, page, seal).is_err()
        });
        bad.count() as u64
    }
}
