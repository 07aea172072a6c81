// SPDX-License-Identifier: GPL-2.0

//! A superblock that is accepted survives being written again, and keeps replicas on its disks.

#![no_main]

use paraid_engine::address::MemberOffset;
use paraid_engine::layout::BLOCK;
use paraid_engine::superblock::Superblock;
use paraid_fuzz::{crc, SAMPLES, SECTOR};

libfuzzer_sys::fuzz_target!(|changes: &[u8]| {
    let mut block = [0; BLOCK];
    block[..SECTOR].copy_from_slice(&SAMPLES[0].image[&(0, 0)]);
    block
        .iter_mut()
        .zip(changes)
        .for_each(|(byte, change)| *byte ^= change);
    let Ok(found) = Superblock::decode(&block, crc) else {
        return;
    };
    found.encode(&mut block, crc);
    let again = Superblock::decode(&block, crc).unwrap();
    assert_eq!(
        (again.geometry, again.settings),
        (found.geometry, found.settings)
    );

    let geometry = found.geometry;
    if !geometry.is_hot() {
        for place in geometry.replicas(
            geometry.disks() - 1,
            MemberOffset(geometry.member_bytes() - 1),
        ) {
            assert!(place.disk < geometry.slots());
            assert!(place.offset.0 < geometry.journal_offset());
        }
    }
});
