// SPDX-License-Identifier: GPL-2.0

//! A compr device: two caches in front of the store.
//!
//! One owner calls [`Device::turn`], so nothing here locks. Work goes in batches, whose disk reads
//! are in flight together and whose codecs run on every CPU.
//!
//! A block's newest contents are in the ucache if it is there, else in the ccache if it is there,
//! else in the store.

mod batch;
mod defer;
mod fetch;
mod load;
mod status;
mod writeback;

use super::budget::Bytes;
use super::cblock::Label;
use super::ccache::Ccache;
use super::geometry::{charge, Geometry};
use super::lru::{List, Lru};
use super::platform::Platform;
use super::settings::{Settings, MIN_CACHE_BYTES};
use super::store::Store;
use super::{Error, Result};
use crate::engine::common::memory::Table;
use batch::{Pending, Piece, Task};
use defer::DeferredReads;
use load::Loader;
pub use status::{Counters, Usage};

/// The most ublock bytes in one batch.
const BATCH_BYTES: usize = 2 << 20;
const MAX_BATCH_BLOCKS: usize = 128;
/// The most requests that share a turn, and so a flush.
const TURN_REQUESTS: usize = 128;

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Copy out of the device.
    Read,
    /// Copy into the device. A flush is a durable write of nothing.
    Write,
    /// Make the range zeros.
    Zero,
    /// As `Zero`, but part of a ublock may stay as it is if the device is full.
    Discard,
}

/// A request to the device.
pub trait Request {
    /// What it asks for.
    fn op(&self) -> Op;
    /// Where it starts, in bytes.
    fn offset(&self) -> u64;
    /// Its length.
    fn bytes(&self) -> u64;
    /// Whether every completed write must be durable before it is, and it before it completes.
    fn is_durable(&self) -> bool;
    /// Takes part of a write's data.
    fn copy_out(&self, skip: usize, into: &mut [u8]);
    /// Gives part of a read's data.
    fn copy_in(&mut self, skip: usize, from: &[u8]);
    /// Ends it.
    fn complete(self, outcome: Result);
}

struct Ublock {
    bytes: Bytes,
    dirty: bool,
    /// It was unpacked ahead, so its first use counts as a miss.
    prefetched: bool,
}

type Ucache = Lru<Ublock>;

fn new_ucache<P: Platform>(bytes: u32, geometry: &Geometry) -> Result<Ucache> {
    Lru::new(P::BUDGET, bytes as usize / geometry.ublock_bytes(), || {
        let bytes = P::BUDGET.bytes(geometry.ublock_bytes())?;
        Ok(Ublock {
            bytes,
            dirty: false,
            prefetched: false,
        })
    })
}

/// A ublock on its way from the ucache to the ccache.
struct Packing {
    slot: u32,
    cblock: Bytes,
    outcome: Result<Label>,
}

/// An open device.
pub struct Device<P: Platform, R: Request> {
    geometry: Geometry,
    /// What is in force. The store's differ if memory was short at open.
    settings: Settings,
    ucache: Ucache,
    dirty_ublocks: usize,
    ccache: Ccache,
    requests: Table<Option<Pending<R>>>,
    pieces: Table<Piece>,
    tasks: Table<Task>,
    packings: Table<Packing>,
    loader: Loader<P>,
    deferred: DeferredReads<P, R>,
    /// When the oldest write that is not yet durable came.
    dirty_since_ms: Option<u64>,
    /// When the last request was served.
    served_ms: u64,
    /// When records were last flushed.
    flushed_ms: u64,
    /// Whether dirty cblocks are being written back in the background.
    bursting: bool,
    /// When the burst last had a cblock to store.
    burst_ms: u64,
    counters: Counters,
    store: Store<P>,
}

impl<P: Platform, R: Request> Device<P, R> {
    /// Recovers the device, and restores the ccache that it was closed with.
    pub fn open(platform: P, salvage: bool) -> Result<Self> {
        let mut store = Store::load(platform)?;
        let geometry = *store.geometry();
        let batch = (BATCH_BYTES / geometry.ublock_bytes()).min(MAX_BATCH_BLOCKS);
        let ublock = || P::BUDGET.bytes(geometry.ublock_bytes());
        let packing = || {
            Ok(Packing {
                slot: 0,
                cblock: ublock()?,
                outcome: Err(Error::Internal),
            })
        };
        let requests = P::BUDGET.table(TURN_REQUESTS, || Ok(None))?;
        let pieces = P::BUDGET.table(batch, || Ok(Piece::default()))?;
        let tasks = P::BUDGET.table(batch, || ublock().map(Task::new))?;
        let packings = P::BUDGET.table(batch, packing)?;
        let loader = Loader::new(&store.platform, &geometry, batch)?;
        let deferred = DeferredReads::new(&store.platform, &geometry)?;

        let caches = |settings: Settings| -> Result<_> {
            let ccache = Ccache::new(P::BUDGET, settings.ccache_bytes as usize, &geometry)?;
            Ok((
                settings,
                new_ucache::<P>(settings.ucache_bytes, &geometry)?,
                ccache,
            ))
        };
        // A disk that has moved to a smaller machine must still open, so the caches come last.
        let (settings, ucache, mut ccache) = caches(store.settings()).or_else(|_| {
            store
                .platform
                .log(format_args!("memory is short: using the smallest caches"));
            caches(Settings {
                ucache_bytes: MIN_CACHE_BYTES,
                ccache_bytes: MIN_CACHE_BYTES,
                ..store.settings()
            })
        })?;
        store.replay(salvage, |block, label, cblock| {
            ccache.offer(block, label, cblock)
        })?;

        let mut device = Self {
            geometry,
            settings,
            ucache,
            dirty_ublocks: 0,
            ccache,
            requests,
            pieces,
            tasks,
            packings,
            loader,
            deferred,
            dirty_since_ms: None,
            served_ms: 0,
            flushed_ms: 0,
            bursting: false,
            burst_ms: 0,
            counters: Counters::default(),
            store,
        };
        device.store.activate()?;
        Ok(device)
    }

    /// The store below the caches.
    pub fn store(&self) -> &Store<P> {
        &self.store
    }

    /// The settings in force.
    pub fn settings(&self) -> Settings {
        self.settings
    }

    /// Serves some of the requests that `next` gives, and does what is due.
    ///
    /// Gives the time after which it must be called again even if no request comes.
    pub fn turn(&mut self, next: impl FnMut() -> Option<R>) -> Option<u64> {
        let taken = self.take_requests(next);
        if taken > 0 {
            self.serve(taken);
        }
        match self.background(taken == 0 && self.deferred.is_empty()) {
            Ok(_) if taken > 0 => Some(0),
            Ok(wait_ms) => wait_ms,
            Err(error) => {
                self.store.fail(error);
                Some(0)
            }
        }
    }

    /// Changes and stores the settings. A cache that changes size keeps what it can.
    pub fn configure(&mut self, settings: Settings) -> Result {
        let settings = settings.checked()?;
        let ucache = (settings.ucache_bytes != self.settings.ucache_bytes)
            .then(|| new_ucache::<P>(settings.ucache_bytes, &self.geometry))
            .transpose()?;
        let ccache = (settings.ccache_bytes != self.settings.ccache_bytes)
            .then(|| Ccache::new(P::BUDGET, settings.ccache_bytes as usize, &self.geometry))
            .transpose()?;
        self.sync()?;
        self.store.configure(settings)?;
        self.settings = settings;
        if let Some(ucache) = ucache {
            self.ucache = ucache;
        }
        if let Some(ccache) = ccache {
            let old = core::mem::replace(&mut self.ccache, ccache);
            for (slot, _) in old.lru.by_age(List::Evictable) {
                let (block, label, cblock) = old.get(slot)?;
                self.ccache.offer(block, label, cblock)?;
            }
        }
        Ok(())
    }

    /// Makes everything durable, and does no more I/O until the next request.
    pub fn quiesce(&mut self) -> Result {
        self.sync().and_then(|()| self.store.quiesce())
    }

    /// Makes everything durable, and appends the ccache to the log. It must then be dropped.
    pub fn close(&mut self) -> Result {
        self.sync()?;
        let cached = || self.ccache.lru.by_age(List::Evictable);
        let charges = cached().map(|(_, node)| u64::from(charge(node.value.label.len)));
        let mut left: u64 = charges.sum();
        let room = self.store.close(left)?;
        for (slot, _) in cached() {
            let (block, label, cblock) = self.ccache.get(slot)?;
            // If not all fit, the oldest are left out.
            if left <= room {
                self.store.keep_warm(block, label, cblock)?;
            }
            left -= u64::from(charge(label.len));
        }
        self.store.flush().map(|_| ())
    }
}
