// SPDX-License-Identifier: GPL-2.0

//! Ranges of members.

use paraid_engine::address::MemberOffset;
use paraid_engine::protocol::field::Field;
use paraid_engine::request::MemberRange;
use std::fmt;

/// Bytes of one member.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct Span {
    pub slot: usize,
    pub offset: u64,
    pub len: u64,
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        MemberRange::from(*self).write(f)
    }
}

/// Sorts spans, and joins those that touch.
pub fn coalesce(spans: &mut Vec<Span>) {
    spans.sort_unstable();
    spans.dedup_by(|next, kept| {
        let touches = next.slot == kept.slot && next.offset <= kept.offset + kept.len;
        if touches {
            kept.len = kept.len.max(next.offset + next.len - kept.offset);
        }
        touches
    });
}

impl From<Span> for MemberRange {
    fn from(Span { slot, offset, len }: Span) -> Self {
        Self {
            member: slot,
            offset: MemberOffset(offset),
            len,
        }
    }
}
