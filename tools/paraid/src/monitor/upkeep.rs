// SPDX-License-Identifier: GPL-2.0

//! What the monitor does for a set's volume, hot zone and disks. Each may take long, so none runs in its loop.

use crate::pin::{warm, warm_record};
use crate::set::{successor, volume::Volume, Set, Status};
use crate::{md::Array, why};
use anyhow::Result;
use paraid_engine::protocol::gears::status::{Mode, Power};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

const FIRST_RETRY: Duration = Duration::from_millis(200);
const LAST_RETRY: Duration = Duration::from_secs(600);

/// Work that runs once at a time, and after each failure rests for twice as long.
#[derive(Default)]
struct Job {
    thread: Option<JoinHandle<Result<()>>>,
    retry: Option<(Instant, Duration)>,
    complaint: String,
}

impl Job {
    /// Tells whether it is to be called again soon.
    fn run_if(&mut self, is_due: bool, name: &str, work: fn(&str) -> Result<()>) -> bool {
        match self
            .thread
            .take_if(|thread| thread.is_finished())
            .map(JoinHandle::join)
        {
            Some(Ok(Err(error))) => {
                let rest = self
                    .retry
                    .map_or(FIRST_RETRY, |retry| LAST_RETRY.min(2 * retry.1));
                self.retry = Some((Instant::now() + rest, rest));
                let complaint = format!("{name}: {error:#}");
                if std::mem::replace(&mut self.complaint, complaint) != self.complaint {
                    log::warn!("{}", self.complaint);
                }
            }
            Some(_) => (self.retry, self.complaint) = Default::default(),
            None => {}
        }
        self.retry = self.retry.filter(|_| is_due || self.thread.is_some());
        if is_due
            && self.thread.is_none()
            && self.retry.is_none_or(|retry| retry.0 <= Instant::now())
        {
            let name = name.to_owned();
            self.thread = Some(thread::spawn(move || work(&name)));
        }
        self.thread.is_some() || self.retry.is_some_and(|retry| retry.1 < LAST_RETRY)
    }
}

#[derive(Default)]
pub struct Upkeep {
    start: Job,
    warm: Job,
    blame: Job,
    take_over: Job,
    /// The number of the newest wake that has been looked into.
    seen_wake: u64,
}

impl Upkeep {
    /// Tells whether it is to be called again soon.
    pub fn look(&mut self, client: &Set, set: &Status, arrays: &[Array]) -> bool {
        let name = set.name();
        let all_spin = set.disks.iter().all(|disk| disk.power == Power::Active);
        let may_warm =
            set.volume_device().is_some() && all_spin && set.mode == Mode::Auto && !set.md_hold;
        // A module that keeps no wakes refuses the request.
        let newest_wake = client
            .wakes()
            .unwrap_or_default()
            .last()
            .map_or(0, |wake| wake.number);
        let has_new_wake = self.blame.thread.is_none()
            && std::mem::replace(&mut self.seen_wake, newest_wake) != newest_wake;
        self.start
            .run_if(Volume::needs_start(set, arrays), name, |name| {
                Volume::of(name)?.start_unless_stopped()
            })
            | self
                .warm
                .run_if(may_warm && warm_record::is_due(set), name, warm::if_due)
            | self
                .take_over
                .run_if(successor::ready(set).is_some(), name, |name| {
                    successor::take_over_if_ready(&Set::open(name)?)
                })
            | self.blame.run_if(has_new_wake, name, |name| {
                why::note_files(&Set::open(name)?)
            })
    }
}
