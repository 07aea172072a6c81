// SPDX-License-Identifier: GPL-2.0

//! The raidtab reader, on examples and on seeded random files.

use fastrand::Rng;
use paraid::md::raidtab::{parse, Array, Disk};
use paraid::md::Level;

const MD: &str = "/dev/md0";
const SEEDS: u64 = 1000;
const PLAIN: &str = "raiddev /dev/md0\nraid-level 5\nnr-raid-disks 2\nchunk-size 64\n\
    gears 1,2\ndevice /dev/b\nraid-disk 1\ndevice /dev/a\nraid-disk 0\n";

fn random_array(rng: &mut Rng) -> Array {
    let level = rng.choice(Level::ALL).unwrap();
    let spares = if level == Level::Raid0 {
        0
    } else {
        rng.usize(..3)
    };
    let active = rng.usize(4..12);
    let disk = |slot| Disk {
        path: format!("/dev/disk/by-id/Disk é{slot}").into(),
        failed: slot < active - 1 && rng.u8(..8) == 0,
    };
    Array {
        level,
        disks: (0..active + spares).map(disk).collect(),
        gears: vec![3, active + spares],
        chunk_kib: rng.bool().then(|| 4 << rng.u8(..10)),
        parity_layout: rng.bool().then(|| "right-symmetric".into()),
        spares,
    }
}

/// Groups of lines, which may come in any order.
fn statements(array: &Array, rng: &mut Rng) -> Vec<Vec<(&'static str, String)>> {
    let active = array.disks.len() - array.spares;
    let prefix = rng.choice(["", "raid", "RAID-"]).unwrap();
    let unit = rng.choice(["", "k", "K", " KiB"]).unwrap();
    let mut single = vec![
        ("raid-level", format!("{prefix}{}", array.level as u8)),
        ("nr-raid-disks", active.to_string()),
        ("nr-spare-disks", array.spares.to_string()),
        ("gears", format!("3, {}", array.disks.len())),
    ];
    single.extend(
        array
            .chunk_kib
            .map(|kib| ("chunk-size", format!("{kib}{unit}"))),
    );
    single.extend(
        array
            .parity_layout
            .iter()
            .map(|layout| ("parity-algorithm", layout.to_uppercase())),
    );
    let mut groups: Vec<_> = single.into_iter().map(|line| vec![line]).collect();
    for (slot, disk) in array.disks.iter().enumerate() {
        let (keyword, index) = match slot.checked_sub(active) {
            Some(spare) => ("spare-disk", spare),
            None if disk.failed => ("failed-disk", slot),
            None if slot == active - 1 && array.level == Level::Raid4 => ("parity-disk", 0),
            None => ("raid-disk", slot),
        };
        let device = ("device", disk.path.display().to_string());
        groups.push(vec![device, (keyword, index.to_string())]);
    }
    rng.shuffle(&mut groups);
    groups.insert(0, vec![("raiddev", MD.into())]);
    groups.push(vec![("raiddev", "/dev/md1".into()), ("other", "1".into())]);
    groups
}

fn typed(array: &Array, rng: &mut Rng) -> Vec<u8> {
    let mut text = String::from(rng.choice(["", "\u{feff}"]).unwrap());
    let end = rng.choice(["\n", "\r\n", "\r"]).unwrap();
    for (keyword, value) in statements(array, rng).concat() {
        let keyword = if rng.bool() {
            keyword.to_uppercase()
        } else {
            keyword.into()
        };
        let gap = rng.choice([" ", "\t", " \t ", "\u{a0}"]).unwrap();
        let tail = rng.choice(["", " ", "# device x", end]).unwrap();
        text += &format!("{gap}{keyword}{gap}{value}{tail}{end}");
    }
    match rng.u8(..4) {
        0 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        1 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => text.into(),
    }
}

#[test]
fn spelling_does_not_change_the_result() {
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let array = random_array(rng);
        let parsed = parse(typed(&array, rng), MD).map_err(|error| format!("{error:#}"));
        assert_eq!(parsed, Ok(array), "seed {seed}");
    }
}

#[test]
fn a_damaged_file_gives_a_sound_array_or_names_a_line() {
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let mut bytes = typed(&random_array(rng), rng);
        for _ in 0..rng.u8(1..4) {
            let at = rng.usize(..bytes.len());
            bytes.splice(at..=at, (0..rng.u8(..3)).map(|_| rng.u8(..)));
        }
        match parse(bytes, MD) {
            Ok(array) => assert!(array.disks.len() >= array.spares + 2, "seed {seed}"),
            Err(error) => assert!(error.to_string().contains("line "), "seed {seed}: {error}"),
        }
    }
}

#[test]
fn spares_sleep_in_gears_that_count_only_active_disks() {
    let text = format!("{PLAIN}nr-spare-disks 1\ndevice /dev/c\nspare-disk 0");
    assert_eq!(parse(text, MD).unwrap().gears, [1, 2, 3]);
}

#[test]
fn an_error_names_its_line_and_cause() {
    for (good, bad, expected) in [
        (
            "raid-disk 1",
            "journal-disk 0",
            "line 7: journal-disk: this keyword",
        ),
        (
            "raid-disk 1",
            "raid-disk 0",
            "line 9: raid-disk: another device",
        ),
        (
            "raid-disk 1",
            "spare-disk 0",
            "line 1: /dev/md0: it needs 2 devices",
        ),
        (
            "/dev/a",
            "/dev/b",
            "line 8: device: \"/dev/b\" is named twice",
        ),
        (
            "level 5",
            "level linear",
            "line 2: raid-level: level \"linear\"",
        ),
        ("level 5", "level 6", "line 1: /dev/md0: RAID-6 needs 4"),
        (
            "chunk-size 64",
            "raid-level 1",
            "line 4: raid-level: an earlier line",
        ),
        ("64", "48", "line 4: chunk-size: \"48\" is not"),
        (
            "disks 2",
            "disks 65",
            "line 3: nr-raid-disks: \"65\" is not",
        ),
    ] {
        let error = format!("{:#}", parse(PLAIN.replace(good, bad), MD).unwrap_err());
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn empty_places_may_share_a_stand_in_but_not_a_disk() {
    let raid6 = |first: &str, second: &str| {
        let start = PLAIN
            .replace("level 5", "level 6")
            .replace("disks 2", "disks 4");
        let text = format!("{start}device {first}\ndevice {second}\n").replace(" @", "\n");
        parse(text, MD).map_err(|error| format!("{error:#}"))
    };
    for name in ["/dev/null", "missing"] {
        let array = raid6(
            &format!("{name} @failed-disk 2"),
            &format!("{name} @failed-disk 3"),
        );
        let failed: Vec<_> = array.unwrap().disks.iter().map(|it| it.failed).collect();
        assert_eq!(failed, [false, false, true, true]);
    }
    for (first, second, words) in [
        (
            "/dev/c @failed-disk 2",
            "/dev/c @raid-disk 3",
            "named twice",
        ),
        (
            "/dev/c @raid-disk 2",
            "/dev/c @failed-disk 3",
            "named twice",
        ),
        (
            "/dev/c @raid-disk 2",
            "missing @raid-disk 3",
            "use failed-disk",
        ),
    ] {
        let error = raid6(first, second).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}
