// SPDX-License-Identifier: GPL-2.0

//! Labels on images, as util-linux and we see them.

use paraid::block::label::{self, Void};
use paraid::block::signature::{self, Place};
use paraid::system::program;
use paraid_engine::layout::{superblock_offsets, Geometry, BLOCK};
use paraid_engine::superblock::{Name, Superblock};
use std::{fs, os::unix::fs::FileExt};
use tempfile::NamedTempFile;

/// Not a whole number of MiB, as on real disks.
const SIZE: u64 = (32 << 20) + (300 << 10);
const UUID: [u8; 16] = [7; 16];

struct Image(NamedTempFile);

impl Image {
    /// A set's disk as it was made before there were signatures.
    fn unsigned() -> Self {
        let image = Self(NamedTempFile::new().unwrap());
        image.0.as_file().set_len(SIZE).unwrap();
        image.put_superblocks(UUID);
        image
    }

    fn signed() -> Self {
        let image = Self::unsigned();
        label::sign(image.0.path(), &UUID).unwrap();
        image
    }

    fn put_superblocks(&self, uuid: [u8; 16]) {
        let geometry = Geometry::plan(3, &[2, 3], 1, SIZE).unwrap();
        let mut block = [0; BLOCK];
        Superblock::new(uuid, Name::new("nas").unwrap(), 5, geometry, 0)
            .encode(&mut block, crc32c::crc32c);
        for offset in superblock_offsets(SIZE) {
            self.put(offset, &block);
        }
    }

    fn put(&self, offset: u64, bytes: &[u8]) {
        self.0.as_file().write_all_at(bytes, offset).unwrap();
    }

    fn run(&self, name: &str, arguments: &[&str]) -> anyhow::Result<String> {
        let path = self.0.path().to_str().unwrap();
        program::run(name, &[arguments, &[path]].concat())
    }

    fn kind(&self) -> String {
        let kind = self.run("blkid", &["-p", "-o", "value", "-s", "TYPE"]);
        kind.unwrap_or_default().trim().into()
    }

    fn void(&self) -> Option<Void> {
        let label = label::read(self.0.path()).unwrap();
        label.void(self.0.path()).unwrap()
    }
}

#[test]
fn blkid_sees_a_disk_once_it_is_signed() {
    for (image, kind) in [
        (Image::unsigned(), ""),
        (Image::signed(), "xfs_external_log"),
    ] {
        assert_eq!((image.kind().as_str(), image.void()), (kind, None));
    }
}

#[test]
fn wipefs_and_a_zeroed_start_are_final() {
    let (wiped, zeroed) = (Image::signed(), Image::signed());
    wiped.run("wipefs", &["--all"]).unwrap();
    zeroed.put(0, &[0; 16 << 10]);
    for image in [wiped, zeroed] {
        assert_eq!(image.void(), Some(Void::Cleared));
        assert!(!label::belongs_to(image.0.path(), &UUID).unwrap());
    }
}

#[test]
fn a_damaged_first_block_leaves_the_backup() {
    let image = Image::signed();
    image.put(0, &[0; BLOCK]);
    assert!(label::read(image.0.path()).unwrap().from_backup);
    assert!(label::belongs_to(image.0.path(), &UUID).unwrap());
}

#[test]
fn a_cut_before_the_marker_leaves_the_disk_ours_and_wipefs_final() {
    let image = Image::signed();
    image.put(Place::on_set_disk(SIZE).marker, &[0; BLOCK]);
    assert_eq!(image.void(), None);
    image.run("wipefs", &["--all"]).unwrap();
    assert_eq!(image.void(), Some(Void::Cleared));
}

#[test]
fn the_marker_of_an_earlier_set_does_not_count() {
    let image = Image::signed();
    image.put(0, &[0; 16 << 10]);
    image.put_superblocks([8; 16]);
    assert_eq!(image.void(), None);
}

#[test]
fn a_signature_at_either_end_takes_the_disk() {
    let md_0_90 = ((SIZE & !0xFFFF) - 0x10000, 0xA92B_4EFCu32.to_le_bytes());
    let xfs_log = [0xFEED_BABE, 0, 1, 1].map(u32::to_be_bytes).concat();
    let xfs_log = [&xfs_log[..], &[0; 287], &[1]].concat();
    let luks = [
        &b"SKUL\xBA\xBE\0\x02"[..],
        &[0; 248],
        &(32u64 << 10).to_be_bytes(),
    ]
    .concat();
    for (offset, bytes, kind) in [
        (32 << 10, &luks[..], "crypto_LUKS"),
        (20 << 10, &xfs_log, "xfs_external_log"),
        (md_0_90.0, &md_0_90.1, "linux_raid_member"),
    ] {
        for image in [Image::unsigned(), Image::signed()] {
            image.put(offset, bytes);
            if kind == "linux_raid_member" {
                // Its minor version, and its size in KiB.
                image.put(offset + 8, &[90]);
                image.put(offset + 32, &1024u32.to_le_bytes());
            }
            assert_eq!(image.void(), Some(Void::Taken(kind.into())));
        }
    }
}

#[test]
fn signing_keeps_the_checksums_of_compr_superblocks() {
    let image = Image::unsigned();
    let sums = || {
        let bytes = fs::read(image.0.path()).unwrap();
        [0, bytes.len() - BLOCK].map(|at| crc32c::crc32c(&bytes[at..at + BLOCK - 4]))
    };
    image.put(512, &[0; 512]);
    let before = sums();
    signature::sign(image.0.path(), Place::on_compr_disk(SIZE), &UUID).unwrap();
    assert_eq!(
        (image.kind().as_str(), sums()),
        ("xfs_external_log", before)
    );
}
