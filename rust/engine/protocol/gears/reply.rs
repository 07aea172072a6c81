// SPDX-License-Identifier: GPL-2.0

//! The replies to `replace` and `lost`.
//!
//! `list` gives a name on each line, and `resident` a flag for each range with nothing between them.

use super::super::field::{keywords, Field};
use core::fmt;

/// What `replace` did with the contents of the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replaced {
    /// It has all of the slot's data: it is the old disk, or a whole copy of that.
    Kept,
    /// md must rebuild it.
    Blank,
    /// The slot's working disk is being copied to it.
    Copying,
}

keywords!(Replaced {
    Kept = "kept",
    Blank = "blank",
    Copying = "copying",
});

/// A line of the reply to `lost`: a range of the member, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct LostRange {
    pub offset: u64,
    pub len: u64,
}

impl LostRange {
    /// Reads one line.
    pub fn parse(line: &str) -> Option<Self> {
        let (offset, len) = line.split_once(' ')?;
        Some(Self {
            offset: Field::parse(offset)?,
            len: Field::parse(len)?,
        })
    }
}

impl fmt::Display for LostRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.offset, self.len)
    }
}
