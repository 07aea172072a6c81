// SPDX-License-Identifier: GPL-2.0

//! A trace, md and the disks, on one clock.

use crate::disk::{Disk, Io, Meter};
use crate::md::{Bio, Md, QUEUE_DEPTH};
use crate::trace::{Replay, Request, Trace};
use crate::units::{seconds, DAY, NEVER, SECOND};
use crate::{latency::Latency, raid::Raid};
use anyhow::Result;
use paraid::power::Profile;

const TIMELINE_POINTS: u64 = 480;

/// Totals from the start of a replay.
#[derive(Clone, Copy, Debug, Default)]
pub struct Point {
    pub at_s: f64,
    pub requests: u64,
    pub joules: f64,
    pub awake_disk_s: f64,
}

/// What a policy made of a trace.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub joules: f64,
    pub spin_ups: u64,
    pub cycles_per_disk_day: f64,
    /// `None` if no request was replayed.
    pub latency: Option<Latency>,
    pub disks: Vec<Meter>,
    pub timeline: Vec<Point>,
    pub shifts: Vec<Shift>,
    pub shift_count: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Shift {
    pub at_s: f64,
    pub gear: usize,
}

/// A trace shorter than a day counts as a whole one, as it does for a daily budget.
pub fn per_day(cycles: u64, duration_ns: u64) -> f64 {
    cycles as f64 / (duration_ns as f64 / DAY as f64).max(1.0)
}

/// What the caller of [`World::step`] must deal with, besides md's outbox.
pub enum Event<T> {
    Done {
        disk: usize,
        tag: T,
    },
    /// A request has come for the volume.
    Arrived(Request),
    Other,
    Deadline,
}

pub struct World<'a, T> {
    pub now_ns: u64,
    pub md: Md,
    pub disks: Vec<Disk<T>>,
    /// How many requests the volume has, if they go to one and not to md.
    pub in_volume: Option<usize>,
    members: usize,
    replay: Replay<'a>,
    next: Option<Request>,
    arrived: u64,
    duration_ns: u64,
    timeline: Vec<Point>,
    point_due_ns: u64,
}

impl<'a, T> World<'a, T> {
    pub fn new(trace: &'a Trace, raid: Raid, profile: Profile) -> Self {
        let mut replay = trace.replay();
        Self {
            now_ns: 0,
            md: Md::new(raid),
            disks: (0..raid.disks).map(|_| Disk::new(profile)).collect(),
            in_volume: None,
            members: raid.disks,
            next: replay.next(),
            replay,
            arrived: 0,
            duration_ns: trace.duration_ns,
            timeline: Vec::new(),
            point_due_ns: 0,
        }
    }

    pub fn is_over(&self) -> bool {
        self.next.is_none() && self.md.is_idle() && self.in_volume.unwrap_or(0) == 0
    }

    /// Moves to the next event, or to the deadline if that comes first.
    pub fn step(&mut self, deadline_ns: u64) -> Event<T> {
        let arrival_ns = self
            .next
            .filter(|_| {
                self.in_volume
                    .map_or(self.md.has_room(), |count| count < QUEUE_DEPTH)
            })
            .map_or(NEVER, |next| next.at_ns);
        let (mut disk, mut disk_ns) = (0, NEVER);
        for (slot, other) in self.disks.iter().enumerate() {
            if other.due_ns < disk_ns {
                (disk, disk_ns) = (slot, other.due_ns);
            }
        }
        let at_ns = disk_ns
            .min(arrival_ns)
            .min(self.md.clean_due_ns)
            .min(deadline_ns);
        while self.point_due_ns <= at_ns {
            self.add_point(self.point_due_ns);
            self.point_due_ns += (self.duration_ns / TIMELINE_POINTS).max(SECOND / 10);
            if self.point_due_ns >= self.duration_ns {
                self.point_due_ns = NEVER;
                break;
            }
        }
        self.now_ns = self.now_ns.max(at_ns);
        if at_ns == disk_ns {
            return self.disks[disk]
                .advance()
                .map_or(Event::Other, |tag| Event::Done { disk, tag });
        }
        match self.next {
            Some(request) if at_ns == arrival_ns => {
                self.arrived += 1;
                self.next = self.replay.next();
                if let Some(count) = &mut self.in_volume {
                    *count += 1;
                    return Event::Arrived(request);
                }
                self.md.submit(request, None);
            }
            _ if at_ns == self.md.clean_due_ns => self.md.mark_clean(),
            _ => return Event::Deadline,
        }
        Event::Other
    }

    /// Sends a member's request to its own disk.
    pub fn send(&mut self, bio: &Bio, tag: T) {
        self.disks[bio.piece.member].submit(
            self.now_ns,
            Io {
                op: bio.op,
                offset: bio.piece.offset,
                len: bio.piece.len,
            },
            tag,
        );
    }

    pub fn meters(&self) -> impl Iterator<Item = Meter> + '_ {
        self.disks.iter().map(|disk| disk.meter(self.now_ns))
    }

    fn add_point(&mut self, at_ns: u64) {
        let meters = self.disks.iter().map(|disk| disk.meter(at_ns));
        self.timeline.push(Point {
            at_s: seconds(at_ns),
            requests: self.arrived,
            joules: meters.clone().map(|meter| meter.joules).sum(),
            awake_disk_s: meters
                .take(self.members)
                .map(|meter| seconds(at_ns - meter.standby_ns))
                .sum(),
        });
    }

    pub fn finish(&mut self) -> Result<Outcome> {
        self.replay.finish()?;
        self.add_point(self.now_ns);
        let disks: Vec<Meter> = self.meters().collect();
        let spin_ups = disks.iter().take(self.members).map(|meter| meter.spin_ups);
        Ok(Outcome {
            joules: disks.iter().map(|meter| meter.joules).sum(),
            spin_ups: spin_ups.clone().sum(),
            cycles_per_disk_day: per_day(spin_ups.max().unwrap_or(0), self.duration_ns),
            latency: Some(std::mem::take(&mut self.md.latency)),
            disks,
            timeline: std::mem::take(&mut self.timeline),
            ..Outcome::default()
        })
    }
}
