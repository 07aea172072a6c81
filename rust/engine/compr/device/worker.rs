// SPDX-License-Identifier: GPL-2.0

//! A worker: a thread with a fixed number of jobs, each of which does one piece of work at a time.
//!
//! Reads, writes and packing have jobs of their own. So no read waits because writes do, and writes
//! that wait for packing cannot keep it from happening.

use super::super::budget::Budget;
use super::super::geometry::Geometry;
use super::super::lru::Slot;
use super::super::platform::{Platform, Thread};
use super::super::store::pages::Batch;
use super::super::{Error, Result};
use super::plan::{most_read_bytes, Plan, Purpose};
use super::pool::Pool;
use super::request::{bytes_of, Waiting};
use super::scheduler::Room;
use super::task::Task;
use super::{Device, Request, State};
use crate::engine::common::memory::{pinned, Pinned, Table};
use crate::engine::common::task::poll;
use core::future::{poll_fn, Future};
use core::{ops::Range, pin::Pin, task::Poll};

/// So many leaves may be read together, by the first task that needs any of them.
pub(super) const NEIGHBOURS: u32 = 16;
/// Among all workers. With large ublocks there are half as many, to save memory.
const READ_JOBS: usize = 64;
const WRITE_JOBS: usize = 16;
const LARGE_UBLOCK_BYTES: usize = 64 << 10;
/// What a read job takes from the disk at a time.
const READ_BYTES: usize = 144 << 10;
const READ_BLOCKS: usize = 32;
/// A worker starts at most this much work before it looks at its other jobs.
const STARTS_AT_A_TIME: usize = 8;
/// Reads that are ready together complete in batches of this much, which wake their reader once.
const BATCH_BYTES: u64 = 16 << 10;

pub(super) struct Job<P: Platform> {
    pub(super) plan: Plan,
    /// Its buffer takes a leaf, or what the plan reads.
    pub(super) batch: Batch<P>,
}

/// One worker's idle jobs.
pub(super) struct Jobs<P: Platform> {
    reads: Pool<Job<P>>,
    writes: Pool<Job<P>>,
    packs: Pool<Job<P>>,
}

impl<P: Platform> Jobs<P> {
    #[inline(never)]
    pub(super) fn new(platform: &P, worker: usize, geometry: &Geometry) -> Result<Self> {
        let share = platform.workers().max(1)
            * (1 + usize::from(geometry.ublock_bytes() >= LARGE_UBLOCK_BYTES));
        let pool = |jobs: usize, blocks, leaves: usize, bytes: usize| {
            let bytes = bytes
                .max(most_read_bytes(geometry))
                .max(geometry.max_leaf_bytes());
            Pool::new(P::BUDGET, jobs, || {
                Ok(Job {
                    plan: Plan::new(P::BUDGET, geometry, blocks, bytes)?,
                    batch: Batch::new(platform, Thread::Worker(worker), 2 * leaves, bytes)?,
                })
            })
        };
        Ok(Self {
            reads: pool(
                READ_JOBS.div_ceil(share),
                READ_BLOCKS,
                1 + NEIGHBOURS as usize,
                READ_BYTES,
            )?,
            writes: pool(WRITE_JOBS.div_ceil(share), 1, 1, 0)?,
            packs: pool(1, 0, 1, 0)?,
        })
    }

    pub(super) fn count(&self) -> usize {
        self.reads.capacity() + self.writes.capacity() + self.packs.capacity()
    }

    /// The most ublocks that they can claim.
    pub(super) fn claims(&self) -> usize {
        self.reads.capacity() * READ_BLOCKS + self.writes.capacity()
    }

    fn room(&self) -> Room {
        Room {
            read: self.reads.len > 0,
            write: self.writes.len > 0,
            pack: self.packs.len > 0,
            ahead: self.reads.len > self.reads.capacity() / 2,
        }
    }

    fn pool(&mut self, kind: Kind) -> &mut Pool<Job<P>> {
        match kind {
            Kind::Read => &mut self.reads,
            Kind::Write => &mut self.writes,
            Kind::Pack => &mut self.packs,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Read,
    Write,
    Pack,
}

enum Work<R> {
    Read(R),
    Write(R),
    Pack((Slot, u64)),
    Ahead((Purpose, Range<u64>)),
}

impl<R> Work<R> {
    fn kind(&self) -> Kind {
        match self {
            Self::Read(_) | Self::Ahead(_) => Kind::Read,
            Self::Write(_) => Kind::Write,
            Self::Pack(_) => Kind::Pack,
        }
    }
}

impl<P: Platform, R: Request> State<P, R> {
    /// The kinds take turns, from the one after `last`.
    fn next_work(&mut self, room: Room, last: Kind) -> Option<Work<R>> {
        let order = match last {
            Kind::Read => [Kind::Write, Kind::Pack, Kind::Read],
            Kind::Write => [Kind::Pack, Kind::Read, Kind::Write],
            Kind::Pack => [Kind::Read, Kind::Write, Kind::Pack],
        };
        order.into_iter().find_map(|kind| match kind {
            Kind::Read if room.read && self.reads.len > 0 => self.reads.pop().map(Work::Read),
            Kind::Read if room.ahead => self
                .stream
                .next(self.store.geometry(), &self.settings)
                .map(Work::Ahead),
            Kind::Write if room.write => self.writes.pop().map(Work::Write),
            Kind::Pack if room.pack && self.packs_due() > 0 => {
                self.ucache.begin_packing().map(Work::Pack)
            }
            _ => None,
        })
    }
}

/// In a frame of its own, which is gone by the time that the future is polled.
#[inline(never)]
fn fill<F>(mut slot: Pin<&mut Option<F>>, future: impl FnOnce() -> Option<F>) {
    slot.set(future());
}

/// Room for futures. In a frame of its own, because one is large until it is boxed.
#[inline(never)]
fn empty_slots<F>(budget: Budget, count: usize) -> Result<Table<Pinned<Option<F>>>> {
    budget.table(count, || pinned(None).ok_or(Error::NoMemory))
}

/// A job that is idle again, with its kind and any request that is now to be completed.
type Ended<P, R> = (Job<P>, Kind, Option<(Result, R)>);

/// What a worker keeps between polls.
struct Worker<'a, P: Platform, R: Request, F> {
    device: Device<'a, P, R>,
    thread: Thread,
    idle: Jobs<P>,
    /// The first `busy` have a future.
    slots: Table<Pinned<Option<F>>>,
    busy: usize,
    last: Kind,
    /// The next batch of reads.
    served: Waiting<R>,
}

impl<P: Platform, R: Request, F: Future<Output = Ended<P, R>>> Worker<'_, P, R, F> {
    /// If the job in this slot ends, the last busy one takes its place.
    fn advance(&mut self, index: usize) {
        let Some(slot) = self.slots.get_mut(index) else {
            return;
        };
        let Some((job, kind, done)) = slot.as_mut().as_pin_mut().and_then(poll) else {
            return;
        };
        fill(slot.as_mut(), || None);
        self.idle.pool(kind).give_back(job);
        self.busy -= 1;
        self.slots.swap(index, self.busy);
        match done {
            Some((Ok(()), request)) if kind == Kind::Read => self.served.push(request),
            Some((outcome, request)) => request.complete(outcome),
            None => {}
        }
    }

    fn complete_reads(&mut self) {
        core::iter::from_fn(|| self.served.pop()).for_each(|it| it.complete(Ok(())));
    }

    /// Starts some work, and says whether none is left. `in_passing`, it takes only requests to
    /// read, and will look again before it sleeps.
    fn start(&mut self, perform: &impl Fn(Job<P>, Work<R>) -> F, in_passing: bool) -> bool {
        for _ in 0..STARTS_AT_A_TIME {
            let (mut state, room) = (self.device.state.lock(), self.idle.room());
            let work = match in_passing {
                true => room
                    .read
                    .then(|| state.reads.pop())
                    .flatten()
                    .map(Work::Read),
                false => state.next_work(room, self.last),
            };
            state.busy_jobs += usize::from(work.is_some());
            let job = work
                .as_ref()
                .and_then(|it| self.idle.pool(it.kind()).take());
            let is_awake = in_passing || work.is_some();
            (state.scheduler).note_worker(self.thread, is_awake, self.idle.room());
            let Some(((work, job), slot)) = work.zip(job).zip(self.slots.get_mut(self.busy)) else {
                let wakeups = state.signal(self.device, None);
                drop(state);
                wakeups.send(self.device.platform);
                return true;
            };
            drop(state);
            let is_long = matches!(work, Work::Pack(_) | Work::Ahead((Purpose::Unpack, _)));
            self.last = work.kind();
            fill(slot.as_mut(), || Some(perform(job, work)));
            self.busy += 1;
            self.advance(self.busy - 1);
            self.complete_reads();
            if is_long {
                break;
            }
        }
        false
    }

    fn turn(&mut self, perform: &impl Fn(Job<P>, Work<R>) -> F) {
        for index in (0..self.busy).rev() {
            self.advance(index);
            if self.served.bytes >= BATCH_BYTES {
                self.complete_reads();
                // The disk gets more to do while the rest is unpacked.
                P::plugged(|| self.start(perform, true));
            }
        }
        self.complete_reads();
        if !P::plugged(|| self.start(perform, false)) {
            self.device.platform.wake(self.thread);
        }
    }
}

impl<P: Platform, R: Request> Device<'_, P, R> {
    async fn perform(self, thread: Thread, mut job: Job<P>, work: Work<R>) -> Ended<P, R> {
        let (mut task, kind) = (Task::new(self, thread), work.kind());
        let done = match work {
            Work::Read(mut request) => {
                let read = task.load(
                    &mut job,
                    bytes_of(&request),
                    Purpose::Read,
                    Some(&mut request),
                );
                Some((read.await, request))
            }
            Work::Write(request) => {
                let outcome = task.write(&mut job, &request).await;
                task.flushes.writing -= usize::from(request.is_durable());
                if request.is_durable() && outcome.is_ok() {
                    task.flushes.written.push(request);
                    None
                } else {
                    Some((outcome, request))
                }
            }
            Work::Pack(ublock) => {
                task.pack(&mut job.plan.copies, ublock).await;
                None
            }
            Work::Ahead((purpose, bytes)) => {
                // The reader will meet the error itself, if it gets that far.
                let _ = task.load(&mut job, bytes, purpose, None).await;
                None
            }
        };
        task.busy_jobs -= 1;
        task.end();
        (job, kind, done)
    }

    pub(super) async fn work(self, worker: usize) -> Result {
        let thread = Thread::Worker(worker);
        let jobs = self
            .state
            .lock()
            .jobs
            .get_mut(worker)
            .and_then(Option::take);
        let idle = jobs.ok_or(Error::Internal)?;
        let mut worker = Worker {
            device: self,
            thread,
            slots: empty_slots(P::BUDGET, idle.count())?,
            idle,
            busy: 0,
            last: Kind::Pack,
            served: Waiting::new(),
        };
        poll_fn(|_| {
            worker.turn(&|job, work| self.perform(thread, job, work));
            Poll::Pending
        })
        .await
    }
}
