// SPDX-License-Identifier: GPL-2.0

//! A compr device: two caches in front of the store.
//!
//! One lock guards its state, and is held only to look things up and to copy. Whoever submits a
//! request serves it if it need not wait. Otherwise a worker's job does, and many of those wait at
//! once. The store's thread writes the log, flushes, cleans and writes checkpoints beside them.

mod checkpoint;
mod chore;
mod claims;
mod cleaner;
mod close;
mod control;
mod flush;
mod grow;
mod plan;
mod pool;
mod read;
mod request;
mod scheduler;
mod space;
mod status;
mod stream;
mod task;
mod timers;
mod upkeep;
mod worker;
mod write;
mod writeback;

pub use request::{Op, Queue, Request};
pub use scheduler::Notices;
pub use status::{Counters, Usage};

use super::ccache::{Cached, Ccache};
use super::fill::Fill;
use super::platform::{Platform, Thread};
use super::settings::{Settings, MIN_CACHE_BYTES};
use super::store::{leaf_cache::LeafCache, window::Window, Store};
use super::ucache::Ucache;
use super::{io, Error, Result};
use crate::engine::common::memory::{pinned, Pinned, Table};
use crate::engine::common::task::{Lock, Spawned};
use chore::Buffers;
use claims::Claims;
use core::future::{poll_fn, Future};
use core::task::Poll;
use flush::Flushes;
use plan::Plan;
use pool::Pool;
use request::{bytes_of, Waiting};
use scheduler::Scheduler;
use space::Space;
use stream::Stream;
use task::Task;
use timers::Timers;
use upkeep::Upkeep;
use worker::Jobs;

/// What the store's thread takes when it starts.
type StoreBuffers<P> = (
    Window<P>,
    Buffers<P>,
    <P as crate::engine::common::io::Disks>::Transfer,
);

/// All that the lock guards.
pub struct State<P: Platform, R: Request> {
    store: Pinned<Store<P>>,
    /// What is in force. The store's differ if memory was short at open.
    settings: Settings,
    /// The machine's spare memory at open.
    spare_bytes: u64,
    ucache: Ucache,
    ccache: Ccache,
    claims: Claims,
    leaf_claims: Claims,
    /// One for each worker, and one for each of `plans`.
    codecs: Pool<P::Codecs>,
    /// For the requests that their submitters serve.
    plans: Pool<Plan>,
    /// Each thread takes its own when it starts.
    jobs: Table<Option<Jobs<P>>>,
    store_buffers: Pool<StoreBuffers<P>>,
    reads: Waiting<R>,
    writes: Waiting<R>,
    busy_jobs: usize,
    /// No write is taken while the caches are replaced.
    paused: bool,
    /// Whether dirty cblocks are being written back in the background.
    bursting: bool,
    announced: Fill,
    flushes: Flushes<R>,
    scheduler: Scheduler,
    stream: Stream,
    space: Space,
    timers: Timers,
    upkeep: Upkeep,
    counters: Counters,
}

/// A store that has been read from its disk. Each step of an open is a call of its own, and what is
/// large is on the heap, so that they fit the kernel's stack.
pub struct Loaded<P: Platform>(Pinned<Store<P>>);

impl<P: Platform> Loaded<P> {
    /// Reads the last checkpoint.
    #[inline(never)]
    pub fn new(platform: &P) -> Result<Self> {
        pinned(Store::load(platform)?)
            .map(Self)
            .ok_or(Error::NoMemory)
    }
}

impl<P: Platform, R: Request> State<P, R> {
    /// Allocates all else that a device needs. [`State::recover`] comes next.
    #[inline(never)]
    pub fn new(platform: &P, Loaded(mut store): Loaded<P>) -> Result<Self> {
        let (geometry, budget, workers) = (*store.geometry(), P::BUDGET, platform.workers());
        let mut numbers = 0..;
        let jobs = budget.table(workers, || {
            Jobs::new(platform, numbers.next().unwrap_or(0), &geometry).map(Some)
        })?;
        let sum = |count: fn(&Jobs<P>) -> usize| jobs.iter().flatten().map(count).sum::<usize>();
        let claims = Claims::new(budget, sum(Jobs::claims) + workers)?;
        let leaf_claims = Claims::new(budget, sum(Jobs::count) + 1)?;
        let codecs = Pool::new(budget, 2 * workers, || {
            platform.codecs().ok_or(Error::NoMemory)
        })?;
        let plans = Pool::new(budget, workers, || Plan::new(budget, &geometry, 1, 0))?;
        let store_buffers = Pool::new(budget, 1, || {
            let window = Window::new(platform, Thread::Store, geometry)?;
            Ok((
                window,
                Buffers::new(platform, &geometry)?,
                io::buffer(platform, Thread::Store, 0)?,
            ))
        })?;

        let (stored, spare_bytes) = (store.settings(), platform.spare_bytes());
        let mut caches = |settings: Settings| -> Result<_> {
            let ccache = Ccache::new(budget, settings.ccache_bytes as usize, &geometry)?;
            let ucache = Ucache::new(budget, settings.ucache_bytes as usize, &geometry)?;
            store.table.tables.cache = LeafCache::new(
                budget,
                settings.table_bytes(&geometry, spare_bytes),
                &geometry,
            )?;
            Ok((settings, ucache, ccache))
        };
        // A disk that has moved to a smaller machine must still open, so the caches come last.
        let (settings, ucache, ccache) = caches(stored).or_else(|_| {
            platform.log(format_args!("memory is short: using the smallest caches"));
            caches(Settings {
                ucache_bytes: MIN_CACHE_BYTES,
                ccache_bytes: MIN_CACHE_BYTES,
                table_cache_bytes: Some(MIN_CACHE_BYTES),
                ..stored
            })
        })?;
        Ok(Self {
            store,
            settings,
            spare_bytes,
            ucache,
            ccache,
            claims,
            leaf_claims,
            codecs,
            plans,
            jobs,
            store_buffers,
            reads: Waiting::new(),
            writes: Waiting::new(),
            busy_jobs: 0,
            paused: false,
            bursting: false,
            announced: Fill::Low,
            flushes: Flushes::new(),
            scheduler: Scheduler::default(),
            stream: Stream::default(),
            space: Space::default(),
            timers: Timers::default(),
            upkeep: Upkeep::default(),
            counters: Counters::default(),
        })
    }

    /// Replays the log, restores the ccache that the device was closed with, and repairs the mirrors.
    /// Then each thread must [`Device::run`], and [`Device::start`] comes next.
    pub fn recover(&mut self, platform: &P, salvage: bool) -> Result {
        let Self { store, ccache, .. } = self;
        store.replay_into(
            platform,
            salvage,
            |block, piece, (label, hidden), cblock| {
                ccache.offer(block, piece, Cached::new(label, hidden), cblock)
            },
        )?;
        store.repair(platform)
    }
}

/// An open device, as any thread sees it.
pub struct Device<'a, P: Platform, R: Request> {
    /// Its state.
    pub state: &'a Lock<State<P, R>>,
    /// Its disk.
    pub platform: &'a P,
    /// Its threads' notifications.
    pub notices: &'a Notices,
}

impl<P: Platform, R: Request> Clone for Device<'_, P, R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P: Platform, R: Request> Copy for Device<'_, P, R> {}

/// In a frame of its own, because a future is large until it is boxed.
#[inline(never)]
fn spawn<F: Future>(future: impl FnOnce() -> F) -> Result<Spawned<F>> {
    Spawned::new(future()).ok_or(Error::NoMemory)
}

/// In a frame of its own, so that the tasks' frames do not add up.
#[inline(never)]
fn poll_apart(task: &mut Spawned<impl Future>) {
    task.poll();
}

impl<'a, P: Platform, R: Request> Device<'a, P, R> {
    /// Serves a request at once, or queues it. It never waits for the disk.
    pub fn submit(self, mut request: R) {
        // It never waits, so it may pose as any worker.
        let mut task = Task::new(self, Thread::Worker(0));
        let (bytes, op) = (bytes_of(&request), request.op());
        if !bytes.is_empty() && bytes.end > task.store.geometry().logical_bytes() {
            task.end();
            return request.complete(Err(Error::Invalid("the request is past the end")));
        }
        let is_served = match op {
            Op::Read => {
                task.counters.read_bytes += request.bytes();
                task.stream.note_read(bytes);
                task.read_at_once(&mut request)
            }
            Op::Write => {
                task.counters.written_bytes += request.bytes();
                !request.is_durable() && task.write_at_once(&request)
            }
            Op::Zero | Op::Discard => false,
        };
        if is_served {
            task.end();
            return request.complete(Ok(()));
        }
        match op {
            Op::Read => task.reads.push(request),
            _ if request.is_durable() => {
                task.flushes.has_data |= request.bytes() > 0;
                task.flushes.arrived.push(request);
            }
            _ => task.writes.push(request),
        }
        task.end();
    }

    /// All that the store's thread or a worker does. Its thread polls it whenever it is woken, and
    /// drops it when the device is closed. It ends only if memory is short at its first poll.
    pub async fn run(self, thread: Thread) -> Result {
        if let Thread::Worker(worker) = thread {
            return self.work(worker).await;
        }
        let mut tasks = self.store_tasks()?;
        poll_fn(|_| {
            tasks();
            Poll::Pending
        })
        .await
    }

    /// Gives what polls each task of the store's thread.
    #[inline(never)]
    fn store_tasks(self) -> Result<impl FnMut() + use<'a, P, R>> {
        let buffers = self.state.lock().store_buffers.take();
        let (mut window, mut buffers, flush) = buffers.ok_or(Error::Internal)?;
        let task = move || Task::new(self, Thread::Store);
        let mut log = spawn(|| async move { task().write_log_forever(flush).await })?;
        let mut flushes = spawn(|| async move { task().flush_forever().await })?;
        let mut behind = spawn(|| async move { task().write_behind_forever().await })?;
        let mut timers = spawn(|| async move { task().tick_forever().await })?;
        let mut upkeep =
            spawn(|| async move { task().upkeep_forever(&mut window, &mut buffers).await })?;
        Ok(move || {
            poll_apart(&mut flushes);
            poll_apart(&mut behind);
            poll_apart(&mut upkeep);
            poll_apart(&mut timers);
            poll_apart(&mut log);
        })
    }
}
