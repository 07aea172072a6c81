// SPDX-License-Identifier: GPL-2.0

//! A raidtab is refused with a line to look at, or else gives an array that md could run.

#![no_main]

// As a dependency, the whole library would be instrumented for the sake of these few files.
#[allow(dead_code, unused_imports)]
#[path = "../../paraid/src"]
mod library {
    pub mod text;
    pub mod units;

    pub mod md {
        mod layout;
        mod level;
        pub mod raidtab;
        mod span;
    }
}

use library::{md::raidtab, text, units};

const SOUND: &str = "raiddev /dev/md0\nraid-level 1\nnr-raid-disks 2\ngears 2\n\
    device /dev/sdb\nraid-disk 0\ndevice /dev/sdc\nraid-disk 1\n";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // Random text seldom gets as far as a whole array, so it also follows one.
    for text in [input, &[SOUND.as_bytes(), input].concat()] {
        match raidtab::parse(text, "/dev/md0") {
            Ok(array) => assert!(array.disks.len() >= array.spares + 2),
            Err(error) => assert!(format!("{error:#}").contains("line"), "{error:#}"),
        }
    }
});
