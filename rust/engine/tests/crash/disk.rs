// SPDX-License-Identifier: GPL-2.0

//! A model disk with a volatile cache and bad sectors.

use std::collections::BTreeSet;
use std::rc::Rc;

pub const SECTOR: usize = 512;
pub const DISK_BYTES: u64 = 32 << 20;
const PAGE: usize = 4096;

/// `None` is zeroes.
type Page = Option<Rc<[u8; PAGE]>>;

#[derive(Clone)]
pub struct Disk {
    platter: Vec<Page>,
    /// What reads see: the platter under the cache.
    view: Vec<Page>,
    /// Each unflushed write to a page: its number, the bytes written, and the page after it.
    cache: Vec<(usize, std::ops::Range<usize>, Page)>,
    /// Pages that cannot be read until they are written.
    pub bad: BTreeSet<usize>,
    last_written: usize,
    pub ready_ms: u64,
    pub dead: bool,
    pub seized: bool,
    pub woken_by_others: bool,
}

/// Each page of a range, with the range's bytes in that page and their distance from its start.
fn pages(offset: u64, len: usize) -> impl Iterator<Item = (usize, std::ops::Range<usize>, usize)> {
    let (start, end) = (offset as usize, offset as usize + len);
    assert!(start % SECTOR == 0 && end % SECTOR == 0);
    (start / PAGE..end.div_ceil(PAGE)).map(move |page| {
        let (from, to) = (start.max(page * PAGE), end.min((page + 1) * PAGE));
        (page, from - page * PAGE..to - page * PAGE, from - start)
    })
}

fn overlay(page: &mut Page, at: usize, data: &[u8]) {
    let zeroes = data == &[0; PAGE][..data.len()];
    if zeroes && (page.is_none() || data.len() == PAGE) {
        *page = None;
    } else {
        Rc::make_mut(page.get_or_insert_with(|| Rc::new([0; PAGE])))[at..at + data.len()]
            .copy_from_slice(data);
    }
}

impl Disk {
    pub fn blank() -> Self {
        let pages = vec![None; DISK_BYTES as usize / PAGE];
        Self {
            view: pages.clone(),
            platter: pages,
            cache: Vec::new(),
            bad: BTreeSet::new(),
            last_written: 0,
            ready_ms: 0,
            dead: false,
            seized: false,
            woken_by_others: false,
        }
    }

    pub fn can_read(&self, offset: u64, len: usize) -> bool {
        let pages = offset as usize / PAGE..(offset as usize + len).div_ceil(PAGE);
        self.bad.range(pages).next().is_none()
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) -> bool {
        into.fill(0);
        for (page, bytes, at) in pages(offset, into.len()) {
            if let Some(page) = &self.view[page] {
                into[at..at + bytes.len()].copy_from_slice(&page[bytes]);
            }
        }
        self.can_read(offset, into.len())
    }

    pub fn write(&mut self, offset: u64, from: &[u8]) {
        for (page, bytes, at) in pages(offset, from.len()) {
            let was_zero = self.view[page].is_none();
            overlay(
                &mut self.view[page],
                bytes.start,
                &from[at..at + bytes.len()],
            );
            if !was_zero || self.view[page].is_some() {
                self.cache.push((page, bytes, self.view[page].clone()));
                self.last_written = page;
            }
        }
        let written = offset as usize / PAGE..(offset as usize + from.len()).div_ceil(PAGE);
        self.bad.retain(|page| !written.contains(page));
    }

    pub fn flush(&mut self) {
        for (page, ..) in self.cache.drain(..) {
            self.platter[page] = self.view[page].clone();
        }
    }

    /// Keeps a random subset of the unflushed sectors.
    pub fn lose_power(&mut self) {
        let share = [0.0, 0.5, 0.98, 1.0][fastrand::usize(..4)];
        for (page, bytes, data) in &self.cache {
            let data = data.as_deref().unwrap_or(&[0; PAGE]);
            for at in bytes
                .clone()
                .step_by(SECTOR)
                .filter(|_| fastrand::f64() < share)
            {
                overlay(&mut self.platter[*page], at, &data[at..at + SECTOR]);
            }
        }
        for (page, ..) in self.cache.drain(..) {
            self.view[page] = self.platter[page].clone();
        }
        (self.ready_ms, self.woken_by_others) = (0, false);
    }

    /// Spoils a page that holds something.
    pub fn decay(&mut self) {
        let from = [
            self.last_written.saturating_sub(fastrand::usize(..8)),
            fastrand::usize(..self.view.len()),
        ];
        let page =
            (from[fastrand::usize(..2)]..self.view.len()).find(|&page| self.view[page].is_some());
        self.bad.extend(page);
    }
}
