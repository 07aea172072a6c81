// SPDX-License-Identifier: GPL-2.0

//! What a device can tell about itself from memory.

use super::super::platform::Platform;
use super::{Device, Request};
use core::fmt;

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

/// Prints a device's state as `KEY=VALUE` words.
pub struct Status<'a, P: Platform, R: Request>(pub &'a Device<P, R>);

impl<P: Platform, R: Request> Device<P, R> {
    /// What it has done.
    pub fn counters(&self) -> Counters {
        self.counters
    }
}

impl<P: Platform, R: Request> fmt::Display for Status<'_, P, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Device {
            geometry,
            counters,
            store,
            ccache,
            ..
        } = self.0;
        let ublock_bytes = geometry.ublock_bytes() as u64;
        let dirty_bytes = self.0.dirty_ublocks as u64 * ublock_bytes + ccache.dirty_bytes as u64;
        let uuid = u128::from_be_bytes(store.superblock().uuid);
        write!(f, "uuid={uuid:032x} {}", self.0.settings)?;
        [
            ("read_only", store.is_read_only().into()),
            ("overcommitted", geometry.is_overcommitted().into()),
            ("ublock_bytes", ublock_bytes),
            ("logical_bytes", geometry.logical_bytes()),
            ("capacity_bytes", geometry.capacity_bytes()),
            ("data_bytes", store.stored_blocks() * ublock_bytes),
            ("used_bytes", store.live_bytes()),
            ("dirty_bytes", dirty_bytes),
            ("ccache_used_bytes", ccache.tlsf.used_bytes() as u64),
            ("read_bytes", counters.read_bytes),
            ("written_bytes", counters.written_bytes),
            ("ucache_hits", counters.ucache_hits),
            ("ucache_misses", counters.ucache_misses),
            ("ccache_hits", counters.ccache_hits),
            ("ccache_misses", counters.ccache_misses),
            ("zero_blocks", counters.zero_blocks),
            ("raw_blocks", counters.raw_blocks),
            ("compressed_blocks", counters.compressed_blocks),
            ("read_errors", counters.read_errors),
            ("checkpoints", store.counters().checkpoints),
            ("cleaned_segments", store.counters().cleaned_segments),
            ("moved_bytes", store.counters().moved_bytes),
        ]
        .iter()
        .try_for_each(|(key, value)| write!(f, " {key}={value}"))
    }
}
