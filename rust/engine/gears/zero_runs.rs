// SPDX-License-Identifier: GPL-2.0

//! The stored form of a member's known zeroes: a sealed list of runs.

use super::address::MemberOffset;
use super::codec::{seal, unseal, Crc, Reader};
use super::layout::BLOCK;
use super::stale::StaleMap;
use super::zone::Stamp;
use core::ops::Range;

const MAGIC: [u8; 8] = *b"PARAIDZR";
const HEADER_BYTES: usize = 36;
const RUN_BYTES: usize = 16;
const CHECKSUM_BYTES: usize = 4;

fn stored_len(count: usize) -> usize {
    (HEADER_BYTES + count * RUN_BYTES + CHECKSUM_BYTES).next_multiple_of(BLOCK)
}

fn runs<'a>(zeroes: &'a StaleMap<'_>) -> impl Iterator<Item = Range<MemberOffset>> + 'a {
    let mut end = MemberOffset::START;
    core::iter::from_fn(move || {
        let start = zeroes.first_from(end)?;
        end = start;
        while zeroes.any(end, 1) {
            end += zeroes.region_bytes;
        }
        Some(start..end)
    })
}

/// Writes as many runs as fit, and gives the length of the list.
pub(crate) fn encode(zeroes: &StaleMap<'_>, buffer: &mut [u8], stamp: &Stamp, crc: Crc) -> usize {
    let room = buffer.len().saturating_sub(HEADER_BYTES + CHECKSUM_BYTES) / RUN_BYTES;
    let count = runs(zeroes).take(room).count();
    seal(
        buffer.get_mut(..stored_len(count)).unwrap_or(&mut []),
        crc,
        |out| {
            out.bytes(&MAGIC);
            out.bytes(&stamp.0);
            out.u64(stamp.1);
            out.u32(count as u32);
            for run in runs(zeroes).take(count) {
                out.u64(run.start.0);
                out.u64(run.end.0);
            }
        },
    );
    stored_len(count)
}

/// Marks the runs of a list that is whole and of this layout.
pub(crate) fn decode(zeroes: &StaleMap<'_>, stored: &[u8], stamp: &Stamp, crc: Crc) -> Option<()> {
    let count = Reader::at(stored, HEADER_BYTES - 4).u32() as usize;
    let mut input = unseal(stored.get(..stored_len(count))?, crc)?;
    (input.bytes() == MAGIC && (input.bytes(), input.u64()) == *stamp).then_some(())?;
    let mut last_end = MemberOffset::START;
    for _ in 0..input.u32() {
        let (start, end) = (MemberOffset(input.u64()), MemberOffset(input.u64()));
        // In order, so that the work is bounded; and whole regions only, should their size have changed.
        (last_end <= start && zeroes.is_boundary(start) && zeroes.is_boundary(end)).then_some(())?;
        zeroes.mark(start, end.0.checked_sub(start.0)?);
        last_end = end;
    }
    Some(())
}
