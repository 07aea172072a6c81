// SPDX-License-Identifier: GPL-2.0

//! Makes md's metadata 1.2, and reads it as md would, with no code of the product's.

use crate::disks::Image;

pub const MIB: usize = 1 << 20;
const SUPERBLOCK: usize = 4096;
/// Three sectors of bits, with the header.
const BITMAP_BYTES: usize = 1536;
const LOG_BYTES: usize = 4096;
const HAS_BAD_BLOCKS: usize = 8;

/// One device of a RAID-5. Offsets are in bytes, the bitmap's and the log's from the superblock.
#[derive(Clone, Copy)]
pub struct Component {
    pub disks: usize,
    pub level: usize,
    pub features: usize,
    pub data_offset: usize,
    pub used_bytes: usize,
    pub bitmap: usize,
    pub log: usize,
}

/// All that md gets from a device.
#[derive(PartialEq)]
pub struct View {
    role: usize,
    bitmap: Vec<u8>,
    /// The bad blocks, as sectors of the disk with their count.
    bad_blocks: Vec<(usize, usize)>,
    unused_log: Vec<u8>,
    /// Where the data lies on the disk.
    pub data: (usize, usize),
}

fn number(bytes: &[u8], at: usize, len: usize) -> usize {
    let mut word = [0; 8];
    word[..len].copy_from_slice(&bytes[at..at + len]);
    usize::from_le_bytes(word)
}

fn set(bytes: &mut [u8], at: usize, len: usize, value: usize) {
    bytes[at..at + len].copy_from_slice(&value.to_le_bytes()[..len]);
}

/// For 384 roles, so that the superblock has two sectors and can be torn.
fn checksum(block: &[u8]) -> usize {
    let words = (0..1024).step_by(4).filter(|&at| at != 216);
    let sum: usize = words.map(|at| number(block, at, 4)).sum();
    (sum % (1 << 32) + (sum >> 32)) % (1 << 32)
}

impl Component {
    /// Puts it on the part of a disk from `origin` on. `fill` decides what its bitmap and log hold.
    /// The first two devices have bad blocks.
    pub fn write(&self, image: &mut Image, origin: usize, role: usize, fill: u8) {
        let (mut features, mut log) = (self.features, [fill; LOG_BYTES]);
        if role < 2 {
            features |= HAS_BAD_BLOCKS;
            log.fill(0xff);
            for entry in 0..3 {
                let sector = self.data_offset / 512 + 100 * entry + usize::from(fill);
                set(&mut log, 8 * entry, 8, (sector << 10) | 8);
            }
        }
        let mut block = [0xff; 1024];
        block[..256].fill(0);
        block[16..32].fill(9);
        for (at, len, value) in [
            (0, 4, 0xa92b_4efc),
            (4, 4, 1),
            (8, 4, features),
            (72, 4, self.level),
            (80, 8, self.used_bytes / 512),
            (88, 4, 8),
            (92, 4, self.disks),
            (96, 4, self.bitmap / 512),
            (128, 8, self.data_offset / 512),
            (136, 8, (image.len - origin - self.data_offset) / 512),
            (144, 8, 8),
            (160, 4, role),
            (186, 2, LOG_BYTES / 512),
            (188, 4, self.log / 512),
            (220, 4, 384),
        ] {
            set(&mut block, at, len, value);
        }
        (0..self.disks).for_each(|role| set(&mut block, 256 + 2 * role, 2, role));
        let sum = checksum(&block);
        set(&mut block, 216, 4, sum);
        let mut bitmap = [fill; BITMAP_BYTES];
        bitmap[..4].copy_from_slice(b"bitm");
        set(&mut bitmap, 4, 4, 4);
        set(&mut bitmap, 40, 8, (BITMAP_BYTES - 256) * 8);
        set(&mut bitmap, 52, 4, 512);
        let start = origin + SUPERBLOCK;
        image.put(start, &block);
        image.put(start + self.bitmap, &bitmap);
        image.put(start + self.log, &log);
    }
}

/// Nothing unless md would take the part of the disk from `origin` to `end`.
pub fn view(image: &Image, origin: usize, end: usize) -> Option<View> {
    let start = origin + SUPERBLOCK;
    let block = image.get(start, 1024);
    if number(&block, 0, 4) != 0xa92b_4efc || number(&block, 216, 4) != checksum(&block) {
        return None;
    }
    let bytes = |at, len| number(&block, at, len) * 512;
    let data = origin + bytes(128, 8);
    let fits = data + bytes(136, 8) <= end && bytes(80, 8) <= bytes(136, 8);
    let (mut log, mut bad_blocks) = (image.get(start + bytes(188, 4), LOG_BYTES), Vec::new());
    if number(&block, 8, 4) & HAS_BAD_BLOCKS != 0 {
        let entries = log.chunks(8).map(|entry| number(entry, 0, 8));
        let used = entries.take_while(|&entry| entry != usize::MAX);
        bad_blocks.extend(used.map(|entry| (origin / 512 + (entry >> 10), entry & 1023)));
        log.clear();
    }
    fits.then(|| View {
        role: number(&block, 160, 4),
        bitmap: image.get(start + bytes(96, 4), BITMAP_BYTES),
        bad_blocks,
        unused_log: log,
        data: (data, bytes(80, 8)),
    })
}

pub fn bare(image: &Image) -> Option<View> {
    view(image, 0, image.len)
}
