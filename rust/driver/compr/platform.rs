// SPDX-License-Identifier: GPL-2.0

//! A device's disk and its surroundings, as the engine sees them.

use crate::engine::common::io::{Action, Command, Disks};
use crate::engine::compr::cblock::{Algorithm, DEFLATE_LEVEL, ZSTD_LEVEL};
use crate::engine::compr::platform::{self, Thread, MAX_WORKERS};
use crate::engine::compr::{
    budget::Budget, fill::Fill, geometry::MAX_UBLOCK_BYTES, superblock::Name,
};
use crate::sys::{self, Bdev, BioPool, Codecs, Event, Limits, Transfer};
use core::fmt;
use core::sync::atomic::{AtomicU64, AtomicU8, Ordering::Relaxed};
use kernel::{prelude::*, sync::Arc};

/// The engine goes on to allocate about this much after its caches.
const HEADROOM_BYTES: u64 = 16 << 20;
/// Few copies of LZO are longer than this.
const LZO_SLACK_BYTES: usize = 256;
/// With nothing due, a thread sleeps this long at a time.
const IDLE_MS: u32 = 3_600_000;

pub(super) struct Platform {
    pub(super) name: Name,
    pub(super) bdev: Arc<Bdev>,
    pool: Arc<BioPool>,
    takes_discards: bool,
    /// By the index of the thread that each wakes.
    events: KVec<Arc<Event>>,
    timer_ms: AtomicU64,
    pub(super) read_bytes: AtomicU64,
    pub(super) written_bytes: AtomicU64,
    /// A bit for each `Fill` that awaits its uevent, and what tells the thread that sends those.
    fills: AtomicU8,
    announced: Event,
}

impl Platform {
    pub(super) fn new(name: Name, bdev: Bdev) -> Result<Self> {
        let mut events = KVec::new();
        for _ in 0..Thread::Worker(sys::online_cpus().clamp(1, MAX_WORKERS)).index() {
            events.push(Arc::new(Event::new()?, GFP_KERNEL)?, GFP_KERNEL)?;
        }
        Ok(Self {
            name,
            takes_discards: Limits::stacked([&bdev].into_iter(), 0)
                .0
                .max_discard_sectors
                > 0,
            bdev: Arc::new(bdev, GFP_KERNEL)?,
            pool: BioPool::new()?,
            events,
            timer_ms: AtomicU64::new(u64::MAX),
            read_bytes: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
            fills: AtomicU8::new(0),
            announced: Event::new()?,
        })
    }

    /// All but the control thread.
    pub(super) fn threads(&self) -> impl Iterator<Item = Thread> {
        (Thread::Store.index()..self.events.len()).map(Thread::at)
    }

    /// Sleeps until the thread is woken, or its timer is due.
    pub(super) fn sleep(&self, thread: Thread) {
        let ms = match thread {
            Thread::Store => self.timer_ms.load(Relaxed).saturating_sub(sys::now_ms()),
            _ => u64::MAX,
        };
        (self.events.get(thread.index())).inspect(|it| it.wait_ms(ms.min(IDLE_MS.into()) as u32));
    }

    /// Waits for steps to announce, and sends their uevents. That can wait for memory reclaim, which
    /// can wait for the device, so it needs a thread of its own.
    pub(super) fn send_uevents(&self) {
        self.announced.wait_ms(IDLE_MS);
        let fills = self.fills.swap(0, Relaxed);
        for fill in Fill::ALL
            .into_iter()
            .filter(|&it| fills & (1 << it as u8) != 0)
        {
            // If it fails, the event is still in the kernel log.
            let _ = sys::uevent([
                format_args!("PARAID_EVENT=fill"),
                format_args!("PARAID_COMPR={}", self.name.as_str()),
                format_args!("PARAID_FILL={}", fill.name()),
            ]);
        }
    }
}

impl Disks for Platform {
    type Transfer = Transfer;

    fn transfer(&self, len: usize) -> Option<Transfer> {
        platform::Platform::transfer_for(self, Thread::Control, len)
    }

    fn submit(&self, transfer: &mut Transfer, commands: impl Iterator<Item = Command>) {
        let counted = commands.inspect(|command| {
            let moved = match command.action {
                Action::Read => &self.read_bytes,
                Action::Discard => return,
                _ => &self.written_bytes,
            };
            moved.fetch_add(command.len as u64, Relaxed);
        });
        transfer.start(counted, |_| Some(&self.bdev));
    }
}

impl platform::Platform for Platform {
    type Codecs = Codecs;

    // A cache that is too large is then an error, and not a job for the OOM killer.
    const BUDGET: Budget =
        Budget(|bytes| sys::available_bytes() >= (bytes as u64).saturating_add(HEADROOM_BYTES));

    fn plugged<T>(start: impl FnOnce() -> T) -> T {
        sys::plugged(start)
    }

    fn crc32c(bytes: &[u8]) -> u32 {
        sys::crc32c(bytes)
    }

    fn xxh64(bytes: &[u8]) -> u64 {
        Codecs::xxh64(bytes)
    }

    fn spare_bytes(&self) -> u64 {
        sys::available_bytes()
    }

    fn size_bytes(&self) -> u64 {
        self.bdev.size_bytes()
    }

    fn takes_discards(&self) -> bool {
        self.takes_discards
    }

    fn workers(&self) -> usize {
        self.events.len() - Thread::Worker(0).index()
    }

    fn codecs(&self) -> Option<Codecs> {
        Codecs::new(ZSTD_LEVEL, MAX_UBLOCK_BYTES as usize).ok()
    }

    fn transfer_for(&self, thread: Thread, len: usize) -> Option<Transfer> {
        Transfer::new(
            len,
            self.pool.clone(),
            self.events.get(thread.index())?.clone(),
        )
        .ok()
    }

    fn wake(&self, thread: Thread) {
        self.events
            .get(thread.index())
            .inspect(|event| event.signal());
    }

    fn wait(&self) {
        (self.events.get(Thread::Control.index())).inspect(|event| event.wait());
    }

    fn set_timer(&self, at_ms: Option<u64>) {
        self.timer_ms.store(at_ms.unwrap_or(u64::MAX), Relaxed);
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

    fn announce(&self, fill: Fill) {
        // They are sent in rising order, so a higher step that is no longer true must not follow.
        let bit = 1 << fill as u8;
        let _ = (self.fills).fetch_update(Relaxed, Relaxed, |fills| Some(fills & (bit - 1) | bit));
        self.announced.signal();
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

    fn decompress_start(
        &mut self,
        algorithm: Algorithm,
        from: &[u8],
        into: &mut [u8],
        wanted: usize,
    ) -> Option<usize> {
        let room = into
            .get_mut(..wanted + LZO_SLACK_BYTES)
            .filter(|_| algorithm == Algorithm::Lzo);
        let start = room.and_then(|room| Self::lzo_decompress_start(from, room));
        start
            .filter(|&len| len >= wanted)
            .or_else(|| self.decompress(algorithm, from, into))
    }
}
