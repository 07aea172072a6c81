// SPDX-License-Identifier: GPL-2.0

//! The address spaces, as types that cannot be mixed. A bare number of bytes is a length.

use core::ops::{Add, AddAssign, Div, Rem, Sub};

macro_rules! address {
    ($(#[$meta:meta])* $name:ident) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl $name {
            /// How many bytes lie between it and a later one, or 0.
            pub fn bytes_to(self, end: Self) -> u64 {
                end.0.saturating_sub(self.0)
            }
        }

        /// Moves on by a length.
        impl Add<u64> for $name {
            type Output = Self;

            fn add(self, len: u64) -> Self {
                Self(self.0 + len)
            }
        }
    };
}

address! {
    /// Bytes from the start of a member, or of the volume.
    MemberOffset
}

address! {
    /// Bytes from the start of a physical disk.
    DiskOffset
}

address! {
    /// Bytes from the start of the journal.
    JournalPosition
}

impl MemberOffset {
    /// The first byte.
    pub const START: Self = Self(0);

    /// For a length that has not been checked.
    pub(crate) fn saturating_add(self, len: u64) -> Self {
        Self(self.0.saturating_add(len))
    }

    pub(crate) fn saturating_sub(self, len: u64) -> Self {
        Self(self.0.saturating_sub(len))
    }

    pub(crate) fn next_multiple_of(self, unit_bytes: u64) -> Self {
        Self(self.0.next_multiple_of(unit_bytes))
    }

    /// Every `step`th offset from this one, short of `end`.
    pub(crate) fn steps(self, end: Self, step: usize) -> impl Iterator<Item = Self> + Clone {
        (self.0..end.0).step_by(step).map(Self)
    }
}

impl AddAssign<u64> for MemberOffset {
    fn add_assign(&mut self, len: u64) {
        self.0 += len;
    }
}

/// The length since an earlier offset.
impl Sub for MemberOffset {
    type Output = u64;

    fn sub(self, start: Self) -> u64 {
        self.0 - start.0
    }
}

/// The number of the unit that holds it.
impl Div<u64> for MemberOffset {
    type Output = u64;

    fn div(self, unit_bytes: u64) -> u64 {
        self.0 / unit_bytes
    }
}

/// How far into its unit it lies.
impl Rem<u64> for MemberOffset {
    type Output = u64;

    fn rem(self, unit_bytes: u64) -> u64 {
        self.0 % unit_bytes
    }
}
