// SPDX-License-Identifier: GPL-2.0

//! The record that commits a checkpoint.

use super::super::geometry::{Geometry, PAGE, ROOT_HEADER_BYTES};
use super::super::io;
use super::super::platform::Platform;
use super::super::slices::{span, span_mut};
use super::super::{settings::Settings, superblock::Superblock, Error, Result};
use super::frame::encode_next;
use super::pages::Pointer;
use super::segments::Head;
use crate::engine::common::codec::{seal, unseal};

/// The fields take 100 bytes of the header. Format 1 has zeros after the first 80.
const RESERVED_BYTES: usize = ROOT_HEADER_BYTES - 100;
/// Counters stop far short of overflow, whatever a disk claims.
const MAX_COUNT: u64 = 1 << 62;

#[derive(Clone, Copy)]
pub(in super::super) struct Root {
    pub(super) generation: u64,
    /// Drawn at each open, so that no frame of an earlier session or format is ever replayed.
    pub(super) nonce: u64,
    /// Where replay starts.
    pub(super) head: Head,
    pub(super) closed: bool,
    pub(super) stored_blocks: u64,
    pub(super) stored_patches: u64,
    pub(super) settings: Settings,
    /// Whether frames name the next segment. In format 1 it is the next that this root leaves free.
    pub(super) linked: bool,
}

impl Root {
    /// Starts `buffer` with the root and the pointers to the usage table's pages.
    pub(super) fn encode<P: Platform>(
        &self,
        superblock: &Superblock,
        pointers: &[Pointer],
        buffer: &mut [u8],
    ) -> Result {
        let block = span_mut(buffer, 0, superblock.geometry.root_bytes())?;
        seal(block, P::crc32c, |out| {
            out.bytes(&superblock.uuid);
            out.u64(self.generation);
            out.u64(self.nonce);
            out.u64(self.head.sequence);
            out.u32(self.head.segment);
            out.u32(self.head.used);
            out.u32(self.closed.into());
            out.u64(self.stored_blocks);
            self.settings.encode(out);
            out.u64(self.stored_patches);
            out.u32(self.linked.into());
            out.u32(encode_next(self.head.next));
            out.bytes(&[0; RESERVED_BYTES]);
            pointers.iter().for_each(|pointer| out.u32(pointer.0));
        });
        Ok(())
    }

    pub(super) async fn read<P: Platform>(
        platform: &P,
        superblock: &Superblock,
        mirror: usize,
        buffer: &mut P::Transfer,
    ) -> Result<Self> {
        let geometry = &superblock.geometry;
        let len = geometry.root_bytes();
        io::read(platform, buffer, geometry.root_offset(mirror), len).await?;
        let mut input = unseal(span(buffer, 0, len)?, P::crc32c).ok_or(Error::DamagedMetadata)?;
        let uuid = input.bytes();
        let mut root = Self {
            generation: input.u64(),
            nonce: input.u64(),
            head: Head {
                sequence: input.u64(),
                segment: input.u32(),
                used: input.u32(),
                next: None,
            },
            closed: input.u32() != 0,
            stored_blocks: input.u64().min(geometry.shape().blocks),
            settings: Settings::decode(&mut input).ok_or(Error::DamagedMetadata)?,
            stored_patches: input.u64().min(MAX_COUNT >> 20),
            linked: input.u32() != 0,
        };
        root.head.next = input.u32().checked_sub(1);
        let sound = uuid == superblock.uuid
            && root.generation.max(root.head.sequence) < MAX_COUNT
            && root.head.segment.max(root.head.next.unwrap_or(0)) < geometry.segments()
            && root.head.next != Some(root.head.segment)
            && root.head.used <= geometry.shape().segment_bytes
            && root.head.used as usize % PAGE == 0;
        sound.then_some(root).ok_or(Error::DamagedMetadata)
    }

    /// Makes what `buffer` starts with durable in one mirror.
    pub(in super::super) async fn write<P: Platform>(
        platform: &P,
        geometry: &Geometry,
        mirror: usize,
        buffer: &mut P::Transfer,
    ) -> Result {
        io::write_durably(
            platform,
            buffer,
            geometry.root_offset(mirror),
            geometry.root_bytes(),
        )
        .await
    }

    /// Fails if the disk reads nothing at all. Then a failed read is no reason to give anything up.
    pub(in super::super) async fn check_disk<P: Platform>(
        platform: &P,
        geometry: &Geometry,
        buffer: &mut P::Transfer,
    ) -> Result {
        match io::read(platform, buffer, geometry.root_offset(0), PAGE).await {
            Ok(()) => Ok(()),
            Err(_) => io::read(platform, buffer, geometry.root_offset(1), PAGE).await,
        }
    }
}
