// SPDX-License-Identifier: GPL-2.0

//! Reads and writes the pages of the BAT and of the usage table.
//!
//! A page has two homes in each mirror. A checkpoint writes the home that the last one did not,
//! so the last checkpoint stays whole until the root moves on.

use super::super::geometry::{Area, Geometry, PAGE};
use super::super::platform::{Direction, Extent, Platform, Transfer};
use super::super::slices::{is_zero, span, span_mut};
use super::super::{Error, Result};
use crate::engine::common::memory::Table;

const BATCH_PAGES: usize = 64;

/// Leads to a page: its home and 30 bits of its checksum, or 0 if it is all zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Pointer(pub(super) u32);

impl Pointer {
    pub(super) const BLANK: Self = Self(0);

    fn new<P: Platform>(page: &[u8], home: u32) -> Self {
        Self(P::crc32c(page) & !1 | 2 | home)
    }

    fn home(self) -> u32 {
        self.0 & 1
    }

    /// The pointer to the page that replaces this one.
    pub(super) fn next<P: Platform>(self, page: &[u8]) -> Self {
        match is_zero(page) {
            true => Self::BLANK,
            false => Self::new::<P>(page, self.home() ^ 1),
        }
    }
}

pub(super) struct Pages<P: Platform> {
    geometry: Geometry,
    buffer: P::Transfer,
    extents: Table<Extent>,
    queued: usize,
}

impl<P: Platform> Pages<P> {
    pub(super) fn new(platform: &P, geometry: Geometry) -> Result<Self> {
        Ok(Self {
            geometry,
            buffer: platform.transfer(BATCH_PAGES * PAGE)?,
            extents: P::BUDGET.table(BATCH_PAGES, || Ok(Extent::default()))?,
            queued: 0,
        })
    }

    pub(super) fn read_mirror(
        &mut self,
        mirror: usize,
        area: Area,
        page: usize,
        pointer: Pointer,
    ) -> Result {
        let offset = self
            .geometry
            .page_offset(mirror, area, page, pointer.home());
        self.buffer.run(Direction::Read, offset, PAGE)?;
        let found = Pointer::new::<P>(span(&self.buffer, 0, PAGE)?, pointer.home());
        (found == pointer).then_some(()).ok_or(Error::Damaged)
    }

    /// Gives `Damaged` only if both copies were read, since a failed read may yet succeed.
    pub(super) fn read(&mut self, area: Area, page: usize, pointer: Pointer) -> Result<&[u8]> {
        if pointer == Pointer::BLANK {
            span_mut(&mut self.buffer, 0, PAGE)?.fill(0);
        } else if let Err(first) = self.read_mirror(0, area, page, pointer) {
            let second = self.read_mirror(1, area, page, pointer);
            second.map_err(|second| if second == first { first } else { Error::Io })?;
        }
        span(&self.buffer, 0, PAGE)
    }

    /// Starts with the page that `read` has just given.
    pub(super) fn last_read(&self) -> &[u8] {
        &self.buffer
    }

    pub(super) fn read_either_root(&mut self) -> Result {
        let mut read =
            |mirror| (self.buffer).run(Direction::Read, self.geometry.root_offset(mirror), PAGE);
        read(0).or_else(|_| read(1))
    }

    /// Writes a page by the time that `drain` returns. Nothing may be read until then.
    pub(super) fn write(
        &mut self,
        mirror: usize,
        area: Area,
        page: usize,
        pointer: Pointer,
        bytes: &[u8],
    ) -> Result {
        if pointer == Pointer::BLANK {
            return Ok(());
        }
        if self.queued == BATCH_PAGES {
            self.drain()?;
        }
        span_mut(&mut self.buffer, self.queued * PAGE, PAGE)?
            .copy_from_slice(span(bytes, 0, PAGE)?);
        *self.extents.get_mut(self.queued).ok_or(Error::Internal)? = Extent {
            offset: self
                .geometry
                .page_offset(mirror, area, page, pointer.home()),
            len: PAGE,
        };
        self.queued += 1;
        Ok(())
    }

    pub(super) fn drain(&mut self) -> Result {
        let queued = self.extents.get(..core::mem::take(&mut self.queued));
        (self.buffer).start(Direction::Write, queued.ok_or(Error::Internal)?);
        self.buffer.wait()
    }
}
