// SPDX-License-Identifier: GPL-2.0

//! Measures what users ask of the disks, and puts it to the policy.

use super::super::policy::{Load, Outlook};
use super::super::slots::{each, only, Slots};
use super::{stale_map, Platform, Reason, Set};

impl<P: Platform> Set<P> {
    /// A disk's load since the last call.
    pub(super) fn take_load(&mut self, disk: usize) -> Load {
        let totals = Load {
            busy_ms: self.platform.busy_ms(disk),
            waited_ms: self.platform.waited_ms(disk),
        };
        self.meter.take_load(disk, totals, self.platform.now_ms())
    }

    pub(super) fn sample(&mut self) {
        let now_ms = self.now_ms();
        let Some(elapsed_ms) = self.meter.begin_sample(now_ms) else {
            return;
        };
        for disk in each(self.all()) {
            let load = self.take_load(disk);
            if load.busy_ms > 0 {
                self.meter.note_use(now_ms);
            }
            if self.gates(only(disk)).any(|gate| gate.take_written()) {
                self.replicas.note_change(disk, now_ms);
            }
            self.policy
                .sample(disk, load, elapsed_ms, &self.state.settings);
        }
        self.power.account_time(!self.state.failed, elapsed_ms);
        self.inspect_disks();
        self.review_hints();
        self.read_access_logs(now_ms);
        if self.state.held.is_none() && self.state.failed == Slots::NONE && !self.power.holds_all()
        {
            self.consult_policy(now_ms);
        }
        let (goal, reason) = self.goal(now_ms);
        self.wake_for(goal, reason);
    }

    fn consult_policy(&mut self, now_ms: u64) {
        let (geometry, awake, unix_s) =
            (&self.state.geometry, self.awake(), self.platform.unix_s());
        let (lowest, sleepers) = (geometry.hosts(), self.sleepers());
        let least = self.least_gear().max(self.hints.gear().unwrap_or(0));
        let may_rest = self.shift.gear() == lowest
            && lowest > 0
            && self.settings().park_after_s > 0
            && self.goal(now_ms) == (lowest, Reason::Load)
            && self.shift.upshift().is_none()
            && self.power.up() == awake;
        let leaving = |gear| {
            if gear < lowest {
                awake
            } else {
                awake & !geometry.awake(gear)
            }
        };
        let stale_bytes = |gear| match geometry.is_hot() {
            true => self.hot.unfilled_bytes(leaving(gear)),
            false => each(leaving(gear) & sleepers)
                .map(|member| stale_map(&self.platform, member).bytes())
                .sum(),
        };
        let outlook = Outlook {
            geometry,
            settings: &self.state.settings,
            now_ms,
            gear: self.shift.gear(),
            wanted: self.shift.wanted(),
            in_gear_ms: self.shift.in_gear_ms(now_ms),
            idle_ms: self.meter.idle_ms(now_ms),
            spin_up_ms: self.power.spin_up_ms(),
            cycles_left: &|gear| {
                self.power
                    .cycles_left(leaving(gear), &self.state.settings, unix_s)
            },
            stale_bytes: &stale_bytes,
        };
        let chosen = self.policy.choose(&outlook).max(least);
        let parks = may_rest && chosen == lowest && self.policy.parks(&outlook);
        let wanted = geometry.gears().find(|&gear| gear >= chosen);
        self.shift.want(wanted.unwrap_or(geometry.disks()));
        self.shift.request_parking(parks);
    }
}
