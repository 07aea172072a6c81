// SPDX-License-Identifier: GPL-2.0

//! The form in which an array keeps its start while it has a volume. No signature shows there, so
//! nothing mounts or activates the array, whose data is older than the volume's.

use super::address::MemberOffset;
use super::codec::{seal, unseal, Crc, Reader, SECTOR};
use super::layout::BLOCK;

/// How much of the array is disguised.
pub(crate) const DISGUISED_BYTES: u64 = 1 << 20;
pub(crate) const DISGUISE_END: MemberOffset = MemberOffset(DISGUISED_BYTES);
/// The stored checksums of its sectors.
pub(crate) const CHECKSUMS_BYTES: usize = 3 * BLOCK;
const MASK: u8 = 0xa5;

/// The set's UUID, and the generation that its superblock names for the checksums.
pub(crate) type Stamp = ([u8; 16], u64);

/// Turns data from `offset` of the array from either form into the other.
pub(crate) fn toggle(offset: MemberOffset, data: &mut [u8]) {
    let len = DISGUISED_BYTES.saturating_sub(offset.0) as usize;
    data.iter_mut().take(len).for_each(|byte| *byte ^= MASK);
}

/// Stores the checksum of each plain sector. After a power cut they tell which form each one has.
pub(crate) fn encode_checksums(into: &mut [u8], plain: &[u8], stamp: &Stamp, crc: Crc) {
    seal(into, crc, |out| {
        out.bytes(&stamp.0);
        out.u64(stamp.1);
        plain.chunks(SECTOR).for_each(|sector| out.u32(crc(sector)));
    });
}

/// Gives a reader of the checksums, if they are whole and have this stamp.
pub(crate) fn decode_checksums<'a>(
    stored: &'a [u8],
    stamp: &Stamp,
    crc: Crc,
) -> Option<Reader<'a>> {
    let mut input = unseal(stored, crc)?;
    ((input.bytes(), input.u64()) == *stamp).then_some(input)
}

/// Makes plain those sectors of the array's start that are disguised. One that matches in neither form
/// has been written by another user of the array, and stays as it is.
pub(crate) fn restore(start: &mut [u8], mut checksums: Reader<'_>, crc: Crc) {
    for sector in start.chunks_mut(SECTOR) {
        toggle(MemberOffset::START, sector);
        if crc(sector) != checksums.u32() {
            toggle(MemberOffset::START, sector);
        }
    }
}
