// SPDX-License-Identifier: GPL-2.0

//! The record that commits a checkpoint.

use super::super::bytes::{
    array_at, is_signed, put, put_all, sign, span, span_mut, u32_at, u64_at,
};
use super::super::geometry::{PAGE, ROOT_HEADER_BYTES};
use super::super::platform::{Direction, Platform, Transfer};
use super::super::{settings::Settings, superblock::Superblock, Error, Result};
use super::segments::Head;

const SETTINGS_AT: usize = 60;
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
    /// Fills `buffer` with the root and the seals of the ledger's pages.
    pub(super) fn encode<P: Platform>(
        &self,
        superblock: &Superblock,
        seals: &[u8],
        buffer: &mut [u8],
    ) -> Result {
        buffer.fill(0);
        put_all(
            buffer,
            &[
                &superblock.uuid,
                &self.generation.to_le_bytes(),
                &self.nonce.to_le_bytes(),
                &self.head.sequence.to_le_bytes(),
                &self.head.segment.to_le_bytes(),
                &self.head.used.to_le_bytes(),
                &u32::from(self.closed).to_le_bytes(),
                &self.stored_blocks.to_le_bytes(),
            ],
        )?;
        let settings = span_mut(buffer, SETTINGS_AT, ROOT_HEADER_BYTES - SETTINGS_AT)?;
        self.settings.encode(settings)?;
        put(buffer, ROOT_HEADER_BYTES, seals)?;
        sign(buffer, P::crc32c);
        Ok(())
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
        let settings =
            Settings::decode(span(buffer, SETTINGS_AT, ROOT_HEADER_BYTES - SETTINGS_AT)?);
        let root = Self {
            generation: u64_at(buffer, 16),
            nonce: u64_at(buffer, 24),
            head: Head {
                sequence: u64_at(buffer, 32),
                segment: u32_at(buffer, 40),
                used: u32_at(buffer, 44),
            },
            closed: u32_at(buffer, 48) != 0,
            stored_blocks: u64_at(buffer, 52).min(geometry.shape().blocks),
            settings: settings.ok_or(Error::DamagedMetadata)?,
        };
        let sound = is_signed(buffer, P::crc32c)
            && array_at(buffer, 0) == superblock.uuid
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
