// SPDX-License-Identifier: GPL-2.0

//! The first and last page of the disk, which say what it is and never change.

use super::geometry::{Geometry, Shape, PAGE};
use super::platform::{Direction, Platform, Transfer};
use super::slices::{span, span_mut};
use super::{Error, Result};
use crate::engine::common::codec::{seal, unseal};
use crate::engine::common::name;

/// How a superblock starts.
pub const MAGIC: [u8; 8] = *b"PDCOMPR\0";
const VERSION: u32 = 1;

/// A device's name.
pub type Name = name::Name<DeviceName>;

/// The rules for a device's name, which is also part of its disk's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeviceName {}

impl name::Rules for DeviceName {
    type Error = Error;

    const BYTES: usize = 24;
    const ANYWHERE: &'static [u8] = b"";
    const AFTER_FIRST: &'static [u8] = b"._-";
    const INVALID: Error = Error::Invalid(
        "a name is 1 to 24 letters, digits, dots, dashes or underscores, \
         and starts with a letter or a digit",
    );
}

/// A device's identity.
#[derive(Clone, Copy, Debug)]
pub struct Superblock {
    /// Tells this format from earlier ones of the same disk.
    pub uuid: [u8; 16],
    /// The name under which a scan opens it.
    pub name: Name,
    /// Its layout.
    pub geometry: Geometry,
}

impl Superblock {
    /// Reads the first page, or else the last. Also says which of the two are sound.
    pub fn read<P: Platform>(platform: &P) -> Result<(Self, [bool; 2])> {
        let disk_bytes = platform.size_bytes() / PAGE as u64 * PAGE as u64;
        let last_page = disk_bytes.checked_sub(PAGE as u64).ok_or(Error::NotCompr)?;
        let mut page = platform.transfer(PAGE)?;
        let mut read = |offset| {
            page.run(Direction::Read, offset, PAGE)?;
            Self::decode::<P>(&page)
        };
        match read(0) {
            Ok(first) if first.geometry.shape().disk_bytes > disk_bytes => Err(Error::Truncated),
            Ok(first) => {
                let last = read(first.offset(1));
                Ok((first, [true, last.is_ok_and(|it| it.uuid == first.uuid)]))
            }
            Err(Error::TooNew) => Err(Error::TooNew),
            Err(fault) => match read(last_page) {
                // The last page of a disk may instead be that of its last partition.
                Ok(last) if last.offset(1) == last_page => Ok((last, [false, true])),
                _ => Err(fault),
            },
        }
    }

    pub(super) fn write<P: Platform>(&self, page: &mut P::Transfer, mirror: usize) -> Result {
        let shape = self.geometry.shape();
        seal(span_mut(page, 0, PAGE)?, P::crc32c, |out| {
            out.bytes(&MAGIC);
            out.u32(VERSION);
            // The compatible and the incompatible features.
            out.u32(0);
            out.u32(0);
            out.bytes(&self.uuid);
            self.name.encode(out);
            out.u64(shape.disk_bytes);
            out.u64(shape.blocks);
            out.u32(shape.ublock_bytes);
            out.u32(shape.segment_bytes);
            out.u32(shape.epoch_pages);
        });
        page.run(Direction::Write, self.offset(mirror), PAGE)
    }

    fn offset(&self, mirror: usize) -> u64 {
        mirror as u64 * (self.geometry.shape().disk_bytes - PAGE as u64)
    }

    fn decode<P: Platform>(bytes: &[u8]) -> Result<Self> {
        if !bytes.starts_with(&MAGIC) {
            return Err(Error::NotCompr);
        }
        let mut input = unseal(span(bytes, 0, PAGE)?, P::crc32c).ok_or(Error::DamagedMetadata)?;
        let (_magic, version) = (input.u64(), input.u32());
        let (_compatible, incompatible) = (input.u32(), input.u32());
        if version != VERSION || incompatible != 0 {
            return Err(Error::TooNew);
        }
        let (uuid, name) = (input.bytes(), Name::decode(&mut input));
        let geometry = Geometry::new(Shape {
            disk_bytes: input.u64(),
            blocks: input.u64(),
            ublock_bytes: input.u32(),
            segment_bytes: input.u32(),
            epoch_pages: input.u32(),
        });
        Ok(Self {
            uuid,
            name: name.ok_or(Error::DamagedMetadata)?,
            geometry: geometry.or(Err(Error::DamagedMetadata))?,
        })
    }
}
