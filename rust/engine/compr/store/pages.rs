// SPDX-License-Identifier: GPL-2.0

//! Reads and writes the pages of the tables.
//!
//! A page has two homes in each mirror. A checkpoint writes the home that the last one did not,
//! so the last checkpoint stays whole until the root moves on.

use super::super::geometry::{Area, Geometry, PAGE};
use super::super::io::{self, Extent};
use super::super::platform::{Platform, Thread};
use super::super::slices::{is_zero, span, span_mut};
use super::super::{Error, Result};
use crate::engine::common::io::Action;
use crate::engine::common::memory::Table;
use core::iter::once;

/// The bits of a list's pointer that count its pages.
const PAGES_MASK: u32 = 0b11100;

/// Leads to a page: its home and most of its checksum, or 0 if it is all zeros.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in super::super) struct Pointer(pub(super) u32);

impl Pointer {
    pub(super) const BLANK: Self = Self(0);

    fn new<P: Platform>(area: Area, bytes: &[u8], home: u32) -> Self {
        let sum = P::crc32c(bytes) & !1 | 2 | home;
        Self(match area {
            Area::Patches => sum & !PAGES_MASK | ((bytes.len() / PAGE) as u32) << 2,
            _ => sum,
        })
    }

    pub(super) fn home(self) -> u32 {
        self.0 & 1
    }

    /// The pointer to the page that replaces this one.
    pub(in super::super) fn next<P: Platform>(self, area: Area, bytes: &[u8]) -> Self {
        match is_zero(bytes) {
            true => Self::BLANK,
            false => Self::new::<P>(area, bytes, self.home() ^ 1),
        }
    }

    /// A blank page is still a page, but a blank list is nothing.
    pub(super) fn len(self, area: Area, geometry: &Geometry) -> usize {
        match area {
            Area::Patches => {
                (((self.0 & PAGES_MASK) >> 2) as usize * PAGE).min(geometry.max_leaf_bytes() - PAGE)
            }
            _ => PAGE,
        }
    }
}

/// A page, or a list of patches, on the disk and in a buffer.
#[derive(Clone, Copy)]
pub(in super::super) struct Page {
    pub(in super::super) area: Area,
    pub(in super::super) number: u32,
    pub(in super::super) pointer: Pointer,
    /// The offset of its home in each mirror.
    pub(super) homes: [u64; 2],
    pub(in super::super) at: usize,
    pub(in super::super) len: usize,
    /// The buffer has it already.
    pub(super) is_held: bool,
    /// How the last read of it went.
    pub(in super::super) outcome: Result,
}

impl Page {
    pub(super) fn is_stored(&self) -> bool {
        self.pointer != Pointer::BLANK
    }

    fn extent(&self, mirror: usize) -> Extent {
        Extent {
            offset: self.homes.get(mirror).copied().unwrap_or_default(),
            len: self.len,
        }
    }

    fn verify<P: Platform>(&self, buffer: &[u8]) -> Result {
        let found = Pointer::new::<P>(
            self.area,
            span(buffer, self.at, self.len)?,
            self.pointer.home(),
        );
        (found == self.pointer).then_some(()).ok_or(Error::Damaged)
    }

    pub(super) async fn read_mirror<P: Platform>(
        &self,
        platform: &P,
        buffer: &mut P::Transfer,
        mirror: usize,
    ) -> Result {
        let command = self.extent(mirror).command(Action::Read, self.at);
        io::run(platform, buffer, once(command)).await?;
        self.verify::<P>(buffer)
    }

    /// Gives `Damaged` only if both copies were read, since a failed read may yet succeed.
    async fn read_second<P: Platform>(
        &self,
        platform: &P,
        buffer: &mut P::Transfer,
        first: Error,
    ) -> Result {
        let second = self.read_mirror(platform, buffer, 1).await;
        second.map_err(|second| if second == first { first } else { Error::Io })
    }

    /// Tries each mirror.
    pub(in super::super) async fn read<P: Platform>(
        &self,
        platform: &P,
        buffer: &mut P::Transfer,
    ) -> Result {
        match self.read_mirror(platform, buffer, 0).await {
            Ok(()) => Ok(()),
            Err(first) => self.read_second(platform, buffer, first).await,
        }
    }
}

/// Pages that are read or written together. They lie end to end in the buffer.
pub(in super::super) struct Batch<P: Platform> {
    pub(in super::super) buffer: P::Transfer,
    pages: Table<Option<Page>>,
    count: usize,
}

impl<P: Platform> Batch<P> {
    pub(in super::super) fn new(
        platform: &P,
        thread: Thread,
        pages: usize,
        bytes: usize,
    ) -> Result<Self> {
        Ok(Self {
            buffer: io::buffer(platform, thread, bytes)?,
            pages: P::BUDGET.table(pages, || Ok(None))?,
            count: 0,
        })
    }

    pub(in super::super) fn clear(&mut self) {
        self.count = 0;
    }

    pub(in super::super) fn pages(&self) -> impl Iterator<Item = Page> + '_ {
        self.pages.iter().take(self.count).flatten().copied()
    }

    pub(in super::super) fn page(&self, index: usize) -> Option<Page> {
        self.pages
            .get(index)
            .copied()
            .flatten()
            .filter(|_| index < self.count)
    }

    /// How many more pages it takes.
    pub(in super::super) fn room(&self) -> usize {
        self.pages.len() - self.count
    }

    /// Where the next page will lie.
    pub(in super::super) fn end(&self) -> usize {
        let last = self.count.checked_sub(1).and_then(|last| self.page(last));
        last.map_or(0, |page| page.at + page.len)
    }

    pub(in super::super) fn push(&mut self, page: Page) -> Result {
        let at = self.end();
        *self.pages.get_mut(self.count).ok_or(Error::Internal)? = Some(Page { at, ..page });
        self.count += 1;
        Ok(())
    }

    /// The two pages of the leaf that was added at this index, and their bytes.
    pub(in super::super) fn leaf(&self, index: usize) -> Option<([Page; 2], &[u8])> {
        let (bat, list) = (self.page(2 * index)?, self.page(2 * index + 1)?);
        Some(([bat, list], self.buffer.get(bat.at..list.at + list.len)?))
    }

    /// Reads every page, from whichever mirror has it, and notes each one's outcome.
    pub(in super::super) async fn read(&mut self, platform: &P) {
        let Self {
            buffer,
            pages,
            count,
        } = self;
        let stored = || {
            pages
                .iter()
                .take(*count)
                .flatten()
                .filter(|it| it.is_stored() && !it.is_held)
        };
        let alone = stored().count() == 1;
        let commands = stored().map(|page| page.extent(0).command(Action::Read, page.at));
        let together = io::run(platform, buffer, commands).await;
        for page in pages.iter_mut().take(*count).flatten() {
            page.outcome = match together {
                _ if page.is_held => Ok(()),
                _ if !page.is_stored() => span_mut(buffer, page.at, page.len).map(|it| it.fill(0)),
                // Any of them may have been the one that failed.
                Err(_) if !alone => page.read(platform, buffer).await,
                _ => match together.and_then(|()| page.verify::<P>(buffer)) {
                    Ok(()) => Ok(()),
                    Err(first) => page.read_second(platform, buffer, first).await,
                },
            };
        }
    }

    /// Writes to both mirrors the pages for which `is_new` is true.
    pub(in super::super) async fn write(
        &mut self,
        platform: &P,
        is_new: impl Fn(usize, &Page) -> bool,
    ) -> Result {
        let (pages, count) = (&self.pages, self.count);
        let commands = (0..2 * count).filter_map(|at| {
            let (mirror, index) = if at < count { (0, at) } else { (1, at - count) };
            let page = pages
                .get(index)?
                .filter(|page| page.is_stored() && is_new(index, page))?;
            Some(page.extent(mirror).command(Action::Write, page.at))
        });
        io::run(platform, &mut self.buffer, commands).await
    }
}
