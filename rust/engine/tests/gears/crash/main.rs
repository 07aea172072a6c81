// SPDX-License-Identifier: GPL-2.0

//! Runs the engine through power cuts and failing disks. A seed decides it all.
//!
//! `PARAID_SEEDS=FIRST..END` picks other seeds. A single seed also prints the engine's log.

mod admin;
mod array;
mod cases;
mod disk;
mod fault_cases;
mod faults;
mod growth_cases;
mod life;
mod machine;
mod oracle;
mod race_cases;
mod rig;
mod running;
mod scale_cases;
mod stack;
mod stream_cases;
mod transfer;
mod upgrade;
mod volume_cases;
mod volume_life;
mod world;
mod zone_cases;

use life::Simulator;
use machine::Sabotage;
use std::ops::Range;
use std::panic::{catch_unwind, AssertUnwindSafe};

/// Rare branches that a run must reach, by what the engine logs in them.
const MARKS: [&str; 31] = [
    "cut in top gear: false",
    "did not spin up",
    "cannot read a replica",
    "bad journal record",
    "unreadable sector",
    "cannot copy member",
    ": memory",
    ": journal",
    ": idle",
    "scrub found",
    "rotate:",
    "regear:",
    "replacement: Ok(true), behind: false",
    "replacement: Ok(true), behind: true",
    "replacement: Ok(false), behind: false",
    "replacement: Ok(false), behind: true",
    "replacement: Err(DisksAreGone)",
    "replacement: Err(JournalMissing)",
    "may have lost unflushed writes",
    "may have lost copies",
    "has refused a flush",
    "has a sector that refuses writes",
    "journal refuses writes",
    "cannot store its write-intent map",
    "has no lost range left",
    "back from the journal",
    "no disk can read the journal",
    "forced, with ranges lost",
    "an old image",
    "a frame in the second lap",
    "a disk hung",
];

/// The same for the lives of a volume.
const VOLUME_MARKS: [&str; 11] = [
    "started: Direct",
    "started: Draining",
    "a conversion was undone",
    "the volume was removed",
    "cut while Journalled",
    "cut while Draining",
    "the journal went on after a failure",
    "a replica device was replaced",
    ": journal",
    ": idle",
    "a frame in the second lap",
];

type Life = fn(&mut Simulator, u64);

fn violation(simulator: &mut Simulator, live: Life, seed: u64) -> Option<String> {
    let panic = catch_unwind(AssertUnwindSafe(|| live(simulator, seed))).err()?;
    let fixed = panic.downcast_ref::<&str>().map(|text| text.to_string());
    fixed.or_else(|| Some(panic.downcast().map_or("a panic".into(), |text| *text)))
}

#[test]
fn no_flushed_write_is_lost_and_no_sleeping_disk_is_touched() {
    run_seeds(Simulator::live, 2000, &MARKS);
}

#[test]
fn nor_is_one_of_a_volume_on_md() {
    run_seeds(Simulator::live_with_volume, 1000, &VOLUME_MARKS);
}

fn run_seeds(live: Life, count: u64, wanted_marks: &[&str]) {
    let seeds = std::env::var("PARAID_SEEDS").unwrap_or(format!("0..{count}"));
    let (first, end) = seeds.split_once("..").expect("PARAID_SEEDS is FIRST..END");
    let mut simulator = Simulator::new(None);
    let range: Range<u64> = first.parse().unwrap()..end.parse().unwrap();
    simulator.verbose = range.end - range.start == 1;
    // Fewer seeds may miss a rare branch by chance.
    let must_reach_all = range.start == 0 && range.end >= count;
    let violations = range.filter_map(|seed| Some((seed, violation(&mut simulator, live, seed)?)));
    assert_eq!(violations.take(8).collect::<Vec<_>>(), []);
    println!("seeds {seeds}: {} power cuts", simulator.cuts);
    let marks = simulator.marks.borrow();
    for mark in wanted_marks.iter().filter(|_| must_reach_all) {
        assert!(
            marks.iter().any(|seen| seen.contains(mark)),
            "no seed reached {mark:?}"
        );
    }
}

#[test]
fn the_loss_of_a_safeguard_is_caught() {
    for (sabotage, live) in [
        (Sabotage::Flush, Simulator::live as Life),
        (Sabotage::SecondCopy, Simulator::live),
        (Sabotage::Ordering, Simulator::live),
        (Sabotage::WriteIntent, Simulator::live),
        (Sabotage::ArrayFlush, Simulator::live_with_volume),
        (Sabotage::SecondCopy, Simulator::live_with_volume),
    ] {
        let mut simulator = Simulator::new(Some(sabotage));
        let mut found = (0..2000).filter_map(|seed| violation(&mut simulator, live, seed));
        assert!(
            found.any(|text| text.contains("holds")),
            "{sabotage:?} gave no wrong data"
        );
    }
}
