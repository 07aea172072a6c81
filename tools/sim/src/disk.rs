// SPDX-License-Identifier: GPL-2.0

//! A disk: one head, a queue, power states and an energy meter. It has no write cache.

use crate::units::{nanoseconds, seconds, DAY, NEVER};
use crate::{raid::PAGE, trace::Op};
use paraid::power::Profile;
use std::collections::VecDeque;

/// How far into the queue a request that continues the last one is looked for.
const MERGE_DEPTH: usize = 256;
/// A position of the head from which every place needs a seek.
const UNKNOWN: u64 = 1 << 63;
const MAX_MERGED_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Io {
    pub op: Op,
    pub offset: u64,
    pub len: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Idle,
    Active,
    Stopping,
    Standby,
    Waking,
}

/// What a disk has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Meter {
    pub joules: f64,
    pub busy_ns: u64,
    pub standby_ns: u64,
    pub ios: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub spin_ups: u64,
    pub most_spin_ups_in_a_day: u64,
}

struct Queued<T> {
    io: Io,
    tag: T,
    at_ns: u64,
}

/// Each I/O carries a `T`, which says whom to tell when it is done.
pub struct Disk<T> {
    profile: Profile,
    state: State,
    since_ns: u64,
    /// When [`Disk::advance`] is next due.
    pub due_ns: u64,
    /// When its last spin-up ended.
    pub woke_ns: u64,
    /// The sum of its finished requests' times in flight.
    pub waited_us: u64,
    wanted_awake: bool,
    serving: Option<Queued<T>>,
    queue: VecDeque<Queued<T>>,
    head: u64,
    last_op: Op,
    merged_bytes: u64,
    day: u64,
    spin_ups_today: u64,
    meter: Meter,
}

impl<T> Disk<T> {
    pub fn new(profile: Profile) -> Self {
        Self {
            profile,
            state: State::Idle,
            since_ns: 0,
            due_ns: NEVER,
            woke_ns: 0,
            waited_us: 0,
            wanted_awake: true,
            serving: None,
            queue: VecDeque::new(),
            head: UNKNOWN,
            last_op: Op::Flush,
            merged_bytes: 0,
            day: 0,
            spin_ups_today: 0,
            meter: Meter::default(),
        }
    }

    pub fn is_ready(&self) -> bool {
        matches!(self.state, State::Idle | State::Active)
    }

    pub fn in_flight(&self) -> usize {
        self.queue.len() + usize::from(self.serving.is_some())
    }

    pub fn busy_ns(&self, now_ns: u64) -> u64 {
        self.meter(now_ns).busy_ns
    }

    pub fn meter(&self, now_ns: u64) -> Meter {
        let profile = &self.profile;
        let elapsed_ns = now_ns - self.since_ns;
        let mut meter = self.meter;
        let watts = match self.state {
            State::Idle => profile.idle_w,
            State::Active => {
                meter.busy_ns += elapsed_ns;
                profile.active_w
            }
            State::Standby => {
                meter.standby_ns += elapsed_ns;
                profile.standby_w
            }
            State::Stopping => profile.spin_down_j / seconds(self.due_ns - self.since_ns),
            State::Waking => profile.spin_up_j / seconds(self.due_ns - self.since_ns),
        };
        meter.joules += watts * seconds(elapsed_ns);
        meter
    }

    /// Queues an I/O, which starts the disk if it has stopped.
    pub fn submit(&mut self, now_ns: u64, io: Io, tag: T) {
        self.queue.push_back(Queued {
            io,
            tag,
            at_ns: now_ns,
        });
        self.start(now_ns);
    }

    /// The newest I/O, if it is still queued.
    pub fn last_queued(&mut self) -> Option<(&mut Io, &mut T)> {
        self.queue
            .back_mut()
            .map(|last| (&mut last.io, &mut last.tag))
    }

    pub fn start(&mut self, now_ns: u64) {
        self.wanted_awake = true;
        self.resume(now_ns);
    }

    /// Spins down once the queue is empty.
    pub fn stop(&mut self, now_ns: u64) {
        self.wanted_awake = false;
        self.resume(now_ns);
    }

    /// Ends what was due, and gives its tag if it was an I/O.
    pub fn advance(&mut self) -> Option<T> {
        let now_ns = self.due_ns;
        if self.state == State::Waking {
            self.woke_ns = now_ns;
        }
        let stopped = self.state == State::Stopping;
        self.enter(
            if stopped { State::Standby } else { State::Idle },
            now_ns,
            NEVER,
        );
        let done = self.serving.take();
        self.resume(now_ns);
        let done = done?;
        self.waited_us += (now_ns - done.at_ns) / 1000;
        Some(done.tag)
    }

    fn enter(&mut self, state: State, now_ns: u64, for_ns: u64) {
        if now_ns != self.since_ns {
            self.meter = self.meter(now_ns);
        }
        (self.state, self.since_ns, self.due_ns) = (state, now_ns, now_ns.saturating_add(for_ns));
    }

    /// A change of speed takes at least a nanosecond, so that its energy has a time to be spread over.
    fn resume(&mut self, now_ns: u64) {
        match self.state {
            State::Idle if !self.queue.is_empty() => self.serve(now_ns),
            State::Idle if !self.wanted_awake => {
                self.enter(
                    State::Stopping,
                    now_ns,
                    nanoseconds(self.profile.spin_down_s).max(1),
                );
            }
            State::Standby if self.wanted_awake => {
                self.enter(
                    State::Waking,
                    now_ns,
                    nanoseconds(self.profile.spin_up_s).max(1),
                );
                self.head = UNKNOWN;
                if std::mem::replace(&mut self.day, now_ns / DAY) != self.day {
                    self.spin_ups_today = 0;
                }
                self.spin_ups_today += 1;
                let meter = &mut self.meter;
                meter.spin_ups += 1;
                meter.most_spin_ups_in_a_day =
                    meter.most_spin_ups_in_a_day.max(self.spin_ups_today);
            }
            _ => {}
        }
    }

    fn serve(&mut self, now_ns: u64) {
        let depth = if self.merged_bytes < MAX_MERGED_BYTES {
            MERGE_DEPTH
        } else {
            0
        };
        // Unaligned writes in a stream share a page, which md's stripe cache moves only once.
        let continues = |Queued { io, at_ns, .. }: &Queued<T>| {
            let overlap = if *at_ns < now_ns { PAGE } else { 0 };
            io.op == self.last_op && self.head.wrapping_sub(io.offset) <= overlap
        };
        let merged = self.queue.iter().take(depth).position(continues);
        let Some(next) = self.queue.remove(merged.unwrap_or(0)) else {
            return;
        };
        let io = next.io;
        let transfer_ns = |bytes: u64| bytes as f64 * 1e3 / self.profile.transfer_mb_s;
        let mut service_ns = 0.0;
        if io.op != Op::Flush {
            // A short gap ahead passes under the head sooner than a seek ends.
            let gap = merged.map(|_| 0).or(io.offset.checked_sub(self.head));
            let gap_ns = gap.map_or(f64::MAX, transfer_ns);
            service_ns = gap_ns.min(self.profile.access_ms * 1e6) + transfer_ns(io.len);
            self.meter.ios += 1;
            self.merged_bytes = merged.map_or(0, |_| self.merged_bytes) + io.len;
            (self.head, self.last_op) = (io.offset + io.len, io.op);
        }
        match io.op {
            Op::Read => self.meter.read_bytes += io.len,
            _ => self.meter.written_bytes += io.len,
        }
        self.serving = Some(next);
        self.enter(State::Active, now_ns, service_ns as u64);
    }
}
