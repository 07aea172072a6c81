// SPDX-License-Identifier: GPL-2.0

//! Reads many cblocks at once, merging those that are near each other.

use super::super::ccache::Ccache;
use super::super::geometry::{Geometry, PAGE};
use super::super::platform::{Direction, Extent, Platform, Transfer};
use super::super::slices::span;
use super::super::store::{covering, Place, Store};
use super::super::{Error, Result};
use crate::engine::common::memory::Table;

#[derive(Clone, Copy, Default)]
pub(super) struct Wanted {
    pub(super) block: u64,
    pub(super) place: Place,
    /// Its offset in the buffer.
    at: usize,
}

pub(super) struct Fetch<P: Platform> {
    pub(super) buffer: P::Transfer,
    extents: Table<Extent>,
    extent_count: usize,
    filled: usize,
    wanted: Table<Wanted>,
    wanted_count: usize,
}

impl<P: Platform> Fetch<P> {
    pub(super) fn new(platform: &P, geometry: &Geometry, blocks: usize) -> Result<Self> {
        Ok(Self {
            buffer: platform.transfer(blocks * (geometry.ublock_bytes() + 2 * PAGE))?,
            extents: P::BUDGET.table(blocks, || Ok(Extent::default()))?,
            extent_count: 0,
            filled: 0,
            wanted: P::BUDGET.table(blocks, || Ok(Wanted::default()))?,
            wanted_count: 0,
        })
    }

    pub(super) fn clear(&mut self) {
        (self.extent_count, self.filled, self.wanted_count) = (0, 0, 0);
    }

    pub(super) fn wanted(&self) -> &[Wanted] {
        self.wanted.get(..self.wanted_count).unwrap_or_default()
    }

    pub(super) fn bytes(&self) -> usize {
        self.filled
    }

    pub(super) fn wants(&self, block: u64) -> bool {
        self.wanted().iter().any(|it| it.block == block)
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

    /// Waits for the read, and offers its cblocks to the ccache. They are verified when used.
    pub(super) fn collect(&mut self, ccache: &mut Ccache, store: &mut Store<P>) -> Result {
        let read = self.buffer.wait();
        let count = core::mem::take(&mut self.wanted_count);
        self.clear();
        for &Wanted { block, place, at } in self.wanted.iter().take(count).filter(|_| read.is_ok())
        {
            // The block may have been written, discarded or moved since the read began.
            if ccache.lru.find(block).is_none() && store.lookup(block) == Ok(Some(place)) {
                let cblock = span(&self.buffer, at, place.label.len as usize)?;
                ccache.offer(block, place.label, cblock)?;
                if let Some(slot) = ccache.lru.find(block) {
                    ccache.lru.value_mut(slot)?.prefetched = true;
                }
            }
        }
        Ok(())
    }
}
