// SPDX-License-Identifier: GPL-2.0

//! What the upkeep task can be given to do, and the buffers in which it does that.

use super::super::geometry::{Geometry, PAGE};
use super::super::platform::{Platform, Thread};
use super::super::store::{pages::Batch, Checkpoint};
use super::super::{io, Result};

/// The most leaves in a batch: of a small table, and of a large one.
pub(super) const FEW_LEAVES: usize = 16;
const MANY_LEAVES: usize = 128;
const LARGE_TABLE_LEAVES: u32 = 4096;
/// The largest root fits in this.
const MIN_OUTPUT_BYTES: usize = 256 << 10;

pub(super) struct Buffers<P: Platform> {
    pub(super) input: Batch<P>,
    pub(super) output: Batch<P>,
    /// For reads of single cblocks and pages.
    pub(super) cblock: P::Transfer,
}

impl<P: Platform> Buffers<P> {
    #[inline(never)]
    pub(super) fn new(platform: &P, geometry: &Geometry) -> Result<Self> {
        let leaves = if geometry.leaves() < LARGE_TABLE_LEAVES {
            FEW_LEAVES
        } else {
            MANY_LEAVES
        };
        let (pages, bytes) = (2 * leaves, leaves * geometry.max_leaf_bytes());
        Ok(Self {
            input: Batch::new(platform, Thread::Store, pages, bytes)?,
            output: Batch::new(platform, Thread::Store, pages, bytes.max(MIN_OUTPUT_BYTES))?,
            cblock: io::buffer(platform, Thread::Store, geometry.ublock_bytes() + PAGE)?,
        })
    }
}

/// One piece of work.
#[derive(Clone, Copy)]
pub(super) enum Chore {
    Checkpoint(Checkpoint),
    /// A checkpoint that should free a segment.
    Release,
    Evacuate(u32, Unreadable),
    Sweep(u32),
    /// Spares this many free segments.
    Discard(u32),
}

/// What becomes of a live cblock that the disk will not read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unreadable {
    Stays,
    IsGivenUp,
}
