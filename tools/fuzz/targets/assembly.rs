// SPDX-License-Identifier: GPL-2.0

//! Damages a set's superblocks, maps, ledgers and journal, and then runs it.

#![no_main]

use paraid_fuzz::{assemble, SAMPLES, SECTOR};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, patches)) = input.split_first() else {
        return;
    };
    let sample = &SAMPLES[usize::from(choice) % SAMPLES.len()];
    let written: Vec<_> = sample.image.keys().copied().collect();
    let mut image = sample.image.clone();
    for &[place, low, high, value] in patches.as_chunks().0 {
        let (disk, offset) = written[usize::from(place) % written.len()];
        let at = usize::from(u16::from_le_bytes([low, high])) % SECTOR;
        // Copies that agree get further than one that stands alone.
        let everywhere = high & 0x80 != 0;
        for other in (0..sample.slots).filter(|&other| everywhere || other == disk) {
            image.entry((other, offset)).or_insert([0; SECTOR])[at] = value;
        }
    }
    // A refusal is a right answer.
    let _ = assemble(image, sample.slots, |set| {
        set.run(4);
        set.stop();
    });
});
