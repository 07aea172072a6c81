// SPDX-License-Identifier: GPL-2.0

//! A raidtab is refused with a line to look at, or else names a level that pdadm knows.

#![no_main]

// As a dependency, all of pdadm would be instrumented for the sake of this one file.
#[allow(dead_code)]
#[path = "../../pdadm/src/raidtab.rs"]
mod raidtab;

const SOUND: &str = "raiddev /dev/md0\nraid-level 1\nnr-raid-disks 2\ngears 2\n\
    device /dev/sdb\nraid-disk 0\ndevice /dev/sdc\nraid-disk 1\n";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // Random text seldom gets as far as a whole array, so it also follows one.
    for text in [input, &[SOUND.as_bytes(), input].concat()] {
        match raidtab::parse(text, "/dev/md0") {
            Ok(array) => assert!(raidtab::redundancy(array.level).is_ok()),
            Err(error) => assert!(format!("{error:#}").contains("line"), "{error:#}"),
        }
    }
});
