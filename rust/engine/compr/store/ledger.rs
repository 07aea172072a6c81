// SPDX-License-Identifier: GPL-2.0

//! The table that is always in memory: each segment's live bytes, then each BAT page's seal.

use super::super::bytes::{put, span, u32_at};
use super::super::geometry::{Area, Geometry, PAGE, WORDS_PER_PAGE};
use super::super::platform::{Bytes, Memory, Platform, Table};
use super::super::{Error, Result};
use super::pages::{Pages, Seal};

pub(super) struct Ledger<P: Platform> {
    words: Bytes<P>,
    /// Whether each page has changed since the last checkpoint.
    changed: Table<P, bool>,
    /// The seals of its own pages, as the root stores them.
    pub(super) seals: Bytes<P>,
    segments: usize,
    /// The sum over all segments.
    pub(super) live_bytes: u64,
}

impl<P: Platform> Ledger<P> {
    pub(super) fn load(geometry: &Geometry, seals: &[u8], pages: &mut Pages<P>) -> Result<Self> {
        let count = geometry.ledger_pages();
        let mut ledger = Self {
            words: P::Memory::bytes(count * PAGE)?,
            changed: P::Memory::table(count, || Ok(false))?,
            seals: P::Memory::bytes(count * 4)?,
            segments: geometry.segments() as usize,
            live_bytes: 0,
        };
        put(&mut ledger.seals, 0, span(seals, 0, count * 4)?)?;
        for page in 0..count {
            match ledger.own_seal(page) {
                Seal::BLANK => {}
                seal => match pages.read(Area::Ledger, page, seal) {
                    Err(Error::Damaged) => return Err(Error::DamagedMetadata),
                    bytes => put(&mut ledger.words, page * PAGE, bytes?)?,
                },
            }
        }
        let each = (0..geometry.segments()).map(|segment| u64::from(ledger.live(segment)));
        ledger.live_bytes = each.sum();
        Ok(ledger)
    }

    pub(super) fn own_seal(&self, page: usize) -> Seal {
        Seal(u32_at(&self.seals, page * 4))
    }

    pub(super) fn live(&self, segment: u32) -> u32 {
        u32_at(&self.words, segment as usize * 4)
    }

    pub(super) fn set_live(&mut self, segment: u32, bytes: u32) -> Result {
        self.live_bytes = self.live_bytes + u64::from(bytes) - u64::from(self.live(segment));
        self.set(segment as usize, bytes)
    }

    pub(super) fn bat_seal(&self, page: usize) -> Seal {
        Seal(u32_at(&self.words, (self.segments + page) * 4))
    }

    pub(super) fn set_bat_seal(&mut self, page: usize, seal: Seal) -> Result {
        self.set(self.segments + page, seal.0)
    }

    fn set(&mut self, word: usize, value: u32) -> Result {
        let changed = self.changed.get_mut(word / WORDS_PER_PAGE);
        *changed.ok_or(Error::Internal)? = true;
        put(&mut self.words, word * 4, &value.to_le_bytes())
    }

    /// Writes the changed pages to their other homes.
    pub(super) fn save(&mut self, pages: &mut Pages<P>) -> Result {
        for mirror in 0..2 {
            let each = self.words.chunks(PAGE).zip(self.changed.iter()).enumerate();
            for (page, (bytes, _)) in each.filter(|(_, (_, &changed))| changed) {
                let mut seal = Seal(u32_at(&self.seals, page * 4));
                if mirror == 0 {
                    seal = seal.next::<P>(bytes);
                    put(&mut self.seals, page * 4, &seal.0.to_le_bytes())?;
                }
                pages.write(mirror, Area::Ledger, page, seal, bytes)?;
            }
        }
        self.changed.fill(false);
        Ok(())
    }
}
