// SPDX-License-Identifier: GPL-2.0

//! The record that commits a checkpoint.

use super::super::geometry::{PAGE, ROOT_HEADER_BYTES};
use super::super::platform::{Direction, Platform, Transfer};
use super::super::{settings::Settings, superblock::Superblock, Error, Result};
use super::segments::Head;
use crate::engine::common::codec::{seal, unseal};

/// The fields take 80 bytes of the header.
const RESERVED_BYTES: usize = ROOT_HEADER_BYTES - 80;
/// Counters stop far short of overflow, whatever a disk claims.
const MAX_COUNT: u64 = 1 << 62;

#[derive(Clone, Copy)]
pub(super) struct Root {
    pub(super) generation: u64,
    /// Drawn at each open, so that no frame of an earlier session or format is ever replayed.
    pub(super) nonce: u64,
    /// Where replay starts.
    pub(super) head: Head,
    pub(super) closed: bool,
    pub(super) stored_blocks: u64,
    pub(super) settings: Settings,
}

impl Root {
    /// Fills `buffer` with the root and the pointers to the usage table's pages.
    pub(super) fn encode<P: Platform>(
        &self,
        superblock: &Superblock,
        pointers: &[u8],
        buffer: &mut [u8],
    ) {
        seal(buffer, P::crc32c, |out| {
            out.bytes(&superblock.uuid);
            out.u64(self.generation);
            out.u64(self.nonce);
            out.u64(self.head.sequence);
            out.u32(self.head.segment);
            out.u32(self.head.used);
            out.u32(self.closed.into());
            out.u64(self.stored_blocks);
            self.settings.encode(out);
            out.bytes(&[0; RESERVED_BYTES]);
            out.bytes(pointers);
        });
    }

    pub(super) fn read<P: Platform>(
        superblock: &Superblock,
        mirror: usize,
        buffer: &mut P::Transfer,
    ) -> Result<Self> {
        let geometry = &superblock.geometry;
        buffer.run(
            Direction::Read,
            geometry.root_offset(mirror),
            geometry.root_bytes(),
        )?;
        let mut input = unseal(buffer, P::crc32c).ok_or(Error::DamagedMetadata)?;
        let uuid = input.bytes();
        let root = Self {
            generation: input.u64(),
            nonce: input.u64(),
            head: Head {
                sequence: input.u64(),
                segment: input.u32(),
                used: input.u32(),
            },
            closed: input.u32() != 0,
            stored_blocks: input.u64().min(geometry.shape().blocks),
            settings: Settings::decode(&mut input).ok_or(Error::DamagedMetadata)?,
        };
        let sound = uuid == superblock.uuid
            && root.generation.max(root.head.sequence) < MAX_COUNT
            && root.head.segment < geometry.segments()
            && root.head.used <= geometry.shape().segment_bytes
            && root.head.used as usize % PAGE == 0;
        sound.then_some(root).ok_or(Error::DamagedMetadata)
    }

    /// Makes what `buffer` holds durable in one mirror.
    pub(super) fn write<P: Platform>(
        platform: &P,
        superblock: &Superblock,
        mirror: usize,
        buffer: &mut P::Transfer,
    ) -> Result {
        let geometry = &superblock.geometry;
        buffer.run(
            Direction::Write,
            geometry.root_offset(mirror),
            geometry.root_bytes(),
        )?;
        platform.flush()
    }
}
