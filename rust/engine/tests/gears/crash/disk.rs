// SPDX-License-Identifier: GPL-2.0

//! A sparse model disk with a volatile cache and bad sectors.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

pub const SECTOR: usize = 512;
pub const PAGE: usize = 4096;

/// `None` is zeroes.
type Page = Option<Rc<[u8; PAGE]>>;
type Pages = BTreeMap<usize, Rc<[u8; PAGE]>>;

#[derive(Clone, Default)]
pub struct Disk {
    pub size_bytes: u64,
    platter: Pages,
    /// What reads see: the platter under the cache.
    view: Pages,
    /// Each unflushed write to a page: its number, the bytes written, and the page after it.
    cache: Vec<(usize, Range<usize>, Page)>,
    /// Pages that cannot be read until they are written.
    pub unreadable: BTreeSet<usize>,
    /// How many reads they have failed.
    pub failed_reads: Cell<u32>,
    /// Pages that refuse writes, and keep what they have.
    pub unwritable: BTreeSet<usize>,
    last_written: usize,
    pub ready_ms: u64,
    pub dead: bool,
    pub seized: bool,
    pub woken_by_others: bool,
    /// It lost power for a moment, and refuses I/O until it is started.
    pub stopped_by_others: bool,
    /// Its next flush fails, and drops the cache.
    pub drops_cache: bool,
    /// Every flush fails, and leaves the cache as it is.
    pub refuses_flush: bool,
}

/// Each page of a range, with the range's bytes in that page and their distance from its start.
fn pages(offset: u64, len: usize) -> impl Iterator<Item = (usize, Range<usize>, usize)> {
    let (start, end) = (offset as usize, offset as usize + len);
    assert!(start % SECTOR == 0 && end % SECTOR == 0);
    page_numbers(offset, len).map(move |page| {
        let (from, to) = (start.max(page * PAGE), end.min((page + 1) * PAGE));
        (page, from - page * PAGE..to - page * PAGE, from - start)
    })
}

fn page_numbers(offset: u64, len: usize) -> Range<usize> {
    let first = offset as usize / PAGE;
    first..if len == 0 {
        first
    } else {
        (offset as usize + len).div_ceil(PAGE)
    }
}

/// Tells whether anything may have changed.
fn overlay(pages: &mut Pages, page: usize, at: usize, data: &[u8]) -> bool {
    let zeroes = data == &[0; PAGE][..data.len()];
    if zeroes && (data.len() == PAGE || !pages.contains_key(&page)) {
        return pages.remove(&page).is_some();
    }
    let page = pages.entry(page).or_insert_with(|| Rc::new([0; PAGE]));
    Rc::make_mut(page)[at..at + data.len()].copy_from_slice(data);
    true
}

fn copy_page(from: &Pages, to: &mut Pages, page: usize) {
    match from.get(&page) {
        Some(data) => to.insert(page, data.clone()),
        None => to.remove(&page),
    };
}

impl Disk {
    pub fn blank(size_bytes: u64) -> Self {
        Self {
            size_bytes,
            ..Self::default()
        }
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) -> bool {
        assert!(offset + into.len() as u64 <= self.size_bytes);
        into.fill(0);
        let numbers = page_numbers(offset, into.len());
        let (start, end) = (offset as usize, offset as usize + into.len());
        for (page, data) in self.view.range(numbers.clone()) {
            let (from, to) = (start.max(page * PAGE), end.min((page + 1) * PAGE));
            into[from - start..to - start].copy_from_slice(&data[from % PAGE..][..to - from]);
        }
        let is_bad = self.unreadable.range(numbers).next().is_some();
        self.failed_reads
            .set(self.failed_reads.get() + u32::from(is_bad));
        !is_bad
    }

    pub fn can_write(&self, offset: u64, len: usize) -> bool {
        let numbers = page_numbers(offset, len);
        self.unwritable.range(numbers).next().is_none()
    }

    /// The pages that take the write are written even if another refuses.
    pub fn write(&mut self, offset: u64, from: &[u8]) -> bool {
        assert!(offset + from.len() as u64 <= self.size_bytes);
        for (page, bytes, at) in pages(offset, from.len()) {
            if self.unwritable.contains(&page) {
                continue;
            }
            let data = &from[at..at + bytes.len()];
            if overlay(&mut self.view, page, bytes.start, data) {
                self.cache
                    .push((page, bytes, self.view.get(&page).cloned()));
                self.last_written = page;
            }
            self.unreadable.remove(&page);
        }
        self.can_write(offset, from.len())
    }

    /// Takes the pages that a range touches to the platter.
    pub fn write_back(&mut self, offset: u64, len: usize) {
        let numbers = page_numbers(offset, len);
        self.cache.retain(|(page, ..)| !numbers.contains(page));
        numbers.for_each(|page| copy_page(&self.view, &mut self.platter, page));
    }

    pub fn flush(&mut self) -> bool {
        if std::mem::take(&mut self.drops_cache) {
            self.drop_cache(0.0);
            return false;
        }
        if self.refuses_flush {
            return false;
        }
        for (page, ..) in self.cache.drain(..) {
            copy_page(&self.view, &mut self.platter, page);
        }
        true
    }

    /// Keeps this share of the unflushed sectors, chosen at random.
    pub fn drop_cache(&mut self, share: f64) {
        for (page, bytes, data) in &self.cache {
            let data = data.as_deref().unwrap_or(&[0; PAGE]);
            let sectors = bytes.clone().step_by(SECTOR);
            for at in sectors.filter(|_| fastrand::f64() < share) {
                overlay(&mut self.platter, *page, at, &data[at..at + SECTOR]);
            }
        }
        for (page, ..) in self.cache.drain(..) {
            copy_page(&self.platter, &mut self.view, page);
        }
    }

    pub fn lose_power(&mut self) {
        self.drop_cache([0.0, 0.5, 0.98, 1.0][fastrand::usize(..4)]);
        (self.ready_ms, self.woken_by_others, self.stopped_by_others) = (0, false, false);
    }

    /// A page that holds something, and often one that was just written.
    pub fn used_page(&self) -> Option<usize> {
        let from = [
            self.last_written.saturating_sub(fastrand::usize(..8)),
            fastrand::usize(..self.size_bytes as usize / PAGE),
        ];
        let mut later = self.view.range(from[fastrand::usize(..2)]..);
        later.next().map(|(page, _)| *page)
    }

    pub fn has_cached_writes(&self) -> bool {
        !self.cache.is_empty()
    }

    pub fn is_faulty(&self) -> bool {
        let has_bad_sectors = !self.unreadable.is_empty() || !self.unwritable.is_empty();
        self.dead || self.seized || self.refuses_flush || self.stopped_by_others || has_bad_sectors
    }

    /// As after it was unplugged, and its bad sectors were remapped.
    pub fn repair(&mut self) {
        self.lose_power();
        (self.dead, self.seized, self.refuses_flush) = (false, false, false);
        self.unreadable.clear();
        self.unwritable.clear();
    }
}
