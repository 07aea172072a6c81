// SPDX-License-Identifier: GPL-2.0

//! What the engine needs from the kernel, from pdadm or from a simulator.

use super::algorithm::Algorithm;
use super::budget::Budget;
use super::fill::Fill;
use crate::engine::common::io::Disks;
use core::fmt;

/// The most workers that a device uses.
pub const MAX_WORKERS: usize = 16;

/// One of the threads that run a device's tasks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Thread {
    /// Whoever opens the device, or carries out a control request.
    Control,
    /// It writes the log, flushes, cleans and writes checkpoints.
    Store,
    /// It serves requests that have to wait, reads ahead and packs.
    Worker(usize),
}

impl Thread {
    /// A number from 0, without gaps.
    pub fn index(self) -> usize {
        match self {
            Self::Control => 0,
            Self::Store => 1,
            Self::Worker(worker) => 2 + worker,
        }
    }

    /// The inverse of `index`.
    pub fn at(index: usize) -> Self {
        match index {
            0 => Self::Control,
            1 => Self::Store,
            _ => Self::Worker(index - 2),
        }
    }
}

/// One thread's compressors. Each call gives the length of its output.
pub trait Codecs {
    /// `None` if the result does not fit.
    fn compress(&mut self, algorithm: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize>;
    /// `None` if `from` is malformed, or the result does not fit.
    fn decompress(&mut self, algorithm: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize>;

    /// As `decompress`, but it may stop once it has `wanted` bytes.
    fn decompress_start(
        &mut self,
        algorithm: Algorithm,
        from: &[u8],
        into: &mut [u8],
        _wanted: usize,
    ) -> Option<usize> {
        self.decompress(algorithm, from, into)
    }
}

/// A device's disk, which is slot 0, and its surroundings. The buffers of [`Disks::transfer`] wake
/// the control thread.
pub trait Platform: Disks {
    /// The scratch memory of one call to a codec.
    type Codecs: Codecs;

    /// What memory the device may take.
    const BUDGET: Budget = Budget::UNLIMITED;

    /// Calls `start`, whose transfers may then go to the disk together.
    fn plugged<T>(start: impl FnOnce() -> T) -> T {
        start()
    }
    /// The standard CRC32C.
    fn crc32c(bytes: &[u8]) -> u32;
    /// XXH64, with a seed of 0.
    fn xxh64(bytes: &[u8]) -> u64;
    /// How much memory the machine has to spare, if a cache should grow with that.
    fn spare_bytes(&self) -> u64 {
        0
    }
    /// The size of the disk, which may grow.
    fn size_bytes(&self) -> u64;
    /// Whether the disk takes discards.
    fn takes_discards(&self) -> bool;
    /// How many workers there are, from 1 to [`MAX_WORKERS`].
    fn workers(&self) -> usize;
    /// Allocates codecs, unless memory is short.
    fn codecs(&self) -> Option<Self::Codecs>;
    /// Allocates a buffer, the end of whose I/O wakes this thread.
    fn transfer_for(&self, thread: Thread, len: usize) -> Option<Self::Transfer>;
    /// Has a thread poll its future again. It may be called with the state locked.
    fn wake(&self, thread: Thread);
    /// Blocks the control thread until it is woken.
    fn wait(&self);
    /// Has the store's thread woken at this time, or at none.
    fn set_timer(&self, at_ms: Option<u64>);
    /// A number that nobody can predict.
    fn random(&self) -> u64;
    /// A monotonic clock.
    fn now_ms(&self) -> u64;
    /// Tells the administrator.
    fn log(&self, message: fmt::Arguments<'_>);
    /// Tells user space that the device has filled or emptied to this step.
    fn announce(&self, fill: Fill);
}
