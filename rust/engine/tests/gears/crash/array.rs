// SPDX-License-Identifier: GPL-2.0

//! A model of md on the members: chunks striped in F+1 copies. Like parity RAID it reads before it
//! writes, and all that it does comes back to the engine as the members' requests.

use crate::disk::SECTOR;
use paraid_engine::queue::Op;
use paraid_engine::slots::{each, first, has, Slots};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

const CHUNK_SECTORS: u64 = 128;
const DATA_SECTOR: u64 = 2048;
const SUPERBLOCK: Range<u64> = 8..16;

/// What md is asked to do.
#[derive(Default)]
pub struct Work {
    pub reads: bool,
    pub sectors: Range<u64>,
    pub data: Vec<u8>,
    pub has_preflush: bool,
    pub has_fua: bool,
}

/// A request to a member, for a job.
pub struct Part {
    pub job: u64,
    pub member: usize,
    pub op: Op,
    pub sectors: Range<u64>,
    /// Where it lies in the job's data.
    pub at: usize,
    pub data: Vec<u8>,
    pub is_durable: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Queued,
    Flushing,
    Reading,
    Writing,
}

struct Job<T> {
    /// `None` for a resync, which writes what it reads.
    client: Option<T>,
    work: Work,
    stage: Stage,
    pending: usize,
    /// A member has failed during this stage.
    is_disturbed: bool,
}

pub struct Array<T> {
    members: usize,
    copies: u64,
    pub sectors: u64,
    /// md's own opinion, which its superblocks keep.
    pub failed: Slots,
    /// Its bitmap: the chunks whose copies a crash may leave different.
    dirty: BTreeSet<u64>,
    jobs: BTreeMap<u64, Job<T>>,
    count: u64,
    /// Every request fails.
    pub is_broken: bool,
    /// As md does. Otherwise the member fails, which keeps the oracle exact.
    pub hides_flush_errors: bool,
}

impl<T> Array<T> {
    pub fn new(members: usize, tolerance: usize, member_bytes: u64) -> Self {
        let (rows, copies) = (
            (member_bytes / SECTOR as u64 - DATA_SECTOR) / CHUNK_SECTORS,
            tolerance as u64 + 1,
        );
        Self {
            members,
            copies,
            sectors: rows * members as u64 / copies * CHUNK_SECTORS,
            failed: Slots::NONE,
            dirty: BTreeSet::new(),
            jobs: BTreeMap::new(),
            count: 0,
            is_broken: false,
            hides_flush_errors: false,
        }
    }

    pub fn stripe_bytes(&self) -> u64 {
        self.members as u64 * CHUNK_SECTORS * SECTOR as u64
    }

    pub fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    pub fn submit(&mut self, client: Option<T>, work: Work) {
        self.count += 1;
        let job = Job {
            client,
            work,
            stage: Stage::Queued,
            pending: 0,
            is_disturbed: false,
        };
        self.jobs.insert(self.count, job);
    }

    pub fn crash(&mut self) {
        self.jobs.clear();
    }

    /// Begins to make the copies of each dirty chunk alike, and durable.
    pub fn resync(&mut self) {
        for chunk in self.dirty.clone() {
            let sectors = chunk * CHUNK_SECTORS..(chunk + 1) * CHUNK_SECTORS;
            let data = vec![0; CHUNK_SECTORS as usize * SECTOR];
            self.submit(
                None,
                Work {
                    sectors,
                    data,
                    has_fua: true,
                    ..Work::default()
                },
            );
        }
    }

    /// The resync has ended.
    pub fn mark_clean(&mut self) {
        self.dirty.clear();
    }

    /// Requests that belong to no job.
    pub fn superblock_writes(&self) -> Vec<Part> {
        let write = |member| Part {
            job: 0,
            member,
            op: Op::Write,
            sectors: SUPERBLOCK,
            at: 0,
            data: vec![fastrand::u8(..); 8 * SECTOR],
            is_durable: true,
        };
        each(first(self.members) & !self.failed)
            .map(write)
            .collect()
    }

    pub fn part_ended(&mut self, part: &Part, ok: bool) {
        let ok = ok || (self.hides_flush_errors && part.sectors.is_empty());
        self.failed
            .set(part.member, !ok || has(self.failed, part.member));
        let Some(job) = self.jobs.get_mut(&part.job) else {
            return;
        };
        job.pending -= 1;
        job.is_disturbed |= !ok;
        if ok && part.op == Op::Read && (job.work.reads || job.client.is_none()) {
            job.work.data[part.at..][..part.data.len()].copy_from_slice(&part.data);
        }
    }

    /// Takes every job as far as it can go. Gives the members' new requests, and the jobs that have ended.
    pub fn advance(&mut self) -> (Vec<Part>, Vec<(T, Work, bool)>) {
        let (mut parts, mut ended) = (Vec::new(), Vec::new());
        for number in self.jobs.keys().copied().collect::<Vec<_>>() {
            while self.jobs.get(&number).is_some_and(|job| job.pending == 0)
                && !self.is_behind_another(number)
            {
                let mut job = self.jobs.remove(&number).unwrap();
                match self.next_stage(number, &mut job) {
                    Ok(Some(new)) => {
                        job.pending = new.len();
                        parts.extend(new);
                        self.jobs.insert(number, job);
                    }
                    outcome => {
                        ended.extend(job.client.map(|client| (client, job.work, outcome.is_ok())))
                    }
                }
            }
        }
        (parts, ended)
    }

    /// Overlapping jobs take turns, as they do in a stripe cache, but in no set order.
    fn is_behind_another(&self, number: u64) -> bool {
        let own = &self.jobs[&number];
        let overlaps = |other: &Job<T>| {
            other.work.sectors.start < own.work.sectors.end
                && own.work.sectors.start < other.work.sectors.end
        };
        own.stage == Stage::Queued
            && self
                .jobs
                .values()
                .any(|other| other.stage != Stage::Queued && overlaps(other))
    }

    fn next_stage(&mut self, number: u64, job: &mut Job<T>) -> Result<Option<Vec<Part>>, ()> {
        let is_disturbed = std::mem::take(&mut job.is_disturbed);
        if self.is_broken || self.failed.count() as u64 >= self.copies {
            return Err(());
        }
        job.stage = match job.stage {
            Stage::Queued => Stage::Flushing,
            Stage::Flushing => Stage::Reading,
            Stage::Reading if is_disturbed => Stage::Reading,
            Stage::Reading if !job.work.reads => Stage::Writing,
            Stage::Reading | Stage::Writing => return Ok(None),
        };
        let work = &job.work;
        let part = |member, op, sectors, at, data, is_durable| Part {
            job: number,
            member,
            op,
            sectors,
            at,
            data,
            is_durable,
        };
        if job.stage == Stage::Flushing {
            let members = each(first(self.members) & !self.failed).filter(|_| work.has_preflush);
            return Ok(Some(
                members
                    .map(|member| part(member, Op::Write, 0..0, 0, Vec::new(), true))
                    .collect(),
            ));
        }
        let (mut parts, mut sector) = (Vec::new(), work.sectors.start);
        while sector < work.sectors.end {
            let (chunk, within) = (sector / CHUNK_SECTORS, sector % CHUNK_SECTORS);
            let count = (CHUNK_SECTORS - within).min(work.sectors.end - sector);
            let at = (sector - work.sectors.start) as usize * SECTOR;
            let data = &work.data[at..][..count as usize * SECTOR];
            let places = (chunk * self.copies..(chunk + 1) * self.copies).map(|place| {
                let start = DATA_SECTOR + place / self.members as u64 * CHUNK_SECTORS + within;
                (place as usize % self.members, start..start + count)
            });
            let mut live = places.filter(|place| !has(self.failed, place.0));
            if job.stage == Stage::Reading {
                parts.extend(live.next().map(|(member, sectors)| {
                    part(member, Op::Read, sectors, at, data.to_vec(), false)
                }));
            } else {
                self.dirty.insert(chunk);
                parts.extend(live.map(|(member, sectors)| {
                    part(member, Op::Write, sectors, at, data.to_vec(), work.has_fua)
                }));
            }
            sector += count;
        }
        Ok(Some(parts))
    }
}
