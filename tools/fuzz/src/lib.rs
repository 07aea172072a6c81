// SPDX-License-Identifier: GPL-2.0

//! Small sets for the fuzzers to damage and to command.

mod disks;

pub use disks::{crc, Disks, Image, SECTOR};

use disks::DISK_BYTES;
use paraid_engine::address::DiskOffset;
use paraid_engine::layout::{Geometry, BLOCK};
use paraid_engine::platform::{Platform, BUFFER_BYTES};
use paraid_engine::request::{Consent, MemberRange};
use paraid_engine::selection::{read_superblock, select, select_with};
use paraid_engine::set::Set;
use paraid_engine::superblock::{Name, Superblock};
use paraid_engine::Error;
use std::sync::LazyLock;

const MEMBERS: usize = 4;

/// What a set left on its disks.
pub struct Sample {
    pub image: Image,
    pub slots: usize,
}

/// Each kind of set, crashed in its lowest gear and then stopped.
pub static SAMPLES: LazyLock<Vec<Sample>> = LazyLock::new(|| {
    let plan = |gears: &[usize]| Geometry::plan(MEMBERS, gears, 1, DISK_BYTES).unwrap();
    let kinds = [
        plan(&[2, 3, 4]),
        plan(&[2, 4]).with_hot_zone(300).unwrap(),
        plan(&[4]).with_replica_devices(2, DISK_BYTES).unwrap(),
    ];
    kinds.into_iter().flat_map(crash_and_stop).collect()
});

fn crash_and_stop(geometry: Geometry) -> [Sample; 2] {
    let slots = geometry.slots();
    let blank = Disks::new(Image::new(), slots);
    for slot in 0..slots {
        let mut block = [0; BLOCK];
        Superblock::new([1; 16], Name::new("nas").unwrap(), 5, geometry, slot)
            .encode(&mut block, crc);
        blank.write(slot, DiskOffset(0), &block).unwrap();
    }
    let mut set = assemble(blank.image.into_inner(), slots).unwrap();
    let (member, offset, len) = (MEMBERS - 1, 0, 1 << 19);
    if geometry.is_hot() {
        set.pin(
            [MemberRange {
                member,
                offset,
                len,
            }]
            .into_iter(),
        )
        .unwrap();
    }
    let lowest = geometry.gears().next();
    set.hold(lowest).unwrap();
    run(&mut set, 500);
    assert_eq!(Some(set.status().gear), lowest);
    for (offset, is_data) in [(0, true), (512, true), (4096, false)] {
        let fill = |_, part: &mut [u8]| {
            part.fill(7);
            is_data
        };
        set.write(member, offset, 1024, fill).unwrap();
    }
    set.flush().unwrap();

    let sample = |set: &Set<Disks>| Sample {
        image: set.platform().image.borrow().clone(),
        slots,
    };
    let crashed = sample(&set);
    set.stop();
    [crashed, sample(&set)]
}

/// Starts a set as the driver does, from whichever disks have a superblock, and by force if need be.
pub fn assemble(image: Image, slots: usize) -> Result<Set<Disks>, Error> {
    let disks = Disks::new(image, slots);
    let superblock = |disk| {
        let read = |offset, into: &mut [u8]| disks.read(disk, DiskOffset(offset), into);
        let found = read_superblock(DISK_BYTES, &mut [0; BLOCK], crc, read);
        found.ok().filter(|found| found.slot == disk)
    };
    let found: Vec<_> = (0..slots).filter_map(superblock).collect();
    let selected = select(&found, true);
    let forced = selected.is_err();
    let state = selected.or_else(|_| select_with(&found, Consent::Force))?;
    let mut set = Set::new(disks, vec![0; BUFFER_BYTES], state);
    if forced {
        set.start_forced()?;
    } else {
        set.start()?;
    }
    Ok(set)
}

/// Lets a set do some of its background work, and asks how it is.
pub fn run(set: &mut Set<Disks>, steps: usize) {
    for _ in 0..steps {
        let wait_ms = set.step();
        set.platform().sleep_ms(wait_ms);
    }
    for disk in 0..set.status().state.geometry.slots() {
        assert!(set.disk_status(disk).is_some());
    }
}
