// SPDX-License-Identifier: GPL-2.0

//! What the set knows of the md array on its members.

use super::address::MemberOffset;
use super::codec::Reader;
use core::ops::Range;

/// md's superblock lies within this much of one end of a member.
pub(crate) const END_BYTES: u64 = 128 << 10;
const MAGIC: u32 = 0xa92b_4efc;
/// Where a version 1 superblock has its data offset, data size and own offset, in sectors.
const EXTENT_FIELDS: usize = 128;

/// What the monitor reports of the array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    /// Its RAID level.
    pub level: u8,
    /// It survives the loss of any this many members.
    pub redundancy: u8,
    /// With its spares, and luck, it can run without this many.
    pub max_losses: u8,
}

/// What the superblock keeps of the reports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    /// The least tolerance that the journal must have.
    pub tolerance: u8,
    /// As in [`Report`].
    pub max_losses: u8,
    /// The redundancy of the first array reported, if the set was made for a mirror and that was
    /// one; otherwise 0. A mirror's low gears always bear less than it does, and its owner chose them.
    pub accepted: Option<u8>,
}

impl Needs {
    /// Takes in a report, for a set that was last known to carry RAID-`level`.
    pub(crate) fn after(self, report: Report, level: u8) -> Self {
        let is_mirror = report.level == 1;
        let chosen = if is_mirror && level == 1 {
            report.redundancy
        } else {
            0
        };
        let accepted = self.accepted.unwrap_or(chosen);
        let is_accepted = is_mirror && report.redundancy <= accepted;
        Self {
            tolerance: if is_accepted { 0 } else { report.redundancy },
            max_losses: report.max_losses,
            accepted: Some(accepted),
        }
    }
}

/// Where metadata 1.2, 1.1, 1.0 and 0.90 put the superblock of a member of whole 4 KiB.
pub fn superblock_offsets(member_bytes: u64) -> [u64; 4] {
    let oldest = (member_bytes >> 16).saturating_sub(1) << 16;
    [4 << 10, 0, member_bytes.saturating_sub(8 << 10), oldest]
}

/// The part of a member that holds md's superblock and bitmap, if `block`, from `offset`, is that
/// superblock.
pub(crate) fn metadata(
    block: &[u8],
    offset: MemberOffset,
    member_bytes: u64,
) -> Option<Range<MemberOffset>> {
    let mut head = Reader(block);
    let version = (head.u32() == MAGIC).then(|| head.u32())?;
    let mut fields = Reader(block.get(EXTENT_FIELDS..)?);
    let [data_offset, data_bytes, own_offset] = [(); 3].map(|()| fields.u64().saturating_mul(512));
    let MemberOffset(offset) = offset;
    let is_at_start = offset < END_BYTES;
    let bytes = match version {
        0 if !is_at_start => Some(offset..member_bytes),
        1 if own_offset == offset && is_at_start => Some(0..data_offset.min(member_bytes)),
        1 if own_offset == offset => {
            Some(data_offset.saturating_add(data_bytes).min(offset)..member_bytes)
        }
        _ => None,
    }?;
    Some(MemberOffset(bytes.start)..MemberOffset(bytes.end))
}
