// SPDX-License-Identifier: GPL-2.0

//! The usage table, always in memory: each segment's live bytes, then each BAT page's pointer.

use super::super::budget::Bytes;
use super::super::geometry::{Area, Geometry, PAGE, WORDS_PER_PAGE};
use super::super::platform::Platform;
use super::super::slices::{put, span};
use super::super::{Error, Result};
use super::pages::{Pages, Pointer};
use crate::engine::common::codec::Reader;
use crate::engine::common::memory::Table;

pub(super) struct UsageTable {
    words: Bytes,
    /// Whether each page has changed since the last checkpoint.
    changed: Table<bool>,
    /// The pointers to its own pages, as the root stores them.
    pub(super) pointers: Bytes,
    segments: usize,
    /// The sum over all segments.
    pub(super) live_bytes: u64,
}

impl UsageTable {
    pub(super) fn load<P: Platform>(
        geometry: &Geometry,
        pointers: &[u8],
        pages: &mut Pages<P>,
    ) -> Result<Self> {
        let count = geometry.usage_pages();
        let mut usage = Self {
            words: P::BUDGET.bytes(count * PAGE)?,
            changed: P::BUDGET.table(count, || Ok(false))?,
            pointers: P::BUDGET.bytes(count * 4)?,
            segments: geometry.segments() as usize,
            live_bytes: 0,
        };
        put(&mut usage.pointers, 0, span(pointers, 0, count * 4)?)?;
        for page in 0..count {
            match usage.own_pointer(page) {
                Pointer::BLANK => {}
                pointer => match pages.read(Area::Usage, page, pointer) {
                    Err(Error::Damaged) => return Err(Error::DamagedMetadata),
                    bytes => put(&mut usage.words, page * PAGE, bytes?)?,
                },
            }
        }
        let each = (0..geometry.segments()).map(|segment| u64::from(usage.live(segment)));
        usage.live_bytes = each.sum();
        Ok(usage)
    }

    pub(super) fn own_pointer(&self, page: usize) -> Pointer {
        Pointer(Reader::at(&self.pointers, page * 4).u32())
    }

    pub(super) fn live(&self, segment: u32) -> u32 {
        Reader::at(&self.words, segment as usize * 4).u32()
    }

    pub(super) fn set_live(&mut self, segment: u32, bytes: u32) -> Result {
        self.live_bytes = self.live_bytes + u64::from(bytes) - u64::from(self.live(segment));
        self.set(segment as usize, bytes)
    }

    pub(super) fn bat_pointer(&self, page: usize) -> Pointer {
        Pointer(Reader::at(&self.words, (self.segments + page) * 4).u32())
    }

    pub(super) fn set_bat_pointer(&mut self, page: usize, pointer: Pointer) -> Result {
        self.set(self.segments + page, pointer.0)
    }

    fn set(&mut self, word: usize, value: u32) -> Result {
        let changed = self.changed.get_mut(word / WORDS_PER_PAGE);
        *changed.ok_or(Error::Internal)? = true;
        put(&mut self.words, word * 4, &value.to_le_bytes())
    }

    /// Writes the changed pages to their other homes.
    pub(super) fn save<P: Platform>(&mut self, pages: &mut Pages<P>) -> Result {
        for mirror in 0..2 {
            let each = self.words.chunks(PAGE).zip(self.changed.iter()).enumerate();
            for (page, (bytes, _)) in each.filter(|(_, (_, &changed))| changed) {
                let mut pointer = Pointer(Reader::at(&self.pointers, page * 4).u32());
                if mirror == 0 {
                    pointer = pointer.next::<P>(bytes);
                    put(&mut self.pointers, page * 4, &pointer.0.to_le_bytes())?;
                }
                pages.write(mirror, Area::Usage, page, pointer, bytes)?;
            }
        }
        self.changed.fill(false);
        Ok(())
    }
}
