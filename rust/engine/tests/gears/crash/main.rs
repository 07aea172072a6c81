// SPDX-License-Identifier: GPL-2.0

//! Runs the engine through power cuts and failing disks. A seed decides it all.
//!
//! `PARAID_SEEDS=FIRST..END` picks other seeds. A single seed also prints the engine's log.

mod admin;
mod cases;
mod disk;
mod fault_cases;
mod faults;
mod life;
mod machine;
mod oracle;
mod race_cases;
mod rig;
mod running;
mod scale_cases;
mod transfer;
mod upgrade;
mod world;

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

fn violation(simulator: &mut Simulator, seed: u64) -> Option<String> {
    let panic = catch_unwind(AssertUnwindSafe(|| simulator.live(seed))).err()?;
    let fixed = panic.downcast_ref::<&str>().map(|text| text.to_string());
    fixed.or_else(|| Some(panic.downcast().map_or("a panic".into(), |text| *text)))
}

#[test]
fn no_flushed_write_is_lost_and_no_sleeping_disk_is_touched() {
    let seeds = std::env::var("PARAID_SEEDS").unwrap_or("0..2000".into());
    let (first, end) = seeds.split_once("..").expect("PARAID_SEEDS is FIRST..END");
    let mut simulator = Simulator::new(None);
    let range: Range<u64> = first.parse().unwrap()..end.parse().unwrap();
    simulator.verbose = range.end - range.start == 1;
    // Fewer seeds may miss a rare branch by chance.
    let must_reach_all = range.start == 0 && range.end >= 2000;
    let violations = range.filter_map(|seed| Some((seed, violation(&mut simulator, seed)?)));
    assert_eq!(violations.take(8).collect::<Vec<_>>(), []);
    println!("seeds {seeds}: {} power cuts", simulator.cuts);
    let marks = simulator.marks.borrow();
    for mark in MARKS.iter().filter(|_| must_reach_all) {
        assert!(
            marks.iter().any(|seen| seen.contains(mark)),
            "no seed reached {mark:?}"
        );
    }
}

#[test]
fn the_loss_of_a_safeguard_is_caught() {
    for sabotage in [
        Sabotage::Flush,
        Sabotage::SecondCopy,
        Sabotage::Ordering,
        Sabotage::WriteIntent,
    ] {
        let mut simulator = Simulator::new(Some(sabotage));
        let mut found = (0..2000).filter_map(|seed| violation(&mut simulator, seed));
        assert!(
            found.any(|text| text.contains("holds")),
            "{sabotage:?} gave no wrong data"
        );
    }
}
