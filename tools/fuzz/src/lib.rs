// SPDX-License-Identifier: GPL-2.0

//! Small sets for the fuzzers to damage and to command.

// As a dependency, the whole library would be instrumented for the sake of this file.
#[path = "../../paraid/src/block/buffer.rs"]
mod buffer;
mod disks;

pub use disks::{crc, Disks, Image, SECTOR};

use disks::{Write, ARRAY_MARK, DISK_BYTES};
use paraid_engine::address::MemberOffset;
use paraid_engine::common::task::Lock;
use paraid_engine::layout::{Geometry, BLOCK};
use paraid_engine::queue::{Op, Queue};
use paraid_engine::request::{Consent, MemberRange};
use paraid_engine::selection::{read_superblock, select, select_with};
use paraid_engine::set::{control, Set, Task, Tasks};
use paraid_engine::superblock::{Name, Superblock};
use paraid_engine::Error;
use std::sync::LazyLock;

const MEMBERS: usize = 4;
const ARRAY: [u8; 16] = [2; 16];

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
    let plain = kinds.iter().flat_map(|&kind| crash_and_stop(kind, false));
    plain.chain(crash_and_stop(kinds[2], true)).collect()
});

fn crash_and_stop(geometry: Geometry, has_volume: bool) -> [Sample; 2] {
    let (slots, mut image) = (geometry.slots(), Image::new());
    for slot in 0..slots {
        let mut block = [0; BLOCK];
        Superblock::new([1; 16], Name::new("nas").unwrap(), 5, geometry, slot)
            .encode(&mut block, crc);
        disks::write(&mut image, slot, 0, &block);
    }
    if has_volume {
        disks::write(&mut image, slots, ARRAY_MARK, &[1; SECTOR]);
    }
    let samples = assemble(image, slots, |set| {
        let (member, offset, len) = (MEMBERS - 1, MemberOffset::START, 1 << 19);
        let lowest = geometry.gears().next();
        set.control(async |task| {
            if geometry.is_hot() {
                task.pin(
                    [MemberRange {
                        member,
                        offset,
                        len,
                    }]
                    .into_iter(),
                )
                .await
                .unwrap();
            }
            if has_volume {
                task.create_volume(ARRAY).await.unwrap();
                task.start_volume(ARRAY, false).await.unwrap();
            }
            task.hold(lowest).await.unwrap();
        });
        set.run(500);
        assert_eq!(Some(set.engine.lock().status().gear), lowest);
        let target = if has_volume { slots } else { member };
        // Two frames, of which the first has two records.
        for writes in [
            &[(0, Op::Write), (8192, Op::Write)][..],
            &[(512, Op::WriteZeroes)],
        ] {
            let writes = writes.iter().map(|&(offset, op)| Write {
                op,
                offset,
                len: 1024,
            });
            set.engine.lock().platform().queues.borrow_mut()[target][Queue::Incoming as usize]
                .extend(writes);
            set.run(4);
        }
        assert!(set.engine.lock().status().journal_ranges > 0);
        let sample = |set: &Running| {
            let mut image = set.engine.lock().platform().image.borrow().clone();
            // The array's disguised start would take most of the damage.
            image.retain(|&(disk, offset), _| disk < slots || offset == ARRAY_MARK);
            Sample { image, slots }
        };
        let crashed = sample(set);
        set.stop();
        [crashed, sample(set)]
    });
    samples.unwrap()
}

/// A set that has started.
pub struct Running<'a> {
    pub engine: &'a Lock<Set<Disks>>,
    tasks: &'a mut dyn Tasks,
}

impl<'a> Running<'a> {
    fn turn(&mut self) {
        let wait_ms = self.tasks.turn();
        let engine = self.engine.lock();
        engine
            .platform()
            .now_ms
            .update(|now_ms| now_ms + u64::from(wait_ms));
    }

    /// Lets it do some of its background work, and asks how it is.
    pub fn run(&mut self, turns: usize) {
        (0..turns).for_each(|_| self.turn());
        let engine = self.engine.lock();
        for disk in 0..engine.status().state.geometry.slots() {
            assert!(engine.disk_status(disk).is_some());
        }
    }

    pub fn control<T>(&mut self, command: impl AsyncFnOnce(&mut Task<'a, Disks>) -> T) -> T {
        control(self.engine, command, || self.turn())
    }

    pub fn stop(&mut self) {
        self.control(async |task| task.stop().await);
    }
}

/// Starts a set as the driver does, from whichever disks have a superblock, and by force if need be.
pub fn assemble<T>(
    image: Image,
    slots: usize,
    work: impl FnOnce(&mut Running) -> T,
) -> Result<T, Error> {
    let superblock = |disk| {
        let read = |offset, into: &mut [u8]| {
            disks::read(&image, disk, offset, into);
            Ok(())
        };
        let found = read_superblock(DISK_BYTES, &mut [0; BLOCK], crc, read);
        found.ok().filter(|found| found.slot == disk)
    };
    let found: Vec<_> = (0..slots).filter_map(superblock).collect();
    let selected = select(&found, true);
    let forced = selected.is_err();
    let state = selected.or_else(|_| select_with(&found, Consent::Force))?;
    let engine = &Lock::new(Set::new(
        Disks::new(image, slots, &state.geometry)?,
        &state,
    )?);
    let mut set = Running {
        engine,
        tasks: &mut Set::tasks(engine)?,
    };
    set.control(async |task| task.start(forced).await)?;
    if state.volume.is_some() {
        set.control(async |task| match task.start_volume(ARRAY, false).await {
            Err(_) => task.start_volume(ARRAY, true).await,
            started => started,
        })?;
    }
    Ok(work(&mut set))
}

/// The targets would otherwise fail at their first input, and only when somebody runs them.
#[test]
fn every_sample_starts() {
    for sample in SAMPLES.iter() {
        let started = assemble(sample.image.clone(), sample.slots, |set| set.stop());
        assert_eq!(started, Ok(()));
    }
}
