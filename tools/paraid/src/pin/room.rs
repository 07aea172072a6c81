// SPDX-License-Identifier: GPL-2.0

//! Spends the room that a hot zone has for a walk's finds.

use super::scan::whole_extents;
use crate::disks::Disks;
use crate::md::{layout::Access, Span};
use crate::stack::Stack;
use anyhow::Result;
use std::ops::Range;

const SPANS_AT_ONCE: usize = 1 << 14;

pub(super) struct Room {
    pub(super) bytes: u64,
    /// The members that need a replica.
    pub(super) sleepers: Disks,
}

impl Room {
    /// Passes on what the sleepers have of ascending ranges of a device, until the room is spent. It goes in
    /// the device's order, as a file that lacks one member's part still wakes the disks.
    pub(super) fn spend(
        &mut self,
        stack: &Stack,
        ranges: Vec<Range<u64>>,
        mut want: impl FnMut(&[Span]) -> Result<()>,
    ) -> Result<()> {
        let mut spans: Vec<Span> = Vec::new();
        // Where in `spans` each member's last one is.
        let mut last = [None; Disks::MAX];
        for range in ranges {
            if self.bytes == 0 {
                break;
            }
            stack.map(range, Access::Read, |_, span| {
                if self.bytes == 0 || !self.sleepers.contains(span.slot) {
                    return;
                }
                let span = whole_extents(span);
                let goes_on = |&at: &usize| {
                    (spans[at].offset..=spans[at].offset + spans[at].len).contains(&span.offset)
                };
                let at = last[span.slot].filter(goes_on).unwrap_or_else(|| {
                    spans.push(Span { len: 0, ..span });
                    spans.len() - 1
                });
                last[span.slot] = Some(at);
                let more =
                    (span.offset + span.len).saturating_sub(spans[at].offset + spans[at].len);
                spans[at].len += more.min(self.bytes);
                self.bytes = self.bytes.saturating_sub(more);
            });
            if spans.len() >= SPANS_AT_ONCE {
                want(&std::mem::take(&mut spans))?;
                last.fill(None);
            }
        }
        want(&spans)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::md::layout::{ArrayMap, Layout};
    use crate::stack::Extent;

    const MIB: u64 = 1 << 20;

    fn raid5_of_four() -> Stack {
        let (offset, len) = (MIB, 1 << 40);
        Stack {
            set: "nas".into(),
            device: "md0".into(),
            array: ArrayMap {
                level: Layout::new("raid5", 2, 4).unwrap(),
                chunk_bytes: MIB / 2,
                component_bytes: len,
                roles: (0..4)
                    .map(|slot| Some(Span { slot, offset, len }))
                    .collect(),
                metadata: Vec::new(),
            },
            extents: vec![Extent {
                start: 0,
                len: 3 * len,
                target: 0,
            }],
        }
    }

    fn spend(bytes: u64, files: &[Range<u64>]) -> Vec<Span> {
        let (mut room, mut all) = (
            Room {
                bytes,
                sleepers: Disks(0b1111),
            },
            Vec::new(),
        );
        let keep = |spans: &[Span]| {
            all.extend(spans);
            Ok(())
        };
        room.spend(&raid5_of_four(), files.into(), keep).unwrap();
        all
    }

    #[test]
    fn where_half_of_the_files_fit_those_are_taken_whole() {
        let files: Vec<_> = (0..20).map(|at| at * 8 * MIB..(at * 8 + 4) * MIB).collect();
        assert_eq!(spend(40 * MIB, &files), spend(u64::MAX, &files[..10]));
    }

    #[test]
    fn files_that_share_an_extent_pay_for_it_once() {
        let files: Vec<_> = (0..32).map(|at| at * 8192..at * 8192 + 4096).collect();
        let (slot, offset, len) = (0, MIB, MIB / 4);
        assert_eq!(spend(len, &files), [Span { slot, offset, len }]);
    }
}
