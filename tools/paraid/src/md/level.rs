// SPDX-License-Identifier: GPL-2.0

//! The RAID levels that a set can carry.

use super::layout::{near_and_far, Layout, Rotation};
use anyhow::{Context, Result};
use std::{fmt, str::FromStr};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Raid0 = 0,
    Raid1 = 1,
    Raid4 = 4,
    Raid5 = 5,
    Raid6 = 6,
    Raid10 = 10,
}

impl Level {
    pub const ALL: [Self; 6] = [
        Self::Raid0,
        Self::Raid1,
        Self::Raid4,
        Self::Raid5,
        Self::Raid6,
        Self::Raid10,
    ];

    /// How many lost disks every array of this level survives.
    pub fn tolerance(self) -> usize {
        match self {
            Self::Raid0 => 0,
            Self::Raid6 => 2,
            _ => 1,
        }
    }

    pub fn has_parity(self) -> bool {
        matches!(self, Self::Raid4 | Self::Raid5 | Self::Raid6)
    }

    /// How many lost disks one array survives, given its `raid_disks` and `layout` in sysfs.
    pub fn redundancy(self, disks: u64, layout: u64) -> u64 {
        let (near, far) = near_and_far(layout);
        match self {
            Self::Raid1 => disks.saturating_sub(1),
            Self::Raid10 => (near * far).saturating_sub(1),
            _ => self.tolerance() as u64,
        }
    }

    /// What mdadm chooses unless it is told otherwise.
    pub fn default_layout(self, disks: u64) -> Layout {
        let parity = |rotation, symmetric| Layout::Parity {
            rotating: self.tolerance() as u64,
            fixed: 0,
            rotation,
            symmetric,
        };
        match self {
            Self::Raid0 => Layout::Striped,
            Self::Raid1 => Layout::Mirrored,
            Self::Raid4 => parity(Rotation::Last, false),
            Self::Raid5 | Self::Raid6 => parity(Rotation::Left, true),
            Self::Raid10 => Layout::Copies {
                near: 2,
                far: 1,
                offset: false,
                set: disks,
            },
        }
    }
}

/// Reads a level as people write it: `5`, `raid5`, `RAID-5` or `mirror`.
impl FromStr for Level {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let lower = text.to_lowercase();
        let number = match lower.trim_start_matches("raid").trim_start_matches('-') {
            "stripe" => Some(0),
            "mirror" => Some(1),
            digits => digits.parse().ok(),
        };
        let level = Self::ALL
            .into_iter()
            .find(|&level| Some(level as u8) == number);
        level.with_context(|| format!("level {text:?} is not supported: use 0, 1, 4, 5, 6 or 10"))
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RAID-{}", *self as u8)
    }
}
