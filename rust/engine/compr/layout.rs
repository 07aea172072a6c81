// SPDX-License-Identifier: GPL-2.0

//! Every geometry that a device has had, since each still holds the leaves that it added.

use super::budget::Budget;
use super::geometry::{Area, Geometry};
use super::{Error, Result};
use crate::engine::common::memory::Table;
use core::ops::Range;

/// As many as a superblock can list.
pub(super) const MAX_GROWTHS: usize = 96;

/// There is always at least one geometry.
pub(super) struct Layout {
    geometries: Table<Geometry>,
    len: usize,
    pub(super) current: Geometry,
}

impl Layout {
    pub(super) fn new(budget: Budget, first: Geometry) -> Result<Self> {
        Ok(Self {
            geometries: budget.table(MAX_GROWTHS + 1, || Ok(first))?,
            len: 1,
            current: first,
        })
    }

    /// From the first.
    pub(super) fn all(&self) -> &[Geometry] {
        self.geometries.get(..self.len).unwrap_or_default()
    }

    /// Refuses a growth whose runs leave the disk, or overlap any metadata.
    pub(super) fn check(&self, grown: &Geometry) -> Result {
        if self.len > MAX_GROWTHS {
            return Err(Error::Invalid(
                "a device can grow 96 times: copy the data to a new one",
            ));
        }
        let meet =
            |one: &Range<u32>, other: &Range<u32>| one.start < other.end && other.start < one.end;
        let [first, second] = grown.runs();
        let is_clear = |run: &Range<u32>| {
            run.end <= grown.segments() && !self.metadata(grown).any(|it| meet(&it, run))
        };
        (is_clear(&first) && is_clear(&second) && !meet(&first, &second))
            .then_some(())
            .ok_or(Error::DamagedMetadata)
    }

    pub(super) fn push(&mut self, grown: Geometry) -> Result {
        self.check(&grown)?;
        *self.geometries.get_mut(self.len).ok_or(Error::Internal)? = grown;
        (self.len, self.current) = (self.len + 1, grown);
        Ok(())
    }

    /// The segments of `within` that hold the metadata of these geometries.
    pub(super) fn metadata(&self, within: &Geometry) -> impl Iterator<Item = Range<u32>> + '_ {
        let runs = self.all().iter().skip(1).flat_map(Geometry::runs);
        runs.chain([within.tail_segments()])
    }

    /// The offset of a home of a page, in each mirror.
    pub(super) fn homes(&self, area: Area, page: u32, home: u32) -> [u64; 2] {
        let mut newest_first = self.all().iter().rev();
        let placer = newest_first.find(|it| it.placed(area).0.contains(&page));
        [0, 1].map(|mirror| {
            placer
                .unwrap_or(&self.current)
                .page_offset(mirror, area, page, home)
        })
    }
}
