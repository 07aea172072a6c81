// SPDX-License-Identifier: GPL-2.0

//! Taking up a larger disk, or a larger logical size.

use super::machine::Machine;
use super::planned::*;
use super::rig::*;
use paraid_engine::compr::Error;

/// A device that is `percent` full of noise, with garbage in every segment.
pub fn aged(logical_bytes: Option<u64>, percent: u64) -> (Machine, Compr, Vec<u8>) {
    let (machine, device) = planned(16 * MIB, logical_bytes, small_caches());
    let blocks = device.geometry().assured_blocks() * percent / 100;
    let expected = data(1, blocks * UBLOCK, 100);
    write_durably(&device, 0, &expected).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for at in (0..3 * blocks).map(|_| rng.u64(..blocks) * UBLOCK) {
        run(
            &device,
            Io::write(at, expected[at as usize..][..UBLOCK as usize].to_vec()),
        )
        .unwrap();
    }
    run(&device, Io::flush()).unwrap();
    (machine, device, expected)
}

pub fn assert_holds(device: &Compr, expected: &[u8]) {
    assert!(read(device, 0, expected.len() as u64).unwrap() == expected);
}

#[test]
fn a_larger_disk_gives_a_larger_device_that_still_never_fills() {
    let (machine, mut device, mut expected) = aged(None, 100);
    for disk_bytes in [24 * MIB, 40 * MIB] {
        machine.disk().bytes = disk_bytes;
        device.grow(None).unwrap();
        let (geometry, old) = (device.geometry(), expected.len() as u64);
        assert!(!geometry.is_overcommitted() && geometry.logical_bytes() > old + 5 * MIB);
        assert!(geometry.takes_patches(geometry.shape().blocks - 1));
        expected.extend(data(old, geometry.logical_bytes() - old, 100));
        write_durably(&device, 0, &expected).unwrap();
        // The last superblock has moved to the new end, and is the only other.
        assert_eq!(
            machine
                .disk()
                .platter
                .values()
                .filter(|it| it.starts_with(b"PDCOMPR"))
                .count(),
            2
        );
        machine.disk().reboot(true);
        machine.disk().platter.remove(&0);
        device = open(&machine).unwrap();
        assert_holds(&device, &expected);
        assert_counts_are_exact(&machine);
    }
}

#[test]
fn a_larger_logical_size_takes_its_tables_from_segments_that_are_in_use() {
    let (machine, device, expected) = aged(Some(16 * MIB), 50);
    let moved = device.state().store_counters().moved_bytes;
    device.grow(Some(512 * MIB)).unwrap();
    assert!(device.state().store_counters().moved_bytes > moved);
    write_durably(&device, 511 * MIB, &expected[..1 << 20]).unwrap();
    machine.disk().reboot(true);
    let device = open(&machine).unwrap();
    assert_holds(&device, &expected);
    assert!(read(&device, 511 * MIB, MIB).unwrap() == expected[..1 << 20]);
}

#[test]
fn a_growth_that_cannot_be_is_refused_with_its_cause_and_changes_nothing() {
    let (machine, device, expected) = aged(Some(16 * MIB), 100);
    let before = device.geometry();
    device.grow(None).unwrap();
    for (size, cause) in [
        (8 * MIB, "cannot shrink"),
        (32 * MIB + 1, "multiple of the ublock"),
        (512 * MIB, "no room"),
        (1 << 40, "too small"),
    ] {
        let refusal = device.grow(Some(size)).unwrap_err().to_string();
        assert!(refusal.contains(cause), "{size}: {refusal}");
    }
    machine.disk().bytes -= 4096;
    assert_eq!(device.grow(None), Err(Error::Truncated));
    machine.disk().bytes += 4096;
    assert_eq!(device.geometry(), before);
    write_durably(&device, 0, &expected).unwrap();
    assert_holds(&device, &expected);
}

#[test]
fn a_power_cut_at_any_step_of_a_growth_leaves_either_size_and_all_data() {
    let (original, device, expected) = aged(Some(16 * MIB), 20);
    device.configure(small_caches()).unwrap();
    for (disk_bytes, logical_bytes) in [(16 * MIB, 64 * MIB), (24 * MIB, 32 * MIB)] {
        let mut sizes = vec![];
        for fuse in 0.. {
            let machine = Machine::new(disk_bytes, fuse.into());
            machine.disk().platter = original.disk().platter.clone();
            let device = open(&machine).unwrap();
            machine.disk().fuse = Some(fuse);
            let grown = device.grow(Some(logical_bytes));
            machine.disk().reboot(true);
            let device = open(&machine).unwrap();
            assert_holds(&device, &expected);
            sizes.push(device.geometry().logical_bytes());
            // Nothing of the other size is left to be found if the first superblock is lost.
            if sizes.last() == Some(&(16 * MIB)) {
                machine.disk().platter.remove(&0);
                assert!(open(&machine).map_or(true, |it| it.geometry().logical_bytes() == 16 * MIB));
            }
            if grown.is_ok() {
                break;
            }
        }
        assert_eq!(
            (sizes[0], sizes[sizes.len() - 1]),
            (16 * MIB, logical_bytes)
        );
    }
}
