// SPDX-License-Identifier: GPL-2.0

//! The block allocation table, which says where each cblock is, behind a cache of its pages.
//!
//! A page with no good copy is cached with every entry lost, and takes new entries like any other.
//! A later read may yet succeed, and fill in the rest. The loss is final only when the page has to
//! be stored, or the cleaner needs the space of its blocks.

use super::super::budget::Bytes;
use super::super::cblock::{Algorithm, Label};
use super::super::geometry::{charge, Area, Geometry, ENTRIES_PER_PAGE, ENTRY_BYTES, GRAIN, PAGE};
use super::super::lru::{List, Lru, Slot};
use super::super::platform::Platform;
use super::super::slices::put;
use super::super::{Error, Result};
use super::pages::{Pages, Pointer};
use super::usage::UsageTable;
use crate::engine::common::codec::{Reader, Writer};

const ALGORITHM_BITS: u32 = 3;
const LEN_BITS: u32 = 17;
const PADDING_BYTES: usize = PAGE % ENTRY_BYTES;
/// This entry does not decode, so its block is an error until it is written again.
const LOST: [u8; ENTRY_BYTES] = [0xff; ENTRY_BYTES];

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
        let mut out = Writer(&mut entry);
        out.u64(packed);
        out.u32(crc);
        Ok(entry)
    }

    /// `None` for a block of zeros.
    pub(super) fn decode(entry: [u8; ENTRY_BYTES], geometry: &Geometry) -> Result<Option<Self>> {
        let mut input = Reader(&entry);
        let packed = input.u64();
        if packed == 0 {
            return Ok(None);
        }
        let algorithm = Algorithm::from_code(packed % (1 << ALGORITHM_BITS));
        let label = Label {
            algorithm: algorithm.ok_or(Error::Damaged)?,
            len: ((packed >> ALGORITHM_BITS) % (1 << LEN_BITS)) as u32 + 1,
            crc: input.u32(),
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

fn entry_at(page: &[u8], at: usize) -> [u8; ENTRY_BYTES] {
    Reader::at(page, at).bytes()
}

/// The first block of the next page.
pub(super) fn page_end(block: u64) -> u64 {
    (block + 1).next_multiple_of(ENTRIES_PER_PAGE)
}

struct Page {
    bytes: Bytes,
    /// Why the stored page could not be read, while it still might be.
    fault: Option<Error>,
}

/// Pages that have changed stay pinned until the next checkpoint.
pub(super) struct Bat<P: Platform> {
    geometry: Geometry,
    cache: Lru<Page>,
    pages: Pages<P>,
    /// The number of entries that are not zero.
    pub(super) stored_blocks: u64,
    pub(super) usage: UsageTable,
}

impl<P: Platform> Bat<P> {
    pub(super) fn load(
        platform: &P,
        geometry: Geometry,
        usage_pointers: &[u8],
        stored_blocks: u64,
    ) -> Result<Self> {
        let mut pages = Pages::new(platform, geometry)?;
        let slots = (geometry.bat_pages()).min(4 * geometry.shape().epoch_pages as usize);
        let page = || {
            P::BUDGET
                .bytes(PAGE)
                .map(|bytes| Page { bytes, fault: None })
        };
        Ok(Self {
            geometry,
            cache: Lru::new(P::BUDGET, slots, page)?,
            usage: UsageTable::load(&geometry, usage_pointers, &mut pages)?,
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
        self.usage.bat_pointer(page) == Pointer::BLANK && self.cache.find(page as u64).is_none()
    }

    pub(super) fn get(&mut self, block: u64) -> Result<Option<Place>> {
        if self.is_blank(block) {
            return Ok(None);
        }
        let (page, at) = locate(block);
        let was_cached = self.cache.find(page as u64).is_some();
        let slot = self.fetch(page)?;
        if was_cached && self.fault_at(slot, at)? == Some(Error::Io) {
            self.read_again(slot)?;
        }
        match self.fault_at(slot, at)? {
            Some(fault) => Err(fault),
            None => Place::decode(
                entry_at(&self.cache.node(slot)?.value.bytes, at),
                &self.geometry,
            ),
        }
    }

    /// Why an entry is not known, if its page is the reason.
    fn fault_at(&self, slot: Slot, at: usize) -> Result<Option<Error>> {
        let page = &self.cache.node(slot)?.value;
        Ok(page.fault.filter(|_| entry_at(&page.bytes, at) == LOST))
    }

    /// Whether the page of a block that was just looked up is neither read nor given up.
    pub(super) fn is_unread(&self, block: u64) -> bool {
        let slot = self.cache.find(locate(block).0 as u64);
        slot.is_some_and(|slot| {
            self.cache
                .node(slot)
                .is_ok_and(|it| it.value.fault.is_some())
        })
    }

    /// Changes an entry, and moves its charge between segments.
    pub(super) fn set(&mut self, block: u64, place: Option<Place>) -> Result {
        self.replace(
            block,
            place.map_or(Ok([0; ENTRY_BYTES]), |new| new.encode())?,
        )?;
        self.stored_blocks += u64::from(place.is_some());
        self.account(place, u32::saturating_add)
    }

    /// Gives up a block that `get` has just found. It needs no record in the log, as its space is
    /// not reused before the next checkpoint.
    pub(super) fn lose(&mut self, block: u64) -> Result {
        self.replace(block, LOST)?;
        self.stored_blocks += 1;
        Ok(())
    }

    fn replace(&mut self, block: u64, new: [u8; ENTRY_BYTES]) -> Result {
        let (page, at) = locate(block);
        let slot = self.fetch(page)?;
        self.cache.move_to(slot, List::Pinned)?;
        // An entry that is not known yet is released when it is.
        if self.fault_at(slot, at)?.is_none() {
            self.release(entry_at(&self.cache.node(slot)?.value.bytes, at))?;
        }
        put(&mut self.cache.value_mut(slot)?.bytes, at, &new)
    }

    /// Takes an entry that has been replaced out of the counts.
    fn release(&mut self, entry: [u8; ENTRY_BYTES]) -> Result {
        let old = Place::decode(entry, &self.geometry);
        self.stored_blocks = self.stored_blocks.saturating_sub((old != Ok(None)).into());
        self.account(old.unwrap_or(None), u32::saturating_sub)
    }

    pub(super) fn account(&mut self, place: Option<Place>, change: fn(u32, u32) -> u32) -> Result {
        let Some(Place { offset, label }) = place else {
            return Ok(());
        };
        let segment = self.geometry.segment_of(offset, label.len);
        let segment = segment.ok_or(Error::Internal)?;
        let live = change(self.usage.live(segment), charge(label.len));
        self.usage.set_live(segment, live)
    }

    fn fetch(&mut self, page: usize) -> Result<Slot> {
        if let Some(slot) = self.cache.find(page as u64) {
            return self.cache.touch(slot).map(|()| slot);
        }
        if self.cache.len(List::Vacant) == 0 {
            // Only a log that breaks the limit of an epoch can pin every slot.
            let oldest = self.cache.oldest(List::Evictable);
            self.cache.vacate(oldest.ok_or(Error::DamagedMetadata)?)?;
        }
        let read = self
            .pages
            .read(Area::Bat, page, self.usage.bat_pointer(page));
        let slot = self.cache.occupy(page as u64, List::Evictable)?;
        let cached = self.cache.value_mut(slot)?;
        cached.fault = read.err();
        put(&mut cached.bytes, 0, read.unwrap_or(&[0xff; PAGE])).map(|()| slot)
    }

    /// Tries again to read a page that has a fault, and says whether it could.
    fn read_again(&mut self, slot: Slot) -> Result<bool> {
        let page = self.cache.node(slot)?.key as usize;
        let read = self
            .pages
            .read(Area::Bat, page, self.usage.bat_pointer(page));
        if let Err(fault) = read {
            self.cache.value_mut(slot)?.fault = Some(fault);
            return Ok(false);
        }
        self.merge(slot, |pages, at| entry_at(pages.last_read(), at))?;
        Ok(true)
    }

    /// Ends a page's fault. The `stored` entries stand where no new one has been set.
    fn merge(&mut self, slot: Slot, stored: fn(&Pages<P>, usize) -> [u8; ENTRY_BYTES]) -> Result {
        for at in (0..ENTRIES_PER_PAGE as usize).map(|index| index * ENTRY_BYTES) {
            let entry = stored(&self.pages, at);
            match self.fault_at(slot, at)? {
                Some(_) => put(&mut self.cache.value_mut(slot)?.bytes, at, &entry)?,
                None => self.release(entry)?,
            }
        }
        let page = self.cache.value_mut(slot)?;
        page.fault = None;
        // Only a page that is all zeros takes no space.
        put(&mut page.bytes, PAGE - PADDING_BYTES, &[0; PADDING_BYTES])
    }

    /// As `get`, but a page that still cannot be read is given up.
    pub(super) fn get_or_give_up(&mut self, block: u64) -> Result<Option<Place>> {
        let slot = self.fetch(locate(block).0)?;
        self.read_or_give_up(slot)?;
        self.get(block)
    }

    fn read_or_give_up(&mut self, slot: Slot) -> Result {
        if self.cache.node(slot)?.value.fault.is_none() {
            return Ok(());
        }
        self.check_disk()?;
        if self.read_again(slot)? {
            return Ok(());
        }
        // The loss must be stored, or old entries could come back after their space is reused.
        self.cache.move_to(slot, List::Pinned)?;
        self.merge(slot, |_, _| LOST)
    }

    /// Fails if the disk reads nothing at all. Then a failed read is no reason to give anything up.
    pub(super) fn check_disk(&mut self) -> Result {
        self.pages.read_either_root()
    }

    /// Writes every changed page, and the usage table's, to its other home.
    pub(super) fn save(&mut self) -> Result {
        let mut from = 0;
        while let Some(slot) = self.next_changed(&mut from)? {
            self.read_or_give_up(slot)?;
        }
        for mirror in 0..2 {
            let mut from = 0;
            while let Some(slot) = self.next_changed(&mut from)? {
                let node = self.cache.node(slot)?;
                let (page, bytes) = (node.key as usize, &node.value.bytes);
                let mut pointer = self.usage.bat_pointer(page);
                if mirror == 0 {
                    pointer = pointer.next::<P>(bytes);
                    self.usage.set_bat_pointer(page, pointer)?;
                }
                self.pages.write(mirror, Area::Bat, page, pointer, bytes)?;
            }
        }
        self.usage.save(&mut self.pages)?;
        self.pages.drain()?;
        while let Some(slot) = self.cache.oldest(List::Pinned) {
            self.cache.move_to(slot, List::Evictable)?;
        }
        Ok(())
    }

    /// The first changed page from `from` on, which then moves past it.
    fn next_changed(&self, from: &mut u64) -> Result<Option<Slot>> {
        while let Some(slot) = self.cache.first_in(*from, u64::MAX) {
            let node = self.cache.node(slot)?;
            *from = node.key + 1;
            if node.list == List::Pinned {
                return Ok(Some(slot));
            }
        }
        Ok(None)
    }

    /// Reads both copies of every stored page, and counts those that are not sound.
    pub(super) fn count_bad_copies(&mut self) -> u64 {
        let usage = (0..self.geometry.usage_pages())
            .map(|page| (Area::Usage, page, self.usage.own_pointer(page)));
        let bat = (0..self.geometry.bat_pages())
            .map(|page| (Area::Bat, page, self.usage.bat_pointer(page)));
        let stored = usage
            .chain(bat)
            .filter(|&(.., pointer)| pointer != Pointer::BLANK);
        let copies = (0..2).flat_map(|mirror| stored.clone().map(move |page| (mirror, page)));
        let bad = copies.filter(|&(mirror, (area, page, pointer))| {
            self.pages.read_mirror(mirror, area, page, pointer).is_err()
        });
        bad.count() as u64
    }
}
