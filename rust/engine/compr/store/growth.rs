// SPDX-License-Identifier: GPL-2.0

//! Chooses where the tables of a larger device go, and moves the store's memory over to them.

use super::super::budget::Budget;
use super::super::geometry::{Geometry, Shape};
use super::super::platform::Platform;
use super::super::{Error, Result};
use super::segments::Segments;
use super::table::Tables;
use super::Store;
use core::ops::Range;

/// The memory of a grown store, or of the one that it replaced.
pub(in super::super) struct Growth {
    geometry: Geometry,
    tables: Tables,
    segments: Segments,
}

impl Growth {
    #[inline(never)]
    pub(in super::super) fn new(
        budget: Budget,
        geometry: Geometry,
        cache_bytes: usize,
    ) -> Result<Self> {
        Ok(Self {
            tables: Tables::new(budget, &geometry, cache_bytes)?,
            segments: Segments::new(budget, &geometry)?,
            geometry,
        })
    }
}

impl<P: Platform> Store<P> {
    /// The geometry with this shape whose two runs of segments hold the least data.
    pub(in super::super) fn place_growth(&self, shape: Shape) -> Result<Geometry> {
        let unplaced = self.geometry().grown(shape, [0; 2])?;
        let (len, end) = (unplaced.run_len(), unplaced.segments());
        let tail = unplaced.tail_segments();
        let cheapest = |avoided: Range<u32>, latest: bool| {
            let cost = |it: u32| {
                let cost = self
                    .segments
                    .cost_to_retire(it, &self.table.tables.live, self.log.head);
                cost.filter(|_| !tail.contains(&it) && !avoided.contains(&it))
            };
            let (mut best, mut start, mut sum) = (None, 0, 0);
            for last in 0..end {
                let Some(added) = cost(last) else {
                    (start, sum) = (last + 1, 0);
                    continue;
                };
                sum += added;
                if last + 1 - start == len {
                    if best.is_none_or(|(least, _)| sum < least + u64::from(latest)) {
                        best = Some((sum, start));
                    }
                    (sum, start) = (sum - cost(start).unwrap_or(0), start + 1);
                }
            }
            best.map(|(_, start)| start).ok_or(Error::Invalid(
                "the disk has no room for the larger tables: enlarge it, or choose a smaller size",
            ))
        };
        // The mirrors lie as far apart as their cost allows.
        let first = cheapest(0..0, false)?;
        let grown = self
            .geometry()
            .grown(shape, [first, cheapest(first..first + len, true)?])?;
        self.table.layout.check(&grown).map(|()| grown)
    }

    /// The log is blocked, a checkpoint has just ended, and the runs are retired. `growth` is left
    /// with the old memory, to be freed without the lock.
    pub(in super::super) fn grow(&mut self, growth: &mut Growth) -> Result {
        self.table.grow(growth.geometry, &mut growth.tables)?;
        self.superblock.geometry = growth.geometry;
        growth.segments.copy_from(&self.segments);
        core::mem::swap(&mut growth.segments, &mut self.segments);
        self.segments
            .take_metadata(self.table.layout.metadata(&growth.geometry));
        Ok(())
    }
}
