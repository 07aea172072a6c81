// SPDX-License-Identifier: GPL-2.0

//! Keeps the journal on as many disks as md's redundancy calls for, and the set out of lower gears.

use super::super::md::Report;
use super::super::slots::Slots;
use super::{Platform, Set, Task};

impl<P: Platform> Task<'_, P> {
    /// Takes in what the array on the members can now lose, and stores it.
    pub async fn follow_md(&mut self, report: Report) {
        let before = self.state.tolerance();
        if !self.state.follow_md(report) {
            return;
        }
        if self.state.tolerance() != before {
            self.platform.log(format_args!(
                "tolerance {before} to {}: the lowest gear is now {}",
                self.state.tolerance(),
                self.least_gear()
            ));
        }
        self.commit(self.awake()).await;
    }
}

impl<P: Platform> Set<P> {
    /// The slots on which the next journal is to be kept, if the set has enough.
    pub(super) fn wanted_mirrors(&self) -> Option<Slots> {
        self.geometry().mirrors_for(self.state.tolerance())
    }

    /// The lowest gear in which those are all awake.
    pub(super) fn least_gear(&self) -> usize {
        let geometry = self.geometry();
        let lowest = |mirrors: Slots| {
            let mut gears = geometry.gears();
            gears.find(|&gear| mirrors & !geometry.awake(gear) == Slots::NONE)
        };
        self.wanted_mirrors().and_then(lowest).unwrap_or(self.top())
    }

    /// Whether the journal is in use on other slots than those, which only top gear can change.
    pub(super) fn mirrors_must_change(&self) -> bool {
        !self.is_in_top_gear() && self.wanted_mirrors() != Some(self.state.mirrors)
    }
}
