// SPDX-License-Identifier: GPL-2.0

//! List scheduling of groups by the Hamming distance of their tags.

use super::groups::Group;
use super::task::{Options, Order};
use crate::disks::Disks;
use std::collections::BTreeSet;

/// How many tags one plan may compare. Up to 4096 groups, every choice sees every ready group.
const COMPARISONS: usize = 1 << 24;
const MIN_REACH: usize = 16;

#[derive(Clone, Default)]
struct Worker {
    ready: BTreeSet<(Disks, usize)>,
    /// The group that it runs, and when that ends.
    running: Option<(usize, f64)>,
    last: Disks,
}

impl Worker {
    /// The ready group that is nearest to `usage`, preferring those that need no further disk.
    /// It looks at `reach` tags either way, which are those that share the most leading bits.
    fn nearest(&self, usage: Disks, reach: usize) -> Option<(Disks, usize)> {
        let below = self.ready.range(..(usage, 0)).rev().take(reach);
        let above = self.ready.range((usage, 0)..).take(reach);
        below.chain(above).copied().min_by_key(|&(disks, group)| {
            let wakes = disks.without(usage) != Disks::NONE;
            (wakes, disks.distance(usage), group)
        })
    }
}

/// Every task, in the order in which the groups start.
pub fn sequence(groups: &[Group], options: Options) -> Vec<usize> {
    let reach = (COMPARISONS / groups.len().max(1)).max(MIN_REACH);
    let mut waits = vec![0usize; groups.len()];
    for &follower in groups.iter().flat_map(|group| &group.followers) {
        waits[follower] += 1;
    }
    let mut workers = vec![Worker::default(); options.workers];
    for (at, group) in groups.iter().enumerate() {
        if waits[at] == 0 {
            workers[group.worker].ready.insert((group.disks, at));
        }
    }
    let mut sequence = Vec::new();
    let (mut now_s, mut usage) = (0.0, options.awake);
    loop {
        // The free workers first agree on the disks to add, so that each may use the others'.
        let is_free = |worker: &&mut Worker| worker.running.is_none();
        if options.order == Order::AcrossWorkers {
            for worker in workers.iter_mut().filter(is_free) {
                let wanted = worker.nearest(usage, reach).map(|(disks, _)| disks);
                usage = usage | wanted.unwrap_or_default();
            }
        }
        for worker in workers.iter_mut().filter(is_free) {
            let target = match options.order {
                Order::AcrossWorkers => usage,
                _ => worker.last,
            };
            if let Some((disks, at)) = worker.nearest(target, reach) {
                worker.ready.remove(&(disks, at));
                worker.running = Some((at, now_s + groups[at].seconds));
                worker.last = disks;
                sequence.extend(&groups[at].tasks);
            }
        }

        let running = || workers.iter().filter_map(|worker| worker.running);
        let Some(next_s) = running().map(|(_, end_s)| end_s).reduce(f64::min) else {
            return sequence;
        };
        now_s = next_s;
        usage = running().map(|(at, _)| groups[at].disks).sum();
        for worker in 0..workers.len() {
            let ended = workers[worker].running.take_if(|run| run.1 <= now_s);
            for &follower in ended.iter().flat_map(|&(at, _)| &groups[at].followers) {
                waits[follower] -= 1;
                if waits[follower] == 0 {
                    let group = &groups[follower];
                    workers[group.worker].ready.insert((group.disks, follower));
                }
            }
        }
    }
}
