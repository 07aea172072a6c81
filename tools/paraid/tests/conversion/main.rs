// SPDX-License-Identifier: GPL-2.0

//! Adoption and release, with a power cut at every write.

mod disks;
mod md;

use anyhow::Result;
use disks::{cuts, run, Disk, Image};
use md::{bare, view, Component, View, MIB};
use paraid::admin::convert::{adoption, release::release};
use paraid::{block::label, block::storage::Storage, system::program};
use paraid::{md::layout::Layout, set::offline};
use paraid_engine::layout::{superblock_offsets, Geometry, JournalSize, BLOCK};
use paraid_engine::protocol::field::Uuid;
use paraid_engine::request::Consent;
use paraid_engine::selection::select;
use paraid_engine::superblock::{Name, Superblock};
use std::fs;

const DISKS: usize = 3;
/// No multiple of a block, as on a partition.
const DISK_BYTES: usize = 18 * MIB + 37 * 512;
const ARRAY: Component = Component {
    disks: DISKS,
    level: 5,
    features: 1,
    data_offset: 2 * MIB,
    used_bytes: 16 * MIB + 4 * BLOCK,
    bitmap: 4096,
    log: 12288,
};
/// The bitmap shares the superblock's block, and the log lies just before the data.
const OLD_ARRAY: Component = Component {
    bitmap: 1024,
    log: 2 * MIB - 8192,
    ..ARRAY
};

fn new_set(replica_devices: usize) -> Superblock {
    let size = DISK_BYTES as u64;
    let plain = Geometry::plan(DISKS, &[DISKS], 1, size).unwrap();
    let devices = (replica_devices, size * replica_devices.min(1) as u64);
    let geometry = plain.adopted(size, devices, JournalSize::Auto).unwrap();
    Superblock::new([7; 16], Name::new("nas").unwrap(), 5, geometry, 0)
}

fn bare_disks(array: Component, set: &Superblock) -> Vec<Image> {
    let mut images = vec![Image::blank(DISK_BYTES); set.geometry.slots()];
    for (role, image) in images.iter_mut().take(DISKS).enumerate() {
        image.put(0, &vec![0x55; DISK_BYTES]);
        array.write(image, 0, role, 1);
    }
    images
}

fn adopt(disks: &[Disk], set: &Superblock) -> Result<()> {
    adoption::begin(disks, set)?;
    adoption::finish(disks)
}

/// As pdadm does, it takes the disks that still have a label.
fn release_labelled(mut disks: Vec<Disk>) {
    disks.retain(|disk| disk.superblock().is_ok());
    if !disks.is_empty() {
        release(&disks, Consent::Strict).unwrap();
    }
}

fn labels(images: &[Image]) -> Vec<Superblock> {
    run(&mut images.to_vec(), |disks| {
        disks.iter().flat_map(Storage::superblock).collect()
    })
}

/// md and the set must never both be able to start, even from some of the disks.
fn assert_one_owner(images: &[Image]) {
    let labels = labels(images);
    let can_start = (0..=labels.len()).any(|absent| {
        let some = labels.iter().enumerate().filter(|&(at, _)| at != absent);
        select(&some.map(|(_, it)| it.clone()).collect::<Vec<_>>(), true).is_ok()
    });
    assert!(!can_start || images.iter().all(|image| bare(image).is_none()));
}

fn views(images: &[Image], origin: usize, end: usize) -> Vec<View> {
    let members = images.iter().take(DISKS);
    members.map(|it| view(it, origin, end).unwrap()).collect()
}

fn assert_data_unchanged(images: &[Image]) {
    let (offset, len) = (ARRAY.data_offset, DISK_BYTES - ARRAY.data_offset);
    // Both ends, as comparing all of it at every cut is slow.
    for image in &images[..DISKS] {
        for at in [offset, offset + len - 2 * MIB] {
            assert!(image.get(at, 2 * MIB) == vec![0x55; 2 * MIB]);
        }
    }
}

fn assert_released(images: &[Image], expected: &[View]) {
    assert!(labels(images).is_empty());
    assert!(views(images, 0, DISK_BYTES) == expected);
    assert!(images.iter().all(|it| view(it, MIB, it.len).is_none()));
    assert_data_unchanged(images);
}

#[test]
fn a_second_run_or_a_release_follows_any_cut_of_an_adoption() {
    for (array, set) in [(ARRAY, new_set(2)), (OLD_ARRAY, new_set(0))] {
        let images = bare_disks(array, &set);
        let cuts = cuts(&images, |disks| adopt(&disks, &set).unwrap());
        assert!(cuts.len() > 10 * DISKS);
        for mut cut in cuts {
            assert_one_owner(&cut);
            // md starts at the next boot on the disks that it still has, and writes to them.
            let mut expected = views(&images, 0, DISK_BYTES);
            for (role, image) in cut.iter_mut().enumerate() {
                if let Some(found) = bare(image) {
                    assert!(found == expected[role]);
                    array.write(image, 0, role, 2);
                    expected[role] = bare(image).unwrap();
                }
            }
            let mut undone = cut.clone();
            run(&mut undone, release_labelled);
            assert_released(&undone, &expected);

            match cut[..DISKS].iter().all(|image| bare(image).is_some()) {
                true => run(&mut cut, |disks| adopt(&disks, &set)).unwrap(),
                false => run(&mut cut, |disks| adoption::finish(&disks)).unwrap(),
            }
            assert_one_owner(&cut);
            let state = select(&labels(&cut), false).unwrap();
            assert_eq!(state.geometry, set.geometry);
            assert!(views(&cut, MIB, MIB + set.geometry.member_bytes() as usize) == expected);
            assert_data_unchanged(&cut);
        }
    }
}

#[test]
fn a_second_run_follows_any_cut_of_an_adopted_sets_release() {
    for (array, set) in [(ARRAY, new_set(2)), (OLD_ARRAY, new_set(0))] {
        let mut images = bare_disks(array, &set);
        let (original, expected) = (images.clone(), views(&images, 0, DISK_BYTES));
        run(&mut images, |disks| adopt(&disks, &set)).unwrap();
        for mut cut in cuts(&images, release_labelled) {
            assert_one_owner(&cut);
            run(&mut cut, release_labelled);
            assert_released(&cut, &expected);
        }
        run(&mut images, release_labelled);
        let data = |image: &Image| image.get(2 * MIB, DISK_BYTES - 2 * MIB);
        assert!((0..DISKS).all(|at| data(&images[at]) == data(&original[at])));
    }
}

/// Between the writes that the golden images hold.
const GOLDEN_ARRAY: Component = Component {
    disks: 4,
    data_offset: 64 << 10,
    used_bytes: 3 * MIB,
    ..ARRAY
};

/// The disks of a set that crashed in its lowest gear.
fn golden(name: &str) -> Vec<Image> {
    let folder = tempfile::tempdir().unwrap();
    let archive = format!(
        "{}/../../tests/golden/{name}-crashed.tar.xz",
        env!("CARGO_MANIFEST_DIR")
    );
    let into = folder.path().to_str().unwrap();
    program::run("tar", &["-C", into, "-xf", &archive]).unwrap();
    let files = (0..).map_while(|slot| fs::read(format!("{into}/disk{slot}")).ok());
    let load = |bytes: Vec<u8>| {
        let mut image = Image::blank(bytes.len());
        image.put(0, &bytes);
        image
    };
    files.map(load).collect()
}

/// The same, with md's metadata put on its four members.
fn crashed(name: &str) -> Vec<Image> {
    let mut images = golden(name);
    for (slot, image) in images.iter_mut().enumerate().take(4) {
        GOLDEN_ARRAY.write(image, MIB, slot, 1);
    }
    images
}

/// Whether a disk has the last round of tests/golden/lib.sh, which sleepers have only in the journal.
fn has_last_writes(image: &Image, slot: usize) -> bool {
    let line = format!("slot {slot} again, line 0 ");
    let starts = |offset| image.get(MIB + offset, line.len()) == line.as_bytes();
    starts(1801 * 512) && starts(MIB) && image.get(3 * MIB, 64 << 10) == [0; 64 << 10]
}

fn assert_replayed(image: &Image, slot: usize) {
    let data = (MIB + GOLDEN_ARRAY.data_offset, GOLDEN_ARRAY.used_bytes);
    assert_eq!(bare(image).unwrap().data, data);
    assert!(has_last_writes(image, slot));
}

#[test]
fn a_crashed_set_is_released_with_its_journal_after_any_cut() {
    for name in ["gears", "hot", "devices"] {
        let images = crashed(name);
        assert!(!has_last_writes(&images[3], 3));
        for mut cut in cuts(&images, release_labelled) {
            assert_one_owner(&cut);
            run(&mut cut, release_labelled);
            assert!(labels(&cut).is_empty());
            (0..4).for_each(|slot| assert_replayed(&cut[slot], slot));
        }
    }
}

/// The start of the golden RAID-5 of three members.
fn array_on(members: &[Image]) -> Image {
    const CHUNK: usize = 64 << 10;
    let mut array = Image::blank(4 * MIB);
    let layout = Layout::new("raid5", 2, 3).unwrap();
    for chunk in 0..array.len / CHUNK {
        let (role, row) = layout.places(3, 0, chunk as u64).next().unwrap();
        let member = &members[role as usize];
        let start = view(member, MIB, member.len).unwrap().data.0;
        array.put(
            chunk * CHUNK,
            &member.get(start + row as usize * CHUNK, CHUNK),
        );
    }
    array.ignores_flushes = true;
    array
}

/// The last of the disks stands for the array.
fn remove_volume(mut disks: Vec<Disk>) {
    let array = disks.pop().unwrap();
    let labels: Vec<_> = disks.iter().flat_map(Storage::superblock).collect();
    let state = select(&labels, false).unwrap();
    if let Some(volume) = state.volume {
        let start_array = |_| Ok((array, Uuid(volume.array)));
        offline::remove_volume(disks.iter().map(Some).collect(), &state, false, start_array)
            .unwrap();
    }
}

#[test]
fn a_crashed_volume_is_drained_and_removed_after_any_cut() {
    let mut images = golden("volume2");
    images.push(array_on(&images));
    let has_line =
        |images: &[Image], offset, line: &str| images[5].get(offset, line.len()) == line.as_bytes();
    assert!(!has_line(&images, 0, "slot 0, line 0 ") && !has_line(&images, MIB, "slot 0 again"));
    let cuts = cuts(&images, remove_volume);
    assert!(cuts.len() > 20);
    run(&mut images, remove_volume);
    assert!(has_line(&images, 0, "slot 0, line 0 ") && has_line(&images, MIB, "slot 0 again"));
    for mut cut in cuts {
        run(&mut cut, remove_volume);
        assert!(cut[5] == images[5] && labels(&cut).iter().any(|label| label.volume.is_none()));
    }
}

/// Gives the error of work that must write nothing.
fn refusal<T>(images: &[Image], work: impl FnOnce(Vec<Disk>) -> Result<T>) -> String {
    let mut after = images.to_vec();
    let error = run(&mut after, work).err().unwrap();
    assert!(after == images);
    format!("{error:#}")
}

#[test]
fn a_missing_disk_needs_consent_and_stays_failed() {
    let mut images = crashed("gears");
    let strict = refusal(&images, |disks| release(&disks[1..], Consent::Strict));
    assert!(strict.contains("use --degraded"), "{strict}");
    let few = refusal(&images, |disks| release(&disks[2..], Consent::Degraded));
    assert!(few.contains("too many disks"), "{few}");

    // It is back for the second run, and lacks what the journal had for it.
    let is_marked = |cut: &Vec<Image>| labels(cut).iter().any(|it| it.conversion.is_some());
    let without = |disks: Vec<Disk>| drop(release(&disks[..3], Consent::Degraded).unwrap());
    images = cuts(&images, without).into_iter().find(is_marked).unwrap();
    let released = run(&mut images, |disks| release(&disks, Consent::Strict)).unwrap();
    assert_eq!(released.left, [3]);
    (0..3).for_each(|slot| assert_replayed(&images[slot], slot));
    run(&mut images, release_labelled);
    assert!(bare(&images[3]).is_none() && labels(&images).len() == 1);
}

#[test]
fn force_tells_of_a_journal_that_is_missing() {
    for (present, has_old_data) in [(4, true), (6, false)] {
        let mut images = crashed("devices");
        let released = run(&mut images, |it| release(&it[..present], Consent::Force)).unwrap();
        assert_eq!(released.has_old_data, has_old_data);
        assert_eq!(has_last_writes(&images[3], 3), !has_old_data);
    }
}

#[test]
fn a_replica_device_that_was_reused_after_a_cut_is_given_up() {
    let set = new_set(2);
    let mut images = bare_disks(ARRAY, &set);
    run(&mut images, |disks| adoption::begin(&disks, &set)).unwrap();
    ARRAY.write(&mut images[4], 0, 0, 1);
    let counts = |image: &Image| {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, image.get(0, image.len)).unwrap();
        let found = label::read(file.path()).unwrap();
        let void = found.void(file.path()).unwrap();
        void.is_none_or(|void| found.outlasts(&void))
    };
    assert_eq!(
        [0, 3, 4].map(|slot| counts(&images[slot])),
        [true, true, false]
    );
}

#[test]
fn the_labels_stay_unless_plain_md_can_take_over() {
    let error = |mut images: Vec<Image>, present: usize| {
        let outcome = run(&mut images, |it| release(&it[..present], Consent::Degraded));
        assert!(select(&labels(&images), true).is_ok());
        format!("{:#}", outcome.err().unwrap())
    };
    let mut images = crashed("gears");
    images[0].put(MIB + BLOCK, &[0; BLOCK]);
    assert!(error(images.clone(), 3).contains("md could not run"));
    images[0].put(MIB, &0xa92b_4efc_u32.to_le_bytes());
    assert!(error(images, 4).contains("losetup --find --show --offset 1048576"));
}

#[test]
fn an_array_that_does_not_fit_is_refused_untouched() {
    type Change = fn(&mut Component);
    let changes: [(Change, &str); 8] = [
        (|it| it.features |= 2, "not the whole array"),
        (|it| it.data_offset = MIB + 16384, "gap before the data"),
        (|it| it.used_bytes += 512, "the smallest disk"),
        (|it| it.features |= 4, "reshape"),
        (|it| it.features |= 512, "write journal"),
        (|it| it.features |= 1 << 20, "does not know"),
        (|it| it.log = MIB, "where its metadata must go"),
        (|it| it.log = 2 * MIB, "does not lie before its data"),
    ];
    let set = new_set(0);
    for (change, cause) in changes {
        let (mut images, mut last) = (bare_disks(ARRAY, &set), ARRAY);
        change(&mut last);
        last.write(&mut images[2], 0, 2, 1);
        let error = refusal(&images, |disks| adopt(&disks, &set));
        assert!(error.contains(cause), "{error}");
    }
    // RAID-0 uses all of a larger disk.
    let mut images = bare_disks(ARRAY, &set);
    images[2] = Image::blank(DISK_BYTES + MIB);
    Component { level: 0, ..ARRAY }.write(&mut images[2], 0, 2, 1);
    assert!(refusal(&images, |disks| adopt(&disks, &set)).contains("the smallest disk"));
}

#[test]
fn the_end_of_an_adopted_disk_is_only_data() {
    let set = new_set(0);
    let mut images = bare_disks(ARRAY, &set);
    run(&mut images, |disks| adopt(&disks, &set)).unwrap();
    let image = &mut images[0];
    // A newer superblock where a created set has its backup, and md's 0.90.
    let mut block = [0; BLOCK];
    let newer = Superblock {
        generation: 99,
        ..set.clone()
    };
    newer.encode(&mut block, crc32c::crc32c);
    image.put(superblock_offsets(DISK_BYTES as u64)[1] as usize, &block);
    let old_md = [0xa92b_4efc_u32, 0, 90, 0, 0, 0, 0, 0, 1024].map(u32::to_le_bytes);
    image.put(18 * MIB - (64 << 10), &old_md.concat());

    let (file, bytes) = (
        tempfile::NamedTempFile::new().unwrap(),
        image.get(0, image.len),
    );
    fs::write(&file, &bytes).unwrap();
    let listing = program::run("wipefs", &[file.path()]).unwrap();
    assert!(listing.contains("linux_raid_member") && listing.contains("xfs_external_log"));
    let found = label::read(file.path()).unwrap();
    assert_eq!(found.superblock.generation, 2);
    assert_eq!(found.void(file.path()).unwrap(), None);
    label::sign(file.path(), &set.uuid).unwrap();
    assert!(fs::read(&file).unwrap() == bytes);
}
