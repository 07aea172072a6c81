// SPDX-License-Identifier: GPL-2.0

//! Writes of part of a ublock.

use super::planned::*;
use super::rig::*;
use fastrand::Rng;
use paraid_engine::compr::{device::Op, geometry::Geometry, settings::Settings, Error};

fn write_page(device: &Compr, expected: &mut [u8], page: u64, percent: usize) -> Result<(), Error> {
    let new = data(
        page ^ u64::from(expected[page as usize * 4096]) << 32,
        4096,
        percent,
    );
    run(device, Io::write(page * 4096, new.clone()))?;
    expected[page as usize * 4096..][..4096].copy_from_slice(&new);
    Ok(())
}

#[test]
fn scattered_small_writes_read_nothing_and_write_only_themselves() {
    let (machine, device) = planned(64 * MIB, None, small_caches());
    let mut expected = data(1, 16 * MIB, 50);
    write_durably(&device, 0, &expected).unwrap();
    let device = reopen_cold(&machine, device);
    for round in 0..1000 {
        write_page(&device, &mut expected, round * 37 % 4096, 50).unwrap();
    }
    run(&device, Io::flush()).unwrap();
    let (read_bytes, written_bytes, _) = traffic(&machine);
    assert_eq!(read_bytes, 0);
    assert!(written_bytes < 1000 * 4096 * 55 / 100, "{written_bytes}");
    for _ in 0..2 {
        machine.disk().reboot(true);
        assert!(read(&open(&machine).unwrap(), 0, 16 * MIB).unwrap() == expected);
        assert_counts_are_exact(&machine);
    }
}

#[test]
fn small_writes_in_sequence_are_stored_as_whole_ublocks() {
    let (_, device) = planned(64 * MIB, None, small_caches());
    for page in 0..1024 {
        write_durably(&device, page * 4096, &data(page, 4096, 50)).unwrap();
    }
    let totals = device.state().store().totals();
    assert_eq!((totals.blocks, totals.patches), (256, 0));
}

#[test]
fn a_ublock_that_patches_have_replaced_takes_no_space() {
    let (machine, device) = planned(64 * MIB, None, small_caches());
    write_durably(&device, 0, &data(1, MIB, 100)).unwrap();
    let mut device = reopen_cold(&machine, device);
    for part in 0..4 {
        let discards =
            (0..64).map(|block| Io::new(Op::Discard, block * UBLOCK + part * 4096, 4096));
        assert!(submit(&device, discards.collect())
            .iter()
            .all(Result::is_ok));
        device = reopen_cold(&machine, device);
    }
    assert_eq!(device.state().store().totals(), Default::default());
    assert!(read(&device, 0, MIB) == Ok(vec![0; 1 << 20]));
}

#[test]
fn patches_give_way_so_that_the_default_size_never_fills() {
    let (machine, device) = planned(16 * MIB, None, small_caches());
    let (geometry, mut rng) = (device.geometry(), Rng::with_seed(1));
    let bytes = geometry.logical_bytes();
    // Half is noise, under as many patches as there is room for.
    let mut expected = data(1, bytes, 100);
    write_durably(&device, 0, &expected[..bytes as usize / 2]).unwrap();
    let device = reopen_cold(&machine, device);
    for _ in 0..1500 {
        write_page(&device, &mut expected, rng.u64(..bytes / 2 / 4096), 100).unwrap();
    }
    let patches = device.state().store().totals().patches;
    assert!(patches > 300, "{patches}");
    write_durably(&device, bytes / 2, &expected[bytes as usize / 2..]).unwrap();
    for _ in 0..300 {
        write_page(&device, &mut expected, rng.u64(..bytes / 4096), 100).unwrap();
    }
    let device = reopen_cold(&machine, device);
    assert!(device.state().usage().used_bytes <= geometry.capacity_bytes());
    assert!(read(&device, 0, bytes).unwrap() == expected);
}

#[test]
fn patches_are_folded_before_an_overcommitted_device_refuses_a_write() {
    let (machine, device) = planned(16 * MIB, Some(64 * MIB), small_caches());
    let mut expected = data(1, 4 * MIB, 100);
    write_durably(&device, 0, &expected).unwrap();
    let device = reopen_cold(&machine, device);
    (0..1024)
        .step_by(2)
        .for_each(|page| write_page(&device, &mut expected, page, 100).unwrap());
    let write = |block| run(&device, Io::write(block * UBLOCK, data(block, UBLOCK, 100)));
    let full = (256..).find(|&block| write(block).is_err());
    assert_eq!(full, Some(device.geometry().assured_blocks()));
    assert!(read(&device, 0, 4 * MIB).unwrap() == expected);
}

#[test]
fn a_lost_list_of_patches_gives_errors_and_never_the_data_beneath() {
    let (machine, device) = planned(64 * MIB, None, small_caches());
    let mut expected = data(1, MIB, 50);
    write_durably(&device, 0, &expected).unwrap();
    let device = reopen_cold(&machine, device);
    write_page(&device, &mut expected, 1, 50).unwrap();
    device.configure(small_caches()).unwrap();
    // A list starts with its count and its first key.
    let geometry = device.geometry();
    let is_list = |(&offset, page): &(&u64, &mut Vec<u8>)| {
        is_table(&geometry, offset) && page.starts_with(&[1, 0, 1, 0])
    };
    let spoiled = machine
        .disk()
        .platter
        .iter_mut()
        .filter(is_list)
        .map(|(_, page)| page[100] ^= 1)
        .count();
    assert_eq!(spoiled, 2);
    for _ in 0..2 {
        let device = open(&machine).unwrap();
        assert_eq!(read(&device, 4096, 4096), Err(Error::Damaged));
        write_durably(&device, 8192, &[7; 4096]).unwrap();
        assert_eq!(read(&device, 8192, 4096), Ok(vec![7; 4096]));
    }
}

#[test]
fn checkpoints_do_not_multiply_scattered_writes() {
    let geometry = Geometry::plan(20 << 30, UBLOCK, Some(16 << 30)).unwrap();
    let (machine, device) = create(geometry, Settings::default(), 1);
    forget_traffic(&machine);
    let (mut rng, page) = (Rng::with_seed(1), data(1, 4096, 50));
    for _ in 0..20_000 {
        run(&device, Io::write(rng.u64(..4 << 20) * 4096, page.clone())).unwrap();
    }
    device.configure(Settings::default()).unwrap();
    assert!(traffic(&machine).1 < 20_000 * 4096);
}
