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
use super::request::bytes_of;
use super::scheduler::Room;
use super::task::Task;
use super::{Device, Request, State};
use crate::engine::common::memory::{pinned, Pinned, Table};
use crate::engine::common::task::poll;
use core::future::poll_fn;
use core::{ops::Range, pin::Pin, task::Poll};

/// Among all workers. With large ublocks there are half as many, to save memory.
const READ_JOBS: usize = 64;
const WRITE_JOBS: usize = 16;
const LARGE_UBLOCK_BYTES: usize = 64 << 10;
/// What a read job takes from the disk at a time.
const READ_BYTES: usize = 144 << 10;
const READ_BLOCKS: usize = 32;
/// A worker starts at most this much work before it looks at its other jobs.
const STARTS_AT_A_TIME: usize = 8;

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
        let pool = |jobs: usize, blocks, bytes: usize| {
            let bytes = bytes
                .max(most_read_bytes(geometry))
                .max(geometry.max_leaf_bytes());
            Pool::new(P::BUDGET, jobs, || {
                Ok(Job {
                    plan: Plan::new(P::BUDGET, geometry, blocks, bytes)?,
                    batch: Batch::new(platform, Thread::Worker(worker), 2, bytes)?,
                })
            })
        };
        Ok(Self {
            reads: pool(READ_JOBS.div_ceil(share), READ_BLOCKS, READ_BYTES)?,
            writes: pool(WRITE_JOBS.div_ceil(share), 1, 0)?,
            packs: pool(1, 0, 0)?,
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
        let work = order.into_iter().find_map(|kind| match kind {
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
        });
        work.inspect(|_| self.busy_jobs += 1)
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

impl<P: Platform, R: Request> Device<'_, P, R> {
    /// Gives back the job, with its kind.
    async fn perform(self, thread: Thread, mut job: Job<P>, work: Work<R>) -> (Job<P>, Kind) {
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
        if let Some((outcome, request)) = done {
            request.complete(outcome);
        }
        (job, kind)
    }

    pub(super) async fn work(self, worker: usize) -> Result {
        let thread = Thread::Worker(worker);
        let jobs = self
            .state
            .lock()
            .jobs
            .get_mut(worker)
            .and_then(Option::take);
        let mut idle = jobs.ok_or(Error::Internal)?;
        let mut slots = empty_slots(P::BUDGET, idle.count())?;
        // The first `busy` slots have a future.
        let (mut busy, mut last) = (0, Kind::Pack);
        poll_fn(|_| {
            let mut advance = |index: usize, busy: &mut usize, idle: &mut Jobs<P>, started| {
                let Some(slot) = slots.get_mut(index) else {
                    return;
                };
                if let Some((job, work)) = started {
                    fill(slot.as_mut(), || Some(self.perform(thread, job, work)));
                    *busy += 1;
                }
                if let Some((job, kind)) = slot.as_mut().as_pin_mut().and_then(poll) {
                    fill(slot.as_mut(), || None);
                    idle.pool(kind).give_back(job);
                    *busy -= 1;
                    slots.swap(index, *busy);
                }
            };
            (0..busy)
                .rev()
                .for_each(|index| advance(index, &mut busy, &mut idle, None));
            let is_done = P::plugged(|| {
                for _ in 0..STARTS_AT_A_TIME {
                    let mut state = self.state.lock();
                    let work = state.next_work(idle.room(), last);
                    let job = work.as_ref().and_then(|work| idle.pool(work.kind()).take());
                    state
                        .scheduler
                        .note_worker(thread, work.is_some(), idle.room());
                    let Some((work, job)) = work.zip(job) else {
                        state.signal(self, None);
                        return true;
                    };
                    drop(state);
                    let is_long = matches!(work, Work::Pack(_) | Work::Ahead((Purpose::Unpack, _)));
                    last = work.kind();
                    advance(busy, &mut busy, &mut idle, Some((job, work)));
                    if is_long {
                        break;
                    }
                }
                false
            });
            if !is_done {
                self.platform.wake(thread);
            }
            Poll::Pending
        })
        .await
    }
}
