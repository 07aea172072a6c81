// SPDX-License-Identifier: GPL-2.0

//! What a device can tell about itself from memory.

use super::super::{fill::Fill, platform::Platform, store};
use super::{Device, Request};

/// What the device has done since it was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// What its users read.
    pub read_bytes: u64,
    /// What its users wrote.
    pub written_bytes: u64,
    /// Visits to a ublock that was in the ucache.
    pub ucache_hits: u64,
    /// Visits that needed its contents from further down.
    pub ucache_misses: u64,
    /// Those that the ccache served.
    pub ccache_hits: u64,
    /// Those that the disk served, on demand or ahead of it.
    pub ccache_misses: u64,
    /// Ublocks that were packed and found to be zeros.
    pub zero_blocks: u64,
    /// Ublocks that were packed and left as they were.
    pub raw_blocks: u64,
    /// Ublocks that were packed and shrank.
    pub compressed_blocks: u64,
    /// Ublocks that could not be read.
    pub read_errors: u64,
}

/// A device's sizes, and how full it is.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// A failure has stopped all writing.
    pub read_only: bool,
    /// Data that does not compress would not fit.
    pub overcommitted: bool,
    /// The unit of compression.
    pub ublock_bytes: u64,
    /// The size that its users see.
    pub logical_bytes: u64,
    /// The room for cblocks on the disk.
    pub capacity_bytes: u64,
    /// What is stored, before compression.
    pub data_bytes: u64,
    /// What is stored, after compression.
    pub used_bytes: u64,
    /// What is only in memory.
    pub dirty_bytes: u64,
    /// What the ccache holds.
    pub ccache_used_bytes: u64,
}

impl Usage {
    /// How near it is to refusing writes.
    pub fn fill(&self) -> Fill {
        match self.overcommitted {
            true => Fill::of(
                self.used_bytes,
                self.capacity_bytes,
                self.ublock_bytes as u32,
            ),
            false => Fill::Low,
        }
    }
}

impl<P: Platform, R: Request> Device<P, R> {
    /// What it has done.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// What its store has done.
    pub fn store_counters(&self) -> store::Counters {
        self.store.counters()
    }

    /// Its identity.
    pub fn uuid(&self) -> [u8; 16] {
        self.store.superblock().uuid
    }

    /// How full it is.
    pub fn usage(&self) -> Usage {
        let Self {
            geometry,
            store,
            ccache,
            ..
        } = self;
        let ublock_bytes = geometry.ublock_bytes() as u64;
        Usage {
            read_only: store.is_read_only(),
            overcommitted: geometry.is_overcommitted(),
            ublock_bytes,
            logical_bytes: geometry.logical_bytes(),
            capacity_bytes: geometry.capacity_bytes(),
            data_bytes: store.stored_blocks() * ublock_bytes,
            used_bytes: store.live_bytes(),
            dirty_bytes: self.dirty_ublocks as u64 * ublock_bytes + ccache.dirty_bytes as u64,
            ccache_used_bytes: ccache.tlsf.used_bytes() as u64,
        }
    }
}
