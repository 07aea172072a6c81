// SPDX-License-Identifier: GPL-2.0

//! What the engine needs from the kernel, from pdadm or from a simulator.

use super::algorithm::Algorithm;
use super::budget::Budget;
use super::Result;
use core::{fmt, ops::DerefMut};

/// Which way a transfer goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the disk.
    Read,
    /// To the disk, or only to its cache.
    Write,
}

/// A run of whole pages on the disk.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extent {
    /// In bytes from the start of the disk.
    pub offset: u64,
    /// In bytes.
    pub len: usize,
}

/// A buffer that does its own I/O. Its bytes are out of reach from `start` until `wait`.
pub trait Transfer: DerefMut<Target = [u8]> {
    /// Begins to move `extents`, which lie end to end from the start of the buffer.
    fn start(&mut self, direction: Direction, extents: &[Extent]);
    /// Whether `wait` would block.
    fn is_busy(&self) -> bool;
    /// The outcome of what was started, if anything was.
    fn wait(&mut self) -> Result;

    /// Moves one extent, and waits.
    fn run(&mut self, direction: Direction, offset: u64, len: usize) -> Result {
        self.start(direction, &[Extent { offset, len }]);
        self.wait()
    }
}

/// One thread's compressors. Each call gives the length of its output.
pub trait Codecs {
    /// `None` if the result does not fit.
    fn compress(&mut self, algorithm: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize>;
    /// `None` if `from` is malformed, or the result does not fit.
    fn decompress(&mut self, algorithm: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize>;
}

/// A device's disk and its surroundings.
pub trait Platform {
    /// A buffer tied to the disk.
    type Transfer: Transfer;
    /// What `each` lends to its workers.
    type Codecs: Codecs;

    /// What memory the device may take.
    const BUDGET: Budget = Budget::UNLIMITED;
    /// Whether the device is given a turn whenever a transfer ends. If so, a turn may return while
    /// requests that it took still wait for the disk.
    const TURNS_AFTER_TRANSFERS: bool = false;

    /// Calls `start`, whose transfers may then go to the disk together.
    fn plugged(start: impl FnOnce()) {
        start();
    }
    /// The standard CRC32C.
    fn crc32c(bytes: &[u8]) -> u32;
    /// The size of the disk.
    fn size_bytes(&self) -> u64;
    /// Allocates a buffer.
    fn transfer(&self, len: usize) -> Result<Self::Transfer>;
    /// Makes completed writes durable.
    fn flush(&self) -> Result;
    /// Visits every item, on as many CPUs as it likes, and returns when all are done.
    fn each<T: Send>(&mut self, items: &mut [T], work: impl Fn(&mut T, &mut Self::Codecs) + Sync);
    /// A number that nobody can predict.
    fn random(&self) -> u64;
    /// A monotonic clock.
    fn now_ms(&self) -> u64;
    /// Tells the administrator.
    fn log(&self, message: fmt::Arguments<'_>);
}
