// SPDX-License-Identifier: GPL-2.0

//! Properties of the allocator, over random histories.

use fastrand::Rng;
use paraid_engine::compr::{budget::Budget, tlsf::Tlsf};
use std::collections::{BTreeMap, VecDeque};

const HEADER: usize = 8;

fn footprint(len: usize) -> usize {
    (len + HEADER).next_multiple_of(16)
}

/// The largest gap between allocations, which is one free block only if frees coalesce.
fn largest_gap(live: &BTreeMap<u32, Vec<u8>>, arena: usize) -> usize {
    let (mut end, mut largest) = (0, 0);
    for (&offset, bytes) in live {
        let start = offset as usize - HEADER;
        largest = largest.max(start.checked_sub(end).expect("two allocations overlap"));
        end = start + footprint(bytes.len());
    }
    largest.max(arena - end)
}

#[test]
fn allocations_are_disjoint_intact_and_fail_only_for_want_of_a_gap() {
    for seed in 0..100 {
        let mut rng = Rng::with_seed(seed);
        let arena = rng.usize(1..20_000) * 16;
        let mut tlsf = Tlsf::new(Budget::UNLIMITED, arena).unwrap();
        let mut live = BTreeMap::new();
        for _ in 0..1000 {
            if rng.u8(..5) < 3 || live.is_empty() {
                let bytes = vec![rng.u8(..); rng.usize(..20_000) >> rng.u32(..10)];
                let (gap, needed) = (largest_gap(&live, arena), footprint(bytes.len()));
                match tlsf.store(&bytes) {
                    Ok(offset) => assert!(live.insert(offset, bytes).is_none()),
                    // A good fit may pass over a block of the request's own class, but no larger.
                    Err(_) => assert!(gap < needed + needed / 32 + 1, "seed {seed}"),
                }
            } else {
                let offset = *live.keys().nth(rng.usize(..live.len())).unwrap();
                let bytes = live.remove(&offset).unwrap();
                assert_eq!(tlsf.get(offset, bytes.len() as u32).unwrap(), bytes);
                tlsf.free(offset).unwrap();
            }
            let used: usize = live.values().map(|bytes| footprint(bytes.len())).sum();
            assert_eq!(tlsf.used_bytes(), used);
        }
        live.keys().for_each(|&offset| tlsf.free(offset).unwrap());
        assert_eq!(tlsf.store(&vec![0; arena - HEADER]), Ok(HEADER as u32));
    }
}

/// The mean share of a full cache's arena that holds no data, when blocks leave in this order.
fn waste(pick: fn(&mut Rng, usize) -> usize) -> f64 {
    const ARENA: usize = 8 << 20;
    let (mut rng, mut tlsf) = (
        Rng::with_seed(1),
        Tlsf::new(Budget::UNLIMITED, ARENA).unwrap(),
    );
    let (mut live, mut held, mut samples) = (VecDeque::new(), 0, vec![]);
    for _ in 0..50_000 {
        let bytes = &[0; 16 << 10][..rng.usize(1 << 10..=16 << 10)];
        let offset = loop {
            if let Ok(offset) = tlsf.store(bytes) {
                break offset;
            }
            let (offset, len) = live.remove(pick(&mut rng, live.len())).unwrap();
            tlsf.free(offset).unwrap();
            held -= len;
        };
        live.push_back((offset, bytes.len()));
        held += bytes.len();
        samples.push(1.0 - held as f64 / ARENA as f64);
    }
    samples[10_000..].iter().sum::<f64>() / 40_000.0
}

#[test]
fn fragmentation_is_low() {
    let (in_order, at_random) = (waste(|_, _| 0), waste(|rng, len| rng.usize(..len)));
    println!("unused: {in_order:.3} evicting in order, {at_random:.3} at random");
    assert!(in_order < 0.05 && at_random < 0.15);
}
