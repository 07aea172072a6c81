// SPDX-License-Identifier: GPL-2.0

//! Sets of disks, and which of them hold a range of a file.

use anyhow::{ensure, Result};
use serde::{Deserialize, Serialize, Serializer};
use std::{fmt, ops};

/// A set of slots: the tag of a task.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Disks(pub u64);

impl Disks {
    /// Slots are below this.
    pub const MAX: usize = 64;
    pub const NONE: Self = Self(0);

    pub fn contains(self, slot: usize) -> bool {
        slot < Self::MAX && (self.0 >> slot) & 1 == 1
    }

    /// # Panics
    ///
    /// If `slot` is not below [`Disks::MAX`].
    pub fn insert(&mut self, slot: usize) {
        assert!(slot < Self::MAX, "no set has a slot {slot}");
        self.0 |= 1 << slot;
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// The Hamming distance: how many disks change state between the two.
    pub fn distance(self, other: Self) -> usize {
        Self(self.0 ^ other.0).count()
    }

    pub fn slots(self) -> impl Iterator<Item = usize> {
        let mut left = self.0;
        std::iter::from_fn(move || {
            let slot = (left != 0).then(|| left.trailing_zeros() as usize)?;
            left &= left - 1;
            Some(slot)
        })
    }
}

impl ops::BitOr for Disks {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl ops::BitAnd for Disks {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl FromIterator<usize> for Disks {
    fn from_iter<I: IntoIterator<Item = usize>>(slots: I) -> Self {
        let mut disks = Self::NONE;
        slots.into_iter().for_each(|slot| disks.insert(slot));
        disks
    }
}

impl std::iter::Sum for Disks {
    fn sum<I: Iterator<Item = Self>>(sets: I) -> Self {
        sets.fold(Self::NONE, ops::BitOr::bitor)
    }
}

impl fmt::Display for Disks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slots: Vec<_> = self.slots().map(|slot| slot.to_string()).collect();
        match slots.is_empty() {
            true => f.pad("none"),
            false => f.pad(&slots.join(",")),
        }
    }
}

impl Serialize for Disks {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.slots())
    }
}

/// Where the bytes of a file lie.
pub trait Placement {
    fn disks(&self, bytes: ops::Range<u64>) -> Disks;
}

/// A file dealt in stripe units over consecutive disks.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "Triplet")]
pub struct Striping(Triplet);

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Triplet {
    starting_disk: usize,
    stripe_factor: usize,
    stripe_size: u64,
    disks: Option<usize>,
}

impl Striping {
    /// Uses `stripe_factor` disks from `starting_disk` on, wrapping round after `disks`.
    pub fn new(
        starting_disk: usize,
        stripe_factor: usize,
        stripe_size: u64,
        disks: usize,
    ) -> Result<Self> {
        Self::try_from(Triplet {
            starting_disk,
            stripe_factor,
            stripe_size,
            disks: Some(disks),
        })
    }
}

impl TryFrom<Triplet> for Striping {
    type Error = anyhow::Error;

    fn try_from(triplet: Triplet) -> Result<Self> {
        let disks = triplet.disks.unwrap_or(Disks::MAX);
        ensure!(disks <= Disks::MAX, "a set has at most 64 disks");
        ensure!(
            triplet.starting_disk < disks,
            "starting_disk must be below {disks}"
        );
        ensure!(
            (1..=disks).contains(&triplet.stripe_factor),
            "stripe_factor must be from 1 to {disks}"
        );
        ensure!(triplet.stripe_size > 0, "stripe_size must be above 0");
        Ok(Self(triplet))
    }
}

impl Placement for Striping {
    fn disks(&self, bytes: ops::Range<u64>) -> Disks {
        let Self(triplet) = self;
        if bytes.is_empty() {
            return Disks::NONE;
        }
        (bytes.start / triplet.stripe_size..=(bytes.end - 1) / triplet.stripe_size)
            .take(triplet.stripe_factor)
            .map(|unit| (unit % triplet.stripe_factor as u64) as usize)
            .map(|step| (triplet.starting_disk + step) % triplet.disks.unwrap_or(Disks::MAX))
            .collect()
    }
}
