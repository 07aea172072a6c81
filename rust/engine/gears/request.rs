// SPDX-License-Identifier: GPL-2.0

//! Arguments that a set takes from its administrator.

use super::address::MemberOffset;

/// How many extents of the hot zone one request may want, as the members' requests wait meanwhile.
pub const MAX_WANTED: usize = 1 << 17;

/// A range of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct MemberRange {
    pub member: usize,
    pub offset: MemberOffset,
    pub len: u64,
}

/// What an assembly or a replacement may do without.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consent {
    /// Only the disks that are known to have failed.
    Strict,
    /// As many disks as md could.
    Degraded,
    /// Anything, the journal included.
    Force,
}
