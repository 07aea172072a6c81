// SPDX-License-Identifier: GPL-2.0

//! Devices of format 1. Release 25c5a5a wrote the images in this simulator: `ROUNDS` durable writes
//! of `ublock`, and then a power cut or a close. The crashed log wraps around the disk.

use super::machine::Machine;
use super::planned::*;
use super::rig::*;
use paraid_engine::compr::geometry::PAGE;
use std::process::Command;

const ROUNDS: u64 = 1489;
const BLOCKS: u64 = 400;

fn ublock(round: u64) -> Vec<u8> {
    let mut sector = vec![round as u8 | 1; 400];
    sector[..8].copy_from_slice(&round.to_le_bytes());
    sector.resize(512, 0);
    sector.repeat(32)
}

fn contents() -> Vec<u8> {
    let mut last: Vec<u64> = (ROUNDS - BLOCKS..ROUNDS).collect();
    last.sort_by_key(|round| round * 37 % BLOCKS);
    last.into_iter().flat_map(ublock).collect()
}

fn image(name: &str) -> Vec<u8> {
    let path = format!(
        "{}/tests/compr/format-1-{name}.img.xz",
        env!("CARGO_MANIFEST_DIR")
    );
    let output = Command::new("xz")
        .args(["-dc", &path])
        .output()
        .expect("xz must be installed");
    assert!(output.status.success());
    output.stdout
}

fn machine_with(image: &[u8], seed: u64) -> Machine {
    let machine = Machine::new(image.len() as u64, seed);
    let pages = (0..)
        .step_by(PAGE)
        .zip(image.chunks(PAGE).map(<[u8]>::to_vec));
    machine.disk().platter = pages.collect();
    machine
}

fn versions(machine: &Machine) -> [u8; 2] {
    let disk = machine.disk();
    [0, disk.bytes - PAGE as u64].map(|offset| disk.platter[&offset][8])
}

#[test]
fn a_power_cut_at_any_step_of_the_upgrade_loses_nothing() {
    let expected = contents();
    for image in ["closed", "crashed"].map(image) {
        let mut is_done = false;
        for (fuse, seed) in (0..).flat_map(|fuse| (0..3).map(move |seed| (fuse, seed))) {
            if is_done {
                break;
            }
            let machine = machine_with(&image, 100 * u64::from(fuse) + seed);
            assert_eq!(versions(&machine), [1, 1]);
            machine.disk().fuse = Some(fuse);
            is_done = open(&machine).is_ok();
            machine.disk().reboot(true);
            // The earlier release must refuse a disk whose root it would misread.
            let is_first_format = |offset| machine.disk().platter[&offset][92] == 0;
            assert!(is_first_format(PAGE as u64) || versions(&machine) == [2, 2]);
            assert!(read(&open(&machine).unwrap(), 0, BLOCKS * UBLOCK).unwrap() == expected);
            assert_eq!(versions(&machine), [2, 2]);
        }
    }
}

#[test]
fn an_upgraded_device_cleans_its_old_frames_and_takes_patches_once_it_has_grown() {
    let (machine, mut expected) = (machine_with(&image("crashed"), 1), contents());
    let device = open(&machine).unwrap();
    let mut write_pages = |device: &Compr, seed: u64| {
        for page in (0..900).map(|round| (round * 37 + seed) % (4 * BLOCKS)) {
            let new = data(page + seed, 4096, 60);
            write_durably(device, page * 4096, &new).unwrap();
            expected[page as usize * 4096..][..4096].copy_from_slice(&new);
        }
    };
    write_pages(&device, 1);
    assert!(device.state().store_counters().moved_bytes > 0);
    assert_eq!(device.state().store().totals().patches, 0);
    machine.disk().bytes += 4 * MIB;
    device.grow(None).unwrap();
    write_pages(&device, 2);
    assert!(device.state().store().totals().patches > 0);
    machine.disk().reboot(true);
    assert!(read(&open(&machine).unwrap(), 0, BLOCKS * UBLOCK).unwrap() == expected);
    assert_counts_are_exact(&machine);
}

#[test]
fn a_torn_upgrade_on_an_enlarged_disk_finds_the_superblock_at_the_old_end() {
    let machine = machine_with(&image("closed"), 1);
    machine.disk().bytes += 4 * MIB;
    // Only the first sector of the new superblock was written.
    machine.disk().platter.get_mut(&0).unwrap()[8] = 2;
    assert!(read(&open(&machine).unwrap(), 0, BLOCKS * UBLOCK).unwrap() == contents());
}
