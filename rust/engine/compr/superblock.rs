// SPDX-License-Identifier: GPL-2.0

//! The first and last page of the disk, which say what it is. Only an upgrade or a growth
//! changes them.

use super::cblock::Checksum;
use super::geometry::{Geometry, Shape, FIRST_MOST_SPARE, PAGE};
use super::io::{self, finish};
use super::layout::Layout;
use super::platform::{Platform, Thread};
use super::slices::{put, span, span_mut};
use super::{Error, Result};
use crate::engine::common::codec::{unseal, Reader, Writer, SECTOR};
use crate::engine::common::name;

/// How a superblock starts.
pub const MAGIC: [u8; 8] = *b"PDCOMPR\0";
const VERSION: u32 = 2;
const GROWTH_COUNT_AT: usize = 104;
/// The sector before the list of growths is pdadm's, for a signature that leaves the checksum as it is.
const GROWTHS_AT: usize = 2 * SECTOR;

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

/// One sound copy.
pub(super) struct Stored {
    pub(super) superblock: Superblock,
    pub(super) layout: Layout,
    version: u32,
}

/// What each copy needs before the device may be written.
#[derive(Clone, Copy, Debug)]
pub(super) struct Copies {
    pub(super) sound: [bool; 2],
    /// It is sound, of this format, and agrees with the copy that is in force.
    pub(super) current: [bool; 2],
}

impl Superblock {
    /// Reads the first page, or else the last. Also says which of the two are sound.
    pub fn read<P: Platform>(platform: &P) -> Result<(Self, [bool; 2])> {
        Stored::read(platform).map(|(stored, copies)| (stored.superblock, copies.sound))
    }

    pub(super) fn offset(&self, mirror: usize) -> u64 {
        mirror as u64 * (self.geometry.shape().disk_bytes - PAGE as u64)
    }

    pub(super) fn encode<P: Platform>(&self, layout: &Layout, page: &mut [u8]) -> Result {
        let (first, growths) = layout.all().split_first().ok_or(Error::Internal)?;
        let (shape, page) = (first.shape(), span_mut(page, 0, PAGE)?);
        page.fill(0);
        let mut out = Writer(page);
        out.bytes(&MAGIC);
        out.u32(VERSION);
        // The compatible and the incompatible features.
        out.u32(0);
        out.u32(0);
        out.bytes(&self.uuid);
        self.name.encode(&mut out);
        out.u64(shape.disk_bytes);
        out.u64(shape.blocks);
        out.u32(shape.ublock_bytes);
        out.u32(shape.segment_bytes);
        out.u32(shape.epoch_pages);
        out.u32(shape.patched_leaves);
        out.u32(shape.stripe_bytes);
        out.u32(shape.most_spare);
        out.u32(shape.checksum as u32);
        out.u32(growths.len() as u32);
        let mut out = Writer(span_mut(page, GROWTHS_AT, PAGE - GROWTHS_AT)?);
        for growth in growths {
            out.u64(growth.shape().disk_bytes);
            out.u64(growth.shape().blocks);
            out.u32(growth.shape().patched_leaves);
            growth.runs().iter().for_each(|run| out.u32(run.start));
        }
        let crc = P::crc32c(span(page, 0, PAGE - 4)?);
        put(page, PAGE - 4, &crc.to_le_bytes())
    }
}

/// Makes `page` a durable copy at `offset`. The signature of a sound copy there is kept.
pub(super) async fn write<P: Platform>(
    platform: &P,
    buffer: &mut P::Transfer,
    offset: u64,
    page: &[u8],
) -> Result {
    let is_sound = io::read(platform, buffer, offset, PAGE).await.is_ok()
        && buffer
            .get(..SECTOR)
            .is_some_and(|it| it.starts_with(&MAGIC))
        && unseal(span(buffer, 0, PAGE)?, P::crc32c).is_some();
    let skipped = if is_sound { GROWTHS_AT } else { SECTOR };
    put(buffer, 0, span(page, 0, SECTOR)?)?;
    put(buffer, skipped, span(page, skipped, PAGE - skipped)?)?;
    io::write_durably(platform, buffer, offset, PAGE).await
}

/// Erases a page that holds a superblock of this device, and is not where one belongs.
pub(super) async fn erase<P: Platform>(
    platform: &P,
    buffer: &mut P::Transfer,
    offset: u64,
    uuid: [u8; 16],
) -> Result {
    let is_ours = |page: &[u8]| page.starts_with(&MAGIC) && Reader::at(page, 20).bytes() == uuid;
    if io::read(platform, buffer, offset, PAGE).await.is_err() || !is_ours(buffer) {
        return Ok(());
    }
    span_mut(buffer, 0, PAGE)?.fill(0);
    io::write_durably(platform, buffer, offset, PAGE).await
}

/// The offset and the UUID of the last copy, going by a first page that has not been verified.
fn claimed_copy(page: &[u8]) -> Option<(u64, [u8; 16])> {
    let mut input = Reader::at(page, 20);
    let (uuid, _name, disk_bytes) = (input.bytes(), Name::decode(&mut input), input.u64());
    let offset = disk_bytes.checked_sub(PAGE as u64)?;
    // After a growth this is the first size, and a copy that is left there is out of date.
    let has_grown = Reader::at(page, GROWTH_COUNT_AT).u32() != 0;
    (!has_grown && offset % PAGE as u64 == 0).then_some((offset, uuid))
}

impl Stored {
    #[inline(never)]
    pub(super) fn read<P: Platform>(platform: &P) -> Result<(Self, Copies)> {
        let disk_bytes = platform.size_bytes() / PAGE as u64 * PAGE as u64;
        let last_page = disk_bytes.checked_sub(PAGE as u64).ok_or(Error::NotCompr)?;
        let mut page = io::buffer(platform, Thread::Control, PAGE)?;
        let read = |page: &mut P::Transfer, offset| {
            finish(platform, io::read(platform, page, offset, PAGE))?;
            Self::decode::<P>(page)
        };
        let (stored, sound, current) = match read(&mut page, 0) {
            Ok(first) if first.layout.current.shape().disk_bytes > disk_bytes => {
                return Err(Error::Truncated)
            }
            Ok(first) => {
                let last = read(&mut page, first.superblock.offset(1)).ok();
                let last = last.filter(|it| it.superblock.uuid == first.superblock.uuid);
                let agrees =
                    |it: &Self| it.version == VERSION && it.layout.all() == first.layout.all();
                let current = [agrees(&first), last.as_ref().is_some_and(agrees)];
                (first, [true, last.is_some()], current)
            }
            Err(fault @ (Error::TooNew | Error::NoMemory)) => return Err(fault),
            Err(fault) => {
                // On a disk that has been enlarged, only the damaged page says where the other is.
                let claimed = claimed_copy(&page)
                    .filter(|&(offset, _)| fault == Error::DamagedMetadata && offset < last_page)
                    .map(|(offset, uuid)| (offset, Some(uuid)));
                let mut places = [Some((last_page, None)), claimed].into_iter().flatten();
                let last = loop {
                    let (offset, uuid) = places.next().ok_or(fault)?;
                    match read(&mut page, offset) {
                        // The last page of a disk may instead be that of its last partition.
                        Ok(last)
                            if last.superblock.offset(1) == offset
                                && uuid.is_none_or(|it| it == last.superblock.uuid) =>
                        {
                            break last
                        }
                        _ => {}
                    }
                };
                let current = [false, last.version == VERSION];
                (last, [false, true], current)
            }
        };
        Ok((stored, Copies { sound, current }))
    }

    fn decode<P: Platform>(bytes: &[u8]) -> Result<Self> {
        if !bytes.starts_with(&MAGIC) {
            return Err(Error::NotCompr);
        }
        let mut input = unseal(span(bytes, 0, PAGE)?, P::crc32c).ok_or(Error::DamagedMetadata)?;
        let (_magic, version) = (input.u64(), input.u32());
        let (_compatible, incompatible) = (input.u32(), input.u32());
        if !(1..=VERSION).contains(&version) || incompatible != 0 {
            return Err(Error::TooNew);
        }
        let (uuid, name) = (input.bytes(), Name::decode(&mut input));
        // Format 1 has zeros after `epoch_pages`.
        let shape = Shape {
            disk_bytes: input.u64(),
            blocks: input.u64(),
            ublock_bytes: input.u32(),
            segment_bytes: input.u32(),
            epoch_pages: input.u32(),
            patched_leaves: input.u32(),
            stripe_bytes: input.u32(),
            most_spare: match input.u32() {
                0 => FIRST_MOST_SPARE,
                most => most,
            },
            checksum: match input.u32() {
                0 => Checksum::Crc32c,
                1 => Checksum::Xxh64,
                _ => return Err(Error::TooNew),
            },
        };
        let first = Geometry::new(shape).or(Err(Error::DamagedMetadata))?;
        let mut layout = Layout::new(P::BUDGET, first)?;
        let (growths, mut input) = (input.u32(), Reader::at(bytes, GROWTHS_AT));
        for _ in 0..growths {
            let shape = Shape {
                disk_bytes: input.u64(),
                blocks: input.u64(),
                patched_leaves: input.u32(),
                ..shape
            };
            let grown = layout.current.grown(shape, [input.u32(), input.u32()]);
            (grown.and_then(|grown| layout.push(grown))).or(Err(Error::DamagedMetadata))?;
        }
        let superblock = Superblock {
            uuid,
            name: name.ok_or(Error::DamagedMetadata)?,
            geometry: layout.current,
        };
        Ok(Self {
            superblock,
            layout,
            version,
        })
    }
}
