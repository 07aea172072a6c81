// SPDX-License-Identifier: GPL-2.0

//! The unit in which the log is written.
//!
//! ```text
//! descriptor | record, cblock | record, cblock | ... | padding | every record | descriptor
//! ```
//!
//! All but the cblocks is there twice, so that a bad sector costs only the blocks in it.

use super::super::geometry::{Geometry, GRAIN, PAGE, RECORD_BYTES};
use super::super::platform::Platform;
use super::super::slices::{put, span};
use super::super::{Error, Result};
use super::bat::{page_end, Place};
use crate::engine::common::codec::{seal, unseal, Reader, Writer};

pub(super) const DESCRIPTOR_BYTES: usize = 56;
pub(super) const MAX_RECORDS: usize = 1024;
const MAGIC: [u8; 8] = *b"PDCFRAME";

#[derive(Clone, Copy)]
pub(super) enum Record {
    /// The block is now this cblock.
    Block(u64, Place),
    /// The blocks from the first number up to the second, in one page of the BAT, are now zeros.
    Zeros(u64, u64),
    /// A copy of a cblock that the ccache held when the device was closed.
    Warm(u64, Place),
}

impl Record {
    pub(super) fn encode(&self) -> Result<[u8; RECORD_BYTES]> {
        let mut bytes = [0; RECORD_BYTES];
        let (kind, block) = match *self {
            Self::Block(block, _) => (1, block),
            Self::Zeros(start, _) => (2, start),
            Self::Warm(block, _) => (3, block),
        };
        let mut out = Writer(&mut bytes);
        out.u32(kind);
        out.u64(block);
        match *self {
            Self::Block(_, place) | Self::Warm(_, place) => out.bytes(&place.encode()?),
            Self::Zeros(_, end) => out.u64(end),
        }
        Ok(bytes)
    }

    fn decode(bytes: &[u8], geometry: &Geometry) -> Result<Self> {
        let mut input = Reader(bytes);
        let (kind, block, body) = (input.u32(), input.u64(), input.bytes());
        let (end, blocks) = (Reader(&body).u64(), geometry.shape().blocks);
        let place = || Place::decode(body, geometry)?.ok_or(Error::Damaged);
        match kind {
            _ if block >= blocks => Err(Error::Damaged),
            1 => Ok(Self::Block(block, place()?)),
            2 if end <= page_end(block).min(blocks) => Ok(Self::Zeros(block, end)),
            3 => Ok(Self::Warm(block, place()?)),
            _ => Err(Error::Damaged),
        }
    }

    fn place(&self) -> Option<Place> {
        match *self {
            Self::Block(_, place) | Self::Warm(_, place) => Some(place),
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
pub(super) struct Descriptor {
    pub(super) nonce: u64,
    pub(super) sequence: u64,
    /// Every frame before this one was durable before the frame was sent.
    pub(super) flushed: u64,
    pub(super) offset: u64,
    pub(super) len: usize,
    pub(super) records: usize,
    pub(super) records_crc: u32,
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
        });
        bytes
    }

    fn decode<P: Platform>(bytes: &[u8]) -> Option<Self> {
        // A scan tries every page, and most can be passed over without a checksum.
        if !bytes.starts_with(&MAGIC) {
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
        };
        let sound = found.records <= MAX_RECORDS
            && found.len % PAGE == 0
            && found.len >= DESCRIPTOR_BYTES + trailer_bytes(found.records);
        sound.then_some(found)
    }

    /// Every descriptor that starts or ends a page of `bytes`.
    pub(super) fn scan<P: Platform>(bytes: &[u8]) -> impl Iterator<Item = Self> + '_ {
        (0..bytes.len() / PAGE * 2).filter_map(|end| {
            let at = end / 2 * PAGE + end % 2 * (PAGE - DESCRIPTOR_BYTES);
            Self::decode::<P>(span(bytes, at, DESCRIPTOR_BYTES).ok()?)
        })
    }

    fn table<'a>(&self, frame: &'a [u8]) -> Result<&'a [u8]> {
        span(
            frame,
            self.len - trailer_bytes(self.records),
            self.records * RECORD_BYTES,
        )
    }

    /// Verifies the records at the end of `frame`. If they are damaged, it rebuilds them from
    /// their copies among the cblocks.
    pub(super) fn repair<P: Platform>(&self, frame: &mut [u8], geometry: &Geometry) -> Result {
        if P::crc32c(self.table(frame)?) == self.records_crc {
            return Ok(());
        }
        let (mut from, table) = (DESCRIPTOR_BYTES, self.len - trailer_bytes(self.records));
        for index in 0..self.records {
            let bytes: [u8; RECORD_BYTES] = Reader::at(frame, from).bytes();
            let place = Record::decode(&bytes, geometry)?.place();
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
        let Some(Place { offset, label }) = record.place() else {
            return Ok((record, &[]));
        };
        let at = offset.checked_sub(self.offset).ok_or(Error::Damaged)?;
        let cblock = span(span(frame, 0, self.len)?, at as usize, label.len as usize);
        Ok((record, cblock.or(Err(Error::Damaged))?))
    }
}
