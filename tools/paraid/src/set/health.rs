// SPDX-License-Identifier: GPL-2.0

//! Whether a set and its arrays still have their redundancy.

use super::{arrays, status::Status};
use crate::md::Array;
use paraid_engine::protocol::gears::status::Condition;

/// Each value is its exit status from `mdadm --detail --test`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Healthy = 0,
    Degraded = 1,
    Failed = 2,
}

impl Health {
    pub fn of(set: &Status) -> Self {
        let most = set.max_losses.unwrap_or(0).max(set.tolerance);
        let of_set = match set.failed_slots().next() {
            None if set.lost_bytes() == 0 => Self::Healthy,
            _ if set.failed_members() <= most && !arrays::needs_failed_disks(set) => Self::Degraded,
            _ => Self::Failed,
        };
        let of_volume = match set.volume_state() {
            Condition::Stalled => Self::Failed,
            _ if set.volume_lost_bytes() > 0 => Self::Degraded,
            _ => Self::Healthy,
        };
        let of_array = |array: &Array| match (array.is_broken(), array.is_degraded()) {
            (true, _) => Self::Failed,
            (false, true) => Self::Degraded,
            (false, false) => Self::Healthy,
        };
        arrays::on(set)
            .iter()
            .map(of_array)
            .fold(of_set.max(of_volume), Self::max)
    }
}
