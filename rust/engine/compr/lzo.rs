// SPDX-License-Identifier: GPL-2.0

//! Compresses to the LZO1X format, which the kernel and the LZO library decompress.
//!
//! It looks for matches of five bytes, where LZO1X-1 looks for four, and extends them backwards too.
//! That shrinks data about as much with fewer matches, and both directions take time by the match.
//!
//! Offsets are `u32` and their sums wrap, which keeps checks out of the loop. Nothing really wraps,
//! apart from an offset before the start, which then fails its bounds check.

use super::budget::Budget;
use super::geometry::MAX_UBLOCK_BYTES;
use super::Result;
use crate::engine::common::memory::Table;

const HASH_BITS: u32 = 13;
const SLOTS: usize = 1 << HASH_BITS;
/// The search takes longer steps after every so many bytes with no match.
const PATIENCE_BYTES: u32 = 64;

/// The longest distance of each kind of match, and the longest length that needs no further byte.
const NEAR: (u32, u32) = (0x800, 8);
const MIDDLE: (u32, u32) = (0x4000, 33);
const FAR: (u32, u32) = (0xbfff, 9);
const MIDDLE_MARK: u32 = 32;
const FAR_MARK: u32 = 16;
/// Up to this many literals are counted in the match before them.
const FEW_LITERALS: u32 = 3;
const SHORT_LITERALS: usize = 16;
const END: [u8; 3] = [17, 0, 0];

/// Scratch memory for one call at a time.
pub struct Compressor {
    /// The low bits of the offset at which each hash was last seen.
    seen: Table<u16>,
}

fn bytes_at<const N: usize>(bytes: &[u8], at: u32) -> Option<&[u8; N]> {
    let at = at as usize;
    bytes.get(at..at.wrapping_add(N))?.try_into().ok()
}

fn word(bytes: &[u8], at: u32) -> Option<u64> {
    bytes_at(bytes, at).copied().map(u64::from_le_bytes)
}

/// Of the low five bytes.
fn hash(word: u64) -> usize {
    ((word << 24).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - HASH_BITS)) as usize
}

/// Where a match ends, if it reaches `end`. The last seven bytes may be left out of it.
fn match_end(from: &[u8], mut end: u32, distance: u32) -> u32 {
    while let Some((here, there)) = word(from, end).zip(word(from, end.wrapping_sub(distance))) {
        end = end.wrapping_add((here ^ there).trailing_zeros() / 8);
        if here != there {
            break;
        }
    }
    end
}

/// How many of the eight bytes before a match also match.
fn matching_before(from: &[u8], at: u32, source: u32) -> u32 {
    let words = word(from, at.wrapping_sub(8)).zip(word(from, source.wrapping_sub(8)));
    words.map_or(0, |(here, there)| (here ^ there).leading_zeros() / 8)
}

impl Compressor {
    /// Allocates one.
    pub fn new(budget: Budget) -> Result<Self> {
        budget.table(SLOTS, || Ok(0)).map(|seen| Self { seen })
    }

    /// Gives the length of the output, or `None` if it does not fit or the input is larger than any
    /// ublock. It may write to the rest of `into` too.
    #[inline(never)]
    pub fn compress(&mut self, from: &[u8], into: &mut [u8]) -> Option<usize> {
        let seen = self.seen.first_chunk_mut::<SLOTS>();
        let seen = seen.filter(|_| from.len() as u64 <= MAX_UBLOCK_BYTES)?;
        seen.fill(0);
        // What lies between `done` and `at` will be literals.
        let (mut done, mut at, mut written) = (0u32, 1u32, 0);
        while let Some(here) = word(from, at) {
            let last = core::mem::replace(seen.get_mut(hash(here))?, at as u16);
            let distance = u32::from((at as u16).wrapping_sub(last));
            let source = at.wrapping_sub(distance);
            let differs = here ^ word(from, source)?;
            let literals = at.wrapping_sub(done);
            if differs as u32 != 0 || distance.wrapping_sub(1) >= FAR.0 {
                at = at.wrapping_add(1 + literals / PATIENCE_BYTES);
                continue;
            }
            let end = match differs {
                0 => match_end(from, at.wrapping_add(8), distance),
                _ => at.wrapping_add(differs.trailing_zeros() / 8),
            };
            let start = at.wrapping_sub(matching_before(from, at, source).min(literals));
            let step = Step {
                first: done,
                literals: start.wrapping_sub(done),
                len: end.wrapping_sub(start),
                distance,
            };
            written = match step.put_short(from, into, written) {
                Some(written) => written,
                None => put_any(
                    from.get(done as usize..start as usize)?,
                    step.len,
                    distance,
                    into,
                    written,
                )?,
            };
            // What follows a match often repeats together with its end.
            let tail = end.wrapping_sub(2);
            if let Some(word) = word(from, tail) {
                *seen.get_mut(hash(word))? = tail as u16;
            }
            (done, at) = (end, end);
        }
        let mut output = Output(into, written as usize);
        output.literals(from.get(done as usize..)?)?;
        output.bytes(&END).map(|()| output.1)
    }
}

/// Some literals from `first` on, and the match after them.
struct Step {
    first: u32,
    literals: u32,
    len: u32,
    distance: u32,
}

impl Step {
    /// Writes a step of the usual size that follows another, and gives the new length of the output.
    /// Masks choose among the encodings, as a CPU could not predict branches here.
    fn put_short(&self, from: &[u8], into: &mut [u8], written: u32) -> Option<u32> {
        let Self {
            first,
            literals,
            len,
            distance,
        } = *self;
        if literals as usize > SHORT_LITERALS || len > MIDDLE.1 || distance > MIDDLE.0 {
            return None;
        }
        let copied = bytes_at::<SHORT_LITERALS>(from, first)?;
        let last_match = written.wrapping_sub(2) as usize;
        let room = into.get_mut(last_match..last_match.wrapping_add(32))?;
        let [count, _, header, ..] = room else {
            return None;
        };
        let has_header = u32::from(literals > FEW_LITERALS);
        *count |= (literals & has_header.wrapping_sub(1)) as u8;
        *header = literals.wrapping_sub(FEW_LITERALS) as u8;
        let at = 2 + has_header;
        *room.get_mut(at as usize..)?.first_chunk_mut()? = *copied;

        let back = distance.wrapping_sub(1);
        let near = (len.wrapping_sub(1) << 5) | ((back & 7) << 2) | ((back >> 3) << 8);
        let middle = (len + MIDDLE_MARK - 2) | (back << 10);
        let is_middle = (NEAR.0.wrapping_sub(distance) | NEAR.1.wrapping_sub(len)) >> 31;
        let code = near ^ ((near ^ middle) & is_middle.wrapping_neg());
        let at = at + literals;
        *room.get_mut(at as usize..)?.first_chunk_mut()? = code.to_le_bytes();
        Some(written.wrapping_add(at + is_middle))
    }
}

/// As `put_short`, for any step.
#[cold]
#[inline(never)]
fn put_any(literals: &[u8], len: u32, distance: u32, into: &mut [u8], written: u32) -> Option<u32> {
    let mut output = Output(into, written as usize);
    output.literals(literals)?;
    let (mark, most, back) = match distance.checked_sub(MIDDLE.0) {
        None | Some(0) => (MIDDLE_MARK, MIDDLE.1, distance - 1),
        Some(beyond) => (FAR_MARK | ((beyond >> 14) << 3), FAR.1, beyond),
    };
    output.count(mark, len - 2, most - 2)?;
    output.bytes(&((back << 2) as u16).to_le_bytes())?;
    Some(output.1 as u32)
}

/// A buffer, and how much of it is filled.
struct Output<'a>(&'a mut [u8], usize);

impl Output<'_> {
    fn bytes(&mut self, bytes: &[u8]) -> Option<()> {
        let room = self.0.get_mut(self.1..)?.get_mut(..bytes.len())?;
        room.copy_from_slice(bytes);
        self.1 += bytes.len();
        Some(())
    }

    /// A count of up to `most` shares a byte with its mark.
    fn count(&mut self, mark: u32, count: u32, most: u32) -> Option<()> {
        let Some(rest) = count.checked_sub(most + 1) else {
            return self.bytes(&[(mark | count) as u8]);
        };
        self.bytes(&[mark as u8])?;
        (0..rest / 255).try_for_each(|_| self.bytes(&[0]))?;
        self.bytes(&[(rest % 255 + 1) as u8])
    }

    #[inline(never)]
    fn literals(&mut self, literals: &[u8]) -> Option<()> {
        match (literals.len() as u32, self.1) {
            (0, _) => {}
            (len @ ..=238, 0) => self.bytes(&[17 + len as u8])?,
            (len @ ..=FEW_LITERALS, at) => *self.0.get_mut(at.checked_sub(2)?)? |= len as u8,
            (len, _) => self.count(0, len - FEW_LITERALS, 15)?,
        }
        self.bytes(literals)
    }
}
