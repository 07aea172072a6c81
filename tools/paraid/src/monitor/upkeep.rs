// SPDX-License-Identifier: GPL-2.0

//! What the monitor does for a set's volume, hot zone and disks. Each may take long, so none runs in its loop.

use super::job::Job;
use crate::pin::{warm, warm_record};
use crate::set::{successor, volume::Volume, Set, Status};
use crate::{md::Array, why};
use paraid_engine::protocol::gears::status::{Mode, Power};

#[derive(Default)]
pub struct Upkeep {
    start: Job,
    warm: Job<{ warm_record::REST_FACTOR }>,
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
        let has_new_wake = !self.blame.is_running()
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
