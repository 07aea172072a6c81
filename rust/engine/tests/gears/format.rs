// SPDX-License-Identifier: GPL-2.0

//! The layout and the superblock.

use paraid_engine::address::MemberOffset;
use paraid_engine::layout::{Geometry, JournalSize, ADOPTED_BACKUP_OFFSET, BLOCK, NATIVE_OFFSET};
use paraid_engine::selection::{read_either_superblock, select};
use paraid_engine::slots::Slots;
use paraid_engine::superblock::{Name, Superblock};
use paraid_engine::Error;
use std::collections::HashSet;

const MIB: u64 = 1 << 20;

fn superblock(slot: usize) -> Superblock {
    let geometry = Geometry::plan(3, &[2, 3], 1, 20_000_000 * MIB).unwrap();
    Superblock::new([1; 16], Name::new("md0").unwrap(), 5, geometry, slot)
}

fn decode_edited(edit: impl FnOnce(&mut [u8])) -> Result<Superblock, Error> {
    let mut block = [0; BLOCK];
    superblock(1).encode(&mut block, crc32c::crc32c);
    let (body, sum) = block[..512].split_at_mut(508);
    edit(body);
    sum.copy_from_slice(&crc32c::crc32c(body).to_le_bytes());
    Superblock::decode(&block, crc32c::crc32c)
}

#[test]
fn replicas_never_overlap_and_stay_in_their_area() {
    fastrand::seed(1);
    for _ in 0..100 {
        let disks = fastrand::usize(2..=64);
        let gears: Vec<_> = (1..=disks)
            .filter(|&gear| gear == disks || fastrand::u8(..4) == 0)
            .collect();
        let geometry = Geometry::plan(disks, &gears, 0, fastrand::u64(140..400) * MIB).unwrap();
        let area = NATIVE_OFFSET + geometry.member_bytes()..=geometry.journal_offset() - MIB;
        let mut taken = HashSet::new();
        for member in gears[0]..disks {
            for offset in (0..geometry.member_bytes()).step_by(MIB as usize) {
                assert!(
                    geometry
                        .replicas(member, MemberOffset(offset))
                        .next()
                        .unwrap()
                        .disk
                        < gears[0]
                );
                for place in geometry.replicas(member, MemberOffset(offset)) {
                    assert!(place.disk < member && area.contains(&place.offset.0));
                    assert!(taken.insert((place.disk, place.offset)));
                }
            }
        }
    }
}

#[test]
fn a_middle_gear_spreads_reads_over_its_disks() {
    let geometry = Geometry::plan(8, &[2, 4, 8], 1, 1024 * MIB).unwrap();
    let mut served = [0; 4];
    for member in 4..8 {
        for offset in (0..geometry.member_bytes()).step_by(MIB as usize) {
            served[geometry
                .replicas(member, MemberOffset(offset))
                .last()
                .unwrap()
                .disk] += MIB;
        }
    }
    assert_eq!(served, [geometry.member_bytes(); 4]);
}

#[test]
fn a_superblock_survives_encoding_and_a_newer_one_is_refused() {
    assert_eq!(decode_edited(|_| {}), Ok(superblock(1)));
    assert_eq!(decode_edited(|body| body[8] = 3), Err(Error::NewerFormat));
    assert_eq!(decode_edited(|body| body[12] |= 1), Ok(superblock(1)));
    assert_eq!(decode_edited(|body| body[16] = 1), Err(Error::NewerFormat));
}

#[test]
fn any_superblock_with_a_good_checksum_is_refused_or_usable() {
    fastrand::seed(2);
    for _ in 0..20_000 {
        let scramble =
            |body: &mut [u8]| (0..2).for_each(|_| body[fastrand::usize(..128)] = fastrand::u8(..));
        if let Ok(found) = decode_edited(scramble) {
            assert!(found.slot < found.geometry.disks());
            assert!(select(&[found], false).is_err());
        }
    }
}

#[test]
fn an_old_image_or_a_missing_disk_needs_consent() {
    let updated = |slot| Superblock {
        generation: 9,
        min_generation: 8,
        ..superblock(slot)
    };
    let disks = [superblock(0), updated(1), updated(2)];
    assert_eq!(select(&disks, false), Err(Error::Missing { slot: 0 }));
    assert_eq!(
        select(&disks, true).unwrap().failed,
        Slots::from_bits(0b001)
    );
    assert_eq!(
        select(&disks[..2], true),
        Err(Error::TooManyFailures { tolerance: 1 })
    );
    assert_eq!(
        select(&[updated(1), updated(1)], true),
        Err(Error::DuplicateSlot { slot: 1 })
    );
}

#[test]
fn an_adopted_member_runs_to_the_last_block_and_its_backup_is_in_the_first_mib() {
    let size = 20_000_588_955_136;
    let plain = |gears: &[usize]| Geometry::plan(12, gears, 2, size).unwrap();
    let adopted = |gears, devices| plain(gears).adopted(size, devices, JournalSize::Auto);
    assert_eq!(adopted(&[3, 12], (0, 0)), Err(Error::NoReplicaSpace));
    for devices in [(0, 0), (3, 2_000_000 * MIB)] {
        let geometry = adopted(&[12], devices).unwrap();
        assert_eq!(NATIVE_OFFSET + geometry.member_bytes(), size - 3584);
        let stored = Superblock {
            geometry,
            ..superblock(1)
        };
        let read = |offset, into: &mut [u8]| {
            stored.encode(into.try_into().unwrap(), crc32c::crc32c);
            (offset == ADOPTED_BACKUP_OFFSET)
                .then_some(())
                .ok_or(Error::Io)
        };
        let found = read_either_superblock(size, &mut [0; BLOCK], crc32c::crc32c, read);
        assert_eq!(found, Ok((stored, true)));
    }
}
