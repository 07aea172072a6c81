// SPDX-License-Identifier: GPL-2.0

//! How near a device is to refusing writes.

use super::geometry::charge;

/// The steps at which the administrator is told, from the least serious.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fill {
    /// There is room.
    #[default]
    Low,
    /// 80% of the capacity is used.
    High,
    /// 95% is.
    Critical,
    /// A ublock that does not shrink would not fit.
    Full,
}

impl Fill {
    /// Every step.
    pub const ALL: [Self; 4] = [Self::Low, Self::High, Self::Critical, Self::Full];

    /// The step of an overcommitted device. No other can fill up.
    pub fn of(used_bytes: u64, capacity_bytes: u64, ublock_bytes: u32) -> Self {
        let free = capacity_bytes.saturating_sub(used_bytes);
        if free < charge(ublock_bytes).into() {
            Self::Full
        } else if free <= capacity_bytes / 20 {
            Self::Critical
        } else if free <= capacity_bytes / 5 {
            Self::High
        } else {
            Self::Low
        }
    }

    /// What a uevent calls it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Low => "low",
            Self::High => "high",
            Self::Critical => "critical",
            Self::Full => "full",
        }
    }
}
