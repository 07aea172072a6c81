// SPDX-License-Identifier: GPL-2.0

//! A device's disk and its surroundings, as the engine sees them.

use super::backing::{Backing, Transfer};
use crate::engine::compr::budget::Budget;
use crate::engine::compr::cblock::{Algorithm, DEFLATE_LEVEL, ZSTD_LEVEL};
use crate::engine::compr::platform;
use crate::engine::compr::{geometry::MAX_UBLOCK_BYTES, superblock::Name, Error, Result};
use crate::sys::{self, Codecs, WorkerPool};
use core::{cell::RefCell, fmt};
use kernel::{pr_warn, sync::Arc};

/// The engine goes on to allocate about this much after its caches.
const HEADROOM_BYTES: u64 = 16 << 20;

pub(super) struct Platform {
    name: Name,
    backing: Arc<Backing>,
    flushes: RefCell<Transfer>,
    workers: WorkerPool<Codecs>,
}

impl Platform {
    pub(super) fn new(name: Name, backing: Arc<Backing>) -> Result<Self> {
        let codecs = || Codecs::new(ZSTD_LEVEL, MAX_UBLOCK_BYTES as usize);
        let workers = WorkerPool::new(sys::online_cpus(), codecs).or(Err(Error::NoMemory))?;
        Ok(Self {
            name,
            flushes: Transfer::new(backing.clone(), 0)?.into(),
            backing,
            workers,
        })
    }
}

impl platform::Platform for Platform {
    type Transfer = Transfer;
    type Codecs = Codecs;

    // A cache that is too large is then an error, and not a job for the OOM killer.
    const BUDGET: Budget =
        Budget(|bytes| sys::available_bytes() >= (bytes as u64).saturating_add(HEADROOM_BYTES));
    const TURNS_AFTER_TRANSFERS: bool = true;

    fn plugged(start: impl FnOnce()) {
        sys::plugged(start);
    }

    fn crc32c(bytes: &[u8]) -> u32 {
        sys::crc32c(bytes)
    }

    fn size_bytes(&self) -> u64 {
        self.backing.bdev.size_bytes()
    }

    fn transfer(&self, len: usize) -> Result<Transfer> {
        Transfer::new(self.backing.clone(), len)
    }

    fn flush(&self) -> Result {
        self.flushes.try_borrow_mut().or(Err(Error::Io))?.flush()
    }

    fn each<T: Send>(&mut self, items: &mut [T], work: impl Fn(&mut T, &mut Codecs) + Sync) {
        self.workers.each(items, work);
    }

    fn random(&self) -> u64 {
        sys::random()
    }

    fn now_ms(&self) -> u64 {
        sys::now_ms()
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        pr_warn!("compr {}: {}\n", self.name.as_str(), message);
    }
}

impl platform::Codecs for Codecs {
    fn compress(&mut self, algorithm: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize> {
        match algorithm {
            Algorithm::None => None,
            Algorithm::Lzo => self.lzo_compress(from, into),
            Algorithm::Lz4 => self.lz4_compress(from, into),
            Algorithm::Zstd => self.zstd_compress(from, into),
            Algorithm::Deflate => self.deflate(DEFLATE_LEVEL, from, into),
        }
    }

    fn decompress(&mut self, algorithm: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize> {
        match algorithm {
            Algorithm::None => None,
            Algorithm::Lzo => Self::lzo_decompress(from, into),
            Algorithm::Lz4 => Self::lz4_decompress(from, into),
            Algorithm::Zstd => self.zstd_decompress(from, into),
            Algorithm::Deflate => self.inflate(from, into),
        }
    }
}
