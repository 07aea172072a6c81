// SPDX-License-Identifier: GPL-2.0

//! What the engine needs from the kernel, or from a simulator.

use super::index::SpanMap;
use super::layout::{BLOCK, PIECE};
use super::Error;
use core::{fmt, ops::DerefMut, sync::atomic::AtomicU64};

/// The size of the one buffer through which a set does all of its own I/O.
pub const BUFFER_BYTES: usize = BLOCK + PIECE;

/// How a member's requests are routed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Straight to its own disk, marking the stale map.
    Direct,
    /// Through the engine.
    Held,
    /// Nowhere: every request fails.
    Failed,
}

/// A set's disks, by slot, and its surroundings. I/O blocks until it is done.
pub trait Platform {
    /// The journal's index.
    type Map: SpanMap;
    /// Memory fit for I/O.
    type Buffer: DerefMut<Target = [u8]>;

    /// The standard CRC32C.
    fn crc32c(bytes: &[u8]) -> u32;
    /// A disk's size; `None` if it is missing.
    fn size_bytes(&self, disk: usize) -> Option<u64>;
    /// Reads whole sectors.
    fn read(&self, disk: usize, offset: u64, into: &mut [u8]) -> Result<(), Error>;
    /// Writes whole sectors, perhaps only to the disk's cache.
    fn write(&self, disk: usize, offset: u64, from: &[u8]) -> Result<(), Error>;
    /// Makes completed writes durable.
    fn flush(&self, disk: usize) -> Result<(), Error>;
    /// Spins a disk down, if it can be.
    fn stop(&self, disk: usize);
    /// Begins a spin-up.
    fn start(&self, disk: usize);
    /// Whether a disk takes I/O.
    fn is_ready(&self, disk: usize) -> bool;
    /// The total time for which a disk has had I/O in flight.
    fn busy_ms(&self, disk: usize) -> u64;
    /// Reroutes a member. [`Route::Held`] returns once its direct requests have completed.
    fn route(&self, member: usize, route: Route);
    /// The words of a member's stale map.
    fn stale_words(&self, member: usize) -> &[AtomicU64];
    /// A monotonic clock.
    fn now_ms(&self) -> u64;
    /// Waits.
    fn sleep_ms(&self, ms: u32);
    /// Tells the administrator.
    fn log(&self, message: fmt::Arguments<'_>);
}
