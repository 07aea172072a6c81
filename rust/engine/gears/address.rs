// SPDX-License-Identifier: GPL-2.0

//! The address spaces besides a member's, as types that cannot be mixed with it or with each other.
//! A bare number of bytes is a length, or an offset in a member.

use core::ops::Add;

macro_rules! address {
    ($(#[$meta:meta])* $name:ident) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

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
    /// Bytes from the start of a physical disk.
    DiskOffset
}

address! {
    /// Bytes from the start of the journal.
    JournalPosition
}

impl JournalPosition {
    /// How many bytes lie between it and a later position.
    pub(crate) fn bytes_to(self, end: Self) -> u64 {
        end.0.saturating_sub(self.0)
    }
}
