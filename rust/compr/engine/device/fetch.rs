// SPDX-License-Identifier: GPL-2.0

//! Reads many cblocks at once, merging those that are near each other.

use super::super::bytes::span;
use super::super::geometry::{Geometry, PAGE};
use super::super::platform::{Direction, Extent, Memory, Platform, Table, Transfer};
use super::super::store::{covering, Place};
use super::super::{Error, Result};

#[derive(Clone, Copy, Default)]
pub(super) struct Wanted {
    pub(super) block: u64,
    pub(super) place: Place,
    /// Its offset in the buffer.
    at: usize,
}

pub(super) struct Fetch<P: Platform> {
    pub(super) buffer: P::Transfer,
    extents: Table<P, Extent>,
    extent_count: usize,
    filled: usize,
    wanted: Table<P, Wanted>,
    wanted_count: usize,
}

impl<P: Platform> Fetch<P> {
    pub(super) fn new(platform: &P, geometry: &Geometry, blocks: usize) -> Result<Self> {
        Ok(Self {
            buffer: platform.transfer(blocks * (geometry.ublock_bytes() + 2 * PAGE))?,
            extents: P::Memory::table(blocks, || Ok(Extent::default()))?,
            extent_count: 0,
            filled: 0,
            wanted: P::Memory::table(blocks, || Ok(Wanted::default()))?,
            wanted_count: 0,
        })
    }

    pub(super) fn clear(&mut self) {
        (self.extent_count, self.filled, self.wanted_count) = (0, 0, 0);
    }

    pub(super) fn wanted(&self) -> &[Wanted] {
        self.wanted.get(..self.wanted_count).unwrap_or_default()
    }

    /// Adds a cblock, and gives the offset that it will have in the buffer.
    pub(super) fn add(&mut self, block: u64, place: Place) -> Result<usize> {
        let (extent, within) = covering(place);
        let last = self
            .extent_count
            .checked_sub(1)
            .and_then(|last| self.extents.get_mut(last));
        // Reading one page for nothing, such as the end of a frame, is cheaper than a request.
        let reaches = |last: &&mut Extent| {
            (last.offset..=last.offset + (last.len + PAGE) as u64).contains(&extent.offset)
        };
        let at = if let Some(last) = last.filter(reaches) {
            let (start, distance) = (
                self.filled - last.len,
                (extent.offset - last.offset) as usize,
            );
            last.len = last.len.max(distance + extent.len);
            self.filled = start + last.len;
            start + distance + within
        } else {
            *self
                .extents
                .get_mut(self.extent_count)
                .ok_or(Error::Internal)? = extent;
            self.extent_count += 1;
            self.filled += extent.len;
            self.filled - extent.len + within
        };
        let wanted = self.wanted.get_mut(self.wanted_count);
        *wanted.ok_or(Error::Internal)? = Wanted { block, place, at };
        self.wanted_count += 1;
        Ok(at)
    }

    pub(super) fn start(&mut self) {
        let extents = self.extents.get(..self.extent_count).unwrap_or_default();
        self.buffer.start(Direction::Read, extents);
    }

    pub(super) fn cblock(&self, wanted: &Wanted) -> Result<&[u8]> {
        span(&self.buffer, wanted.at, wanted.place.label.len as usize)
    }
}
