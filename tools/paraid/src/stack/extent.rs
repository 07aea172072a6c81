// SPDX-License-Identifier: GPL-2.0

//! Maps the bytes of one layer to those of the next.

use std::ops::Range;

/// `len` bytes from `start` lie at `target` one layer down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub len: u64,
    pub target: u64,
}

/// The parts of sorted extents that lie within `bytes`.
pub(super) fn clip(extents: &[Extent], bytes: Range<u64>) -> impl Iterator<Item = Extent> + '_ {
    let first = extents.partition_point(|extent| extent.start + extent.len <= bytes.start);
    extents[first..].iter().map_while(move |extent| {
        let start = extent.start.max(bytes.start);
        let end = (extent.start + extent.len).min(bytes.end);
        (start < end).then(|| Extent {
            start,
            len: end - start,
            target: extent.target + (start - extent.start),
        })
    })
}
