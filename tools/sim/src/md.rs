// SPDX-License-Identifier: GPL-2.0

//! md at work: requests in flight, read-modify-write, and its superblock's clean flag.

use crate::latency::Latency;
use crate::raid::{Piece, Raid};
use crate::trace::{Op, Request};
use crate::units::{MILLISECOND, NEVER};
use paraid::md::Level;
use std::collections::VecDeque;

/// Later requests wait in the trace, so an overload takes no memory. Their wait is counted.
pub const QUEUE_DEPTH: usize = 256;
/// md's `safe_mode_delay`: it marks the array clean this long after the last write.
const SAFE_MODE_NS: u64 = 200 * MILLISECOND;
const SUPERBLOCK_OFFSET: u64 = 4096;
const SUPERBLOCK_BYTES: u64 = 512;
/// The job that updates the superblocks.
const SUPERBLOCK_JOB: usize = 0;

/// A request to a member, or to the volume.
#[derive(Clone, Copy, Debug)]
pub struct Bio {
    pub op: Op,
    pub piece: Piece,
    /// With a preflush and FUA.
    pub durable: bool,
    /// It stands for a run of one-page requests, as parity RAID's stripe cache sends them.
    pub paged: bool,
    /// What it is a part of.
    pub job: usize,
}

impl Bio {
    pub fn for_volume(request: Request, slot: usize, job: usize) -> Self {
        let Request {
            op, offset, len, ..
        } = request;
        Self {
            op,
            piece: Piece {
                member: slot,
                offset,
                len,
            },
            durable: op == Op::Flush,
            paged: false,
            job,
        }
    }

    /// Takes its first `len` bytes off it.
    pub fn take_head(&mut self, len: u64) -> Self {
        let mut head = *self;
        head.piece.len = len;
        self.piece.offset += len;
        self.piece.len -= len;
        head
    }
}

#[derive(Clone, Default)]
struct Job {
    at_ns: u64,
    /// Who is told of its end, unless it is a user's own.
    client: Option<usize>,
    is_write: bool,
    outstanding: usize,
    reads: Vec<Piece>,
    writes: Vec<Piece>,
    waited_for_spin_up: bool,
}

pub struct Md {
    raid: Raid,
    jobs: Vec<Job>,
    free: Vec<usize>,
    /// Writes that wait for the superblocks to say that the array is dirty.
    blocked: Vec<usize>,
    dirty: bool,
    writing: usize,
    moved_ns: u64,
    pending: Vec<u32>,
    /// When [`Md::mark_clean`] is due.
    pub clean_due_ns: u64,
    /// What the members have yet to be given.
    pub outbox: VecDeque<Bio>,
    /// The clients whose requests have ended, each with whether it waited for a spin-up.
    pub ended: VecDeque<(usize, bool)>,
    pub latency: Latency,
}

impl Md {
    pub fn new(raid: Raid) -> Self {
        Self {
            raid,
            jobs: vec![Job::default(); QUEUE_DEPTH + 1],
            free: (1..=QUEUE_DEPTH).collect(),
            blocked: Vec::new(),
            dirty: false,
            writing: 0,
            moved_ns: 0,
            pending: vec![0; raid.disks],
            clean_due_ns: NEVER,
            outbox: VecDeque::new(),
            ended: VecDeque::new(),
            latency: Latency::default(),
        }
    }

    pub fn has_room(&self) -> bool {
        !self.free.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.free.len() == QUEUE_DEPTH && !self.is_updating() && self.clean_due_ns == NEVER
    }

    /// How long requests have been waiting with nothing done for them.
    pub fn stalled_ns(&self, now_ns: u64) -> u64 {
        if self.free.len() == QUEUE_DEPTH {
            0
        } else {
            now_ns - self.moved_ns
        }
    }

    fn is_updating(&self) -> bool {
        self.jobs[SUPERBLOCK_JOB].outstanding > 0
    }

    pub fn submit(&mut self, request: Request, client: Option<usize>) {
        self.moved_ns = self.moved_ns.max(request.at_ns);
        let index = self.free.pop().expect("the caller checks for room");
        let job = &mut self.jobs[index];
        (job.at_ns, job.client, job.waited_for_spin_up) = (request.at_ns, client, false);
        job.is_write = request.op == Op::Write && self.raid.level != Level::Raid0;
        let range = request.offset..request.offset + request.len;
        match request.op {
            Op::Flush => return self.send_to_all(index, Op::Flush, 0, 0),
            Op::Read => self.raid.read(range, &self.pending, &mut job.reads),
            Op::Write => self.raid.write(range, &mut job.reads, &mut job.writes),
        }
        if job.is_write {
            self.writing += 1;
            self.clean_due_ns = NEVER;
            if !self.dirty || self.is_updating() {
                self.blocked.push(index);
                return self.release_blocked();
            }
        }
        self.send_next(index);
    }

    pub fn mark_clean(&mut self) {
        self.clean_due_ns = NEVER;
        self.update_superblocks(false);
    }

    /// Takes in that a bio is done, having relied on disks that last woke at `woke_ns`.
    pub fn complete(&mut self, bio: Bio, now_ns: u64, woke_ns: u64) {
        self.moved_ns = now_ns;
        self.pending[bio.piece.member] -= 1;
        let job = &mut self.jobs[bio.job];
        job.outstanding -= 1;
        job.waited_for_spin_up |= woke_ns > job.at_ns;
        if bio.job == SUPERBLOCK_JOB {
            for &index in &self.blocked {
                self.jobs[index].waited_for_spin_up |= woke_ns > self.jobs[index].at_ns;
            }
            return self.release_blocked();
        }
        if job.outstanding > 0 {
            return;
        }
        if !job.writes.is_empty() {
            return self.send_next(bio.job);
        }
        match job.client {
            Some(client) => self.ended.push_back((client, job.waited_for_spin_up)),
            None => self
                .latency
                .record(now_ns - job.at_ns, job.waited_for_spin_up),
        }
        self.free.push(bio.job);
        if job.is_write {
            self.writing -= 1;
            if self.writing == 0 {
                self.clean_due_ns = now_ns + SAFE_MODE_NS;
            }
        }
    }

    /// Takes the first `len` bytes off a bio, as one of their own.
    pub fn split(&mut self, bio: &mut Bio, len: u64) -> Bio {
        self.pending[bio.piece.member] += 1;
        self.jobs[bio.job].outstanding += 1;
        bio.take_head(len)
    }

    /// Undoes [`Md::split`], if `next` continues `bio`.
    pub fn join(&mut self, bio: &mut Bio, next: &Bio) -> bool {
        let Piece {
            member,
            offset,
            len,
        } = bio.piece;
        let joins = bio.paged
            && (bio.job, member, offset + len) == (next.job, next.piece.member, next.piece.offset);
        if joins {
            bio.piece.len += next.piece.len;
            self.pending[member] -= 1;
            self.jobs[bio.job].outstanding -= 1;
        }
        joins
    }

    fn release_blocked(&mut self) {
        if self.is_updating() || self.blocked.is_empty() {
            return;
        }
        if !self.dirty {
            return self.update_superblocks(true);
        }
        for index in std::mem::take(&mut self.blocked) {
            self.send_next(index);
        }
    }

    fn update_superblocks(&mut self, dirty: bool) {
        self.dirty = dirty;
        self.send_to_all(
            SUPERBLOCK_JOB,
            Op::Write,
            SUPERBLOCK_OFFSET,
            SUPERBLOCK_BYTES,
        );
    }

    fn send_to_all(&mut self, job: usize, op: Op, offset: u64, len: u64) {
        self.jobs[job].outstanding = self.raid.disks;
        for member in 0..self.raid.disks {
            self.pending[member] += 1;
            self.outbox.push_back(Bio {
                op,
                piece: Piece {
                    member,
                    offset,
                    len,
                },
                durable: true,
                paged: false,
                job,
            });
        }
    }

    /// Sends a job's reads, or once they are done its writes.
    fn send_next(&mut self, index: usize) {
        let job = &mut self.jobs[index];
        let paged = job.is_write && self.raid.parities() > 0;
        let (op, pieces) = match job.reads.is_empty() {
            false => (Op::Read, &mut job.reads),
            true => (Op::Write, &mut job.writes),
        };
        job.outstanding = pieces.len();
        for piece in pieces.drain(..) {
            self.pending[piece.member] += 1;
            self.outbox.push_back(Bio {
                op,
                piece,
                durable: false,
                paged,
                job: index,
            });
        }
    }
}
