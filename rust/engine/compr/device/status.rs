// SPDX-License-Identifier: GPL-2.0

//! What a device can tell about itself from memory.

use super::super::cblock::{Algorithm, Label};
use super::super::store::{self, Store};
use super::super::{fill::Fill, platform::Platform, settings::Settings};
use super::{Request, State};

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

impl Counters {
    pub(super) fn note_packed(&mut self, label: Label) {
        *match label.algorithm {
            _ if label.len == 0 => &mut self.zero_blocks,
            Algorithm::None => &mut self.raw_blocks,
            _ => &mut self.compressed_blocks,
        } += 1;
    }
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

impl<P: Platform, R: Request> State<P, R> {
    /// The store below the caches.
    pub fn store(&self) -> &Store<P> {
        &self.store
    }

    /// The settings in force.
    pub fn settings(&self) -> Settings {
        self.settings
    }

    /// What it has done.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// What its store has done.
    pub fn store_counters(&self) -> store::Counters {
        self.store.counters
    }

    /// How full it is.
    pub fn usage(&self) -> Usage {
        let (geometry, totals) = (self.store.geometry(), self.store.totals());
        let ublock_bytes = geometry.ublock_bytes() as u64;
        Usage {
            read_only: self.store.failure.is_some(),
            overcommitted: geometry.is_overcommitted(),
            ublock_bytes,
            logical_bytes: geometry.logical_bytes(),
            capacity_bytes: geometry.capacity_bytes(),
            data_bytes: totals.blocks * ublock_bytes
                + totals.patches * geometry.part_bytes() as u64,
            used_bytes: totals.bytes,
            dirty_bytes: self.ucache.dirty() as u64 * ublock_bytes + self.ccache.dirty_bytes as u64,
            ccache_used_bytes: self.ccache.tlsf.used_bytes() as u64,
        }
    }
}
