// SPDX-License-Identifier: GPL-2.0

//! The unit in which the log is written.
//!
//! ```text
//! descriptor | record, cblock | record, cblock | ... | padding | every record | descriptor
//! ```
//!
//! All but the cblocks is there twice, so that a bad sector costs only the blocks in it.

use super::super::geometry::{Geometry, Parts, GRAIN, PAGE, RECORD_BYTES};
use super::super::platform::Platform;
use super::super::slices::{put, span};
use super::super::{Error, Result};
use super::entry::{Entry, Piece, Place};
use super::leaf::{blocks_of, leaf_of};
use crate::engine::common::codec::{seal, unseal, Reader, Writer};

pub(super) const DESCRIPTOR_BYTES: usize = 64;
pub(super) const MAX_RECORDS: usize = 1024;
const MAGIC: [u8; 8] = *b"PDCFRAM2";
/// A descriptor of format 1 names no next segment.
const FIRST_DESCRIPTOR_BYTES: usize = 56;
const FIRST_MAGIC: [u8; 8] = *b"PDCFRAME";

/// Why a piece is in the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in super::super) enum Cause {
    /// It is new. A whole cblock ends the patches of its ublock.
    Written,
    /// The cleaner moved it. If it was `damaged` before, replay must not take it for a tear.
    Moved { damaged: bool },
    /// The ccache held it when the device was closed.
    Warm { hidden: Parts },
}

#[derive(Clone, Copy)]
pub(in super::super) enum Record {
    Piece(u64, Piece, Entry, Cause),
    /// The blocks from the first number up to the second, in one leaf, are now zeros.
    Zeros(u64, u64),
}

impl Record {
    pub(super) fn encode(&self) -> [u8; RECORD_BYTES] {
        let mut bytes = [0; RECORD_BYTES];
        let mut out = Writer(&mut bytes);
        match *self {
            Self::Piece(block, piece, entry, cause) => {
                let (kind, detail) = match cause {
                    Cause::Written => (1, 0),
                    Cause::Warm { hidden } => (3, hidden),
                    Cause::Moved { damaged } => (4, damaged.into()),
                };
                out.bytes(&[kind, piece.index() as u8, detail, 0]);
                out.u64(block);
                out.bytes(&entry.0);
            }
            Self::Zeros(start, end) => {
                out.u32(2);
                out.u64(start);
                out.u64(end);
            }
        }
        bytes
    }

    fn decode(bytes: &[u8], geometry: &Geometry) -> Result<Self> {
        let mut input = Reader(bytes);
        let ([kind, piece, detail, _], block, body) = (input.bytes(), input.u64(), input.bytes());
        let (end, blocks) = (Reader(&body).u64(), geometry.shape().blocks);
        let cause = match kind {
            _ if block >= blocks => return Err(Error::Damaged),
            1 => Cause::Written,
            2 if (block..=blocks_of(leaf_of(block)).end.min(blocks)).contains(&end) => {
                return Ok(Self::Zeros(block, end))
            }
            3 => Cause::Warm { hidden: detail },
            4 => Cause::Moved {
                damaged: detail != 0,
            },
            _ => return Err(Error::Damaged),
        };
        let is_allowed = |it: &Piece| {
            *it == Piece::WHOLE
                || it.parts() & geometry.all_parts() != 0 && geometry.takes_patches(block)
        };
        let piece = Piece::at(piece.into())
            .filter(is_allowed)
            .ok_or(Error::Damaged)?;
        Entry(body).place(geometry)?;
        Ok(Self::Piece(block, piece, Entry(body), cause))
    }

    pub(in super::super) fn place(&self, geometry: &Geometry) -> Option<Place> {
        match *self {
            Self::Piece(_, _, entry, _) => entry.place(geometry).ok()?,
            Self::Zeros(..) => None,
        }
    }
}

/// What a record and a cblock of this length take at the front of a frame.
pub(super) fn stride(cblock_bytes: usize) -> usize {
    RECORD_BYTES + cblock_bytes.next_multiple_of(GRAIN)
}

/// What ends a frame of so many records.
pub(super) fn trailer_bytes(records: usize) -> usize {
    records * RECORD_BYTES + DESCRIPTOR_BYTES
}

#[derive(Clone, Copy)]
pub(in super::super) struct Descriptor {
    pub(super) nonce: u64,
    pub(super) sequence: u64,
    /// Every frame before this one was durable before the frame was sent.
    pub(super) flushed: u64,
    pub(in super::super) offset: u64,
    pub(in super::super) len: usize,
    pub(in super::super) records: usize,
    pub(super) records_crc: u32,
    /// The segment that follows this frame's.
    pub(super) next: Option<u32>,
    /// The length of the descriptor itself.
    pub(super) own_len: usize,
}

/// Stores a segment's number, or 0 for none.
pub(super) fn encode_next(next: Option<u32>) -> u32 {
    next.map_or(0, |segment| segment + 1)
}

impl Descriptor {
    pub(super) fn encode<P: Platform>(&self) -> [u8; DESCRIPTOR_BYTES] {
        let mut bytes = [0; DESCRIPTOR_BYTES];
        seal(&mut bytes, P::crc32c, |out| {
            out.bytes(&MAGIC);
            out.u64(self.nonce);
            out.u64(self.sequence);
            out.u64(self.flushed);
            out.u64(self.offset);
            out.u32(self.len as u32);
            out.u32(self.records as u32);
            out.u32(self.records_crc);
            out.u32(encode_next(self.next));
        });
        bytes
    }

    fn decode<P: Platform>(bytes: &[u8], magic: [u8; 8]) -> Option<Self> {
        // A scan tries every page, and most can be passed over without a checksum.
        if !bytes.starts_with(&magic) {
            return None;
        }
        let mut input = unseal(bytes, P::crc32c)?;
        let _magic = input.u64();
        let found = Self {
            nonce: input.u64(),
            sequence: input.u64(),
            flushed: input.u64(),
            offset: input.u64(),
            len: input.u32() as usize,
            records: input.u32() as usize,
            records_crc: input.u32(),
            next: input.u32().checked_sub(1),
            own_len: bytes.len(),
        };
        let sound = found.records <= MAX_RECORDS
            && found.len % PAGE == 0
            && found.offset % PAGE as u64 == 0
            && found.len >= 2 * found.own_len + found.records * RECORD_BYTES;
        sound.then_some(found)
    }

    /// Every descriptor that starts or ends a page of `bytes`.
    pub(super) fn scan<P: Platform>(bytes: &[u8]) -> impl Iterator<Item = Self> + '_ {
        let formats = [
            (MAGIC, DESCRIPTOR_BYTES),
            (FIRST_MAGIC, FIRST_DESCRIPTOR_BYTES),
        ];
        (0..bytes.len() / PAGE * 2).filter_map(move |end| {
            formats.into_iter().find_map(|(magic, len)| {
                let at = end / 2 * PAGE + end % 2 * (PAGE - len);
                Self::decode::<P>(span(bytes, at, len).ok()?, magic)
            })
        })
    }

    fn table_at(&self) -> usize {
        self.len - self.own_len - self.records * RECORD_BYTES
    }

    fn table<'a>(&self, frame: &'a [u8]) -> Result<&'a [u8]> {
        span(frame, self.table_at(), self.records * RECORD_BYTES)
    }

    /// Verifies the records at the end of `frame`. If they are damaged, it rebuilds them from
    /// their copies among the cblocks.
    pub(super) fn repair<P: Platform>(&self, frame: &mut [u8], geometry: &Geometry) -> Result {
        if P::crc32c(self.table(frame)?) == self.records_crc {
            return Ok(());
        }
        let (mut from, table) = (self.own_len, self.table_at());
        for index in 0..self.records {
            let bytes: [u8; RECORD_BYTES] = Reader::at(frame, from).bytes();
            let place = Record::decode(&bytes, geometry)?.place(geometry);
            from += stride(place.map_or(0, |place| place.label.len as usize));
            put(frame, table + index * RECORD_BYTES, &bytes)?;
        }
        (P::crc32c(self.table(frame)?) == self.records_crc)
            .then_some(())
            .ok_or(Error::Damaged)
    }

    /// A record of a repaired frame, and its cblock.
    pub(super) fn record<'a>(
        &self,
        frame: &'a [u8],
        index: usize,
        geometry: &Geometry,
    ) -> Result<(Record, &'a [u8])> {
        let bytes = span(self.table(frame)?, index * RECORD_BYTES, RECORD_BYTES)?;
        let record = Record::decode(bytes, geometry)?;
        let Some(Place { offset, label }) = record.place(geometry) else {
            return Ok((record, &[]));
        };
        let at = offset.checked_sub(self.offset).ok_or(Error::Damaged)?;
        let cblock = span(span(frame, 0, self.len)?, at as usize, label.len as usize);
        Ok((record, cblock.or(Err(Error::Damaged))?))
    }
}
