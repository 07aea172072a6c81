// SPDX-License-Identifier: GPL-2.0

//! The first and last page of the disk, which say what it is and never change.

use super::bytes::{array_at, is_signed, put, put_all, sign, span, span_mut, u32_at, u64_at};
use super::geometry::{Geometry, Shape, PAGE};
use super::platform::{Direction, Platform, Transfer};
use super::{Error, Result};

/// How a superblock starts.
pub const MAGIC: [u8; 8] = *b"PDCOMPR\0";
const VERSION: u32 = 1;
const NAME_BYTES: usize = 24;

/// A name that is safe in a path, in a request and as part of a disk's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name([u8; NAME_BYTES]);

impl Name {
    /// Checks a name.
    pub fn new(text: &str) -> Result<Self> {
        let mut name = [0; NAME_BYTES];
        let sound = text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && (text.chars()).all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
            && put(&mut name, 0, text.as_bytes()).is_ok();
        sound.then_some(Self(name)).ok_or(Error::Invalid(
            "a name is 1 to 24 letters, digits, dots, dashes or underscores, \
             and starts with a letter or a digit",
        ))
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        let text = core::str::from_utf8(&self.0).unwrap_or_default();
        text.trim_end_matches('\0')
    }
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
        let bytes = span_mut(page, 0, PAGE)?;
        bytes.fill(0);
        put_all(
            bytes,
            &[
                &MAGIC,
                &VERSION.to_le_bytes(),
                // The compatible and the incompatible features.
                &[0; 8],
                &self.uuid,
                &self.name.0,
                &shape.disk_bytes.to_le_bytes(),
                &shape.blocks.to_le_bytes(),
                &shape.ublock_bytes.to_le_bytes(),
                &shape.segment_bytes.to_le_bytes(),
                &shape.epoch_pages.to_le_bytes(),
            ],
        )?;
        sign(bytes, P::crc32c);
        page.run(Direction::Write, self.offset(mirror), PAGE)
    }

    fn offset(&self, mirror: usize) -> u64 {
        mirror as u64 * (self.geometry.shape().disk_bytes - PAGE as u64)
    }

    fn decode<P: Platform>(bytes: &[u8]) -> Result<Self> {
        if array_at(bytes, 0) != MAGIC {
            return Err(Error::NotCompr);
        }
        if !is_signed(span(bytes, 0, PAGE)?, P::crc32c) {
            return Err(Error::DamagedMetadata);
        }
        if u32_at(bytes, 8) != VERSION || u32_at(bytes, 16) != 0 {
            return Err(Error::TooNew);
        }
        let geometry = Geometry::new(Shape {
            disk_bytes: u64_at(bytes, 60),
            blocks: u64_at(bytes, 68),
            ublock_bytes: u32_at(bytes, 76),
            segment_bytes: u32_at(bytes, 80),
            epoch_pages: u32_at(bytes, 84),
        });
        let name = Name::new(Name(array_at(bytes, 36)).as_str());
        Ok(Self {
            uuid: array_at(bytes, 20),
            name: name.or(Err(Error::DamagedMetadata))?,
            geometry: geometry.or(Err(Error::DamagedMetadata))?,
        })
    }
}
