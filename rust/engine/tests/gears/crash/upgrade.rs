// SPDX-License-Identifier: GPL-2.0

//! Sets of format 1, with the power cut at every I/O of their first assembly.

use crate::disk::Disk;
use crate::life::{superblock, Shape};
use crate::rig::Rig;
use paraid_engine::layout::NATIVE_OFFSET;
use paraid_engine::slots::Slots;
use paraid_engine::superblock::VERSION;
use std::process::Command;

const MEMBERS: usize = 4;
/// The images have data only this far into each member.
const DATA_BYTES: usize = 3 << 20;

fn unpack(name: &str, slot: usize) -> Disk {
    let archive = format!(
        "{}/../../tests/golden/{name}.tar.xz",
        env!("CARGO_MANIFEST_DIR")
    );
    let tar = Command::new("tar")
        .args(["-xOf", &archive, &format!("./disk{slot}")])
        .output();
    let image = tar.unwrap().stdout;
    let mut disk = Disk::blank(image.len() as u64);
    assert!(disk.write(0, &image) && disk.flush());
    disk
}

/// Assembles the set, checks its replicas, and gives its members' data.
fn contents(rig: &mut Rig) -> Vec<Vec<u8>> {
    rig.boot(|boot| {
        assert_eq!(boot.set.status().state.failed, Slots::NONE);
        boot.set.control(async |task| task.scrub()).unwrap();
        boot.run_until(|set| !set.engine().status().scrubbing);
        assert_eq!(boot.set.engine().status().scrub_repaired, 0);
    });
    let native = |slot| {
        let mut data = vec![0; DATA_BYTES];
        assert_eq!(superblock(rig.disk(slot)).unwrap().version, VERSION);
        assert!(rig.disk(slot).read(NATIVE_OFFSET, &mut data));
        data
    };
    (0..MEMBERS).map(native).collect()
}

#[test]
fn a_power_cut_in_the_upgrade_loses_nothing() {
    for (kind, slots) in [
        ("gears", MEMBERS),
        ("hot", MEMBERS),
        ("devices", MEMBERS + 2),
    ] {
        for name in ["clean", "crashed"].map(|state| format!("{kind}-{state}")) {
            let disks: Vec<_> = (0..slots).map(|slot| unpack(&name, slot)).collect();
            let old = superblock(&disks[0]).unwrap();
            assert_eq!(old.version, 1);
            let shape = Shape {
                geometry: old.geometry,
                is_coarse: false,
            };
            let whole = contents(&mut Rig::with_disks(shape, disks.clone()));
            let is_replayed = whole[3][1 << 20..].starts_with(b"slot 3 again");
            assert_eq!(is_replayed, name.ends_with("crashed"));
            for cut in 1.. {
                let (mut rig, mut is_started) = (Rig::with_disks(shape, disks.clone()), false);
                rig.world.get_mut().ios_until_cut = cut;
                let kept = [0.0, 0.5, 1.0][cut as usize % 3];
                let _ = rig.try_boot_keeping(kept, false, |boot| {
                    is_started = boot.machine.world.borrow().has_power()
                });
                assert!(contents(&mut rig) == whole, "{name}, cut after {cut} I/Os");
                if is_started {
                    break;
                }
            }
        }
    }
}
