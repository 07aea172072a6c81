// SPDX-License-Identifier: GPL-2.0

//! The cleaner's moves that go wrong, and must cost nothing.

use super::growth::{aged, assert_holds};
use super::machine::Machine;
use super::planned::*;
use super::rig::*;
use paraid_engine::compr::geometry::PAGE;
use paraid_engine::compr::store::Store;
use paraid_engine::compr::Result;

fn copy_of(machine: &Machine) -> Machine {
    let copy = Machine::new(machine.disk().bytes, 1);
    copy.disk().platter = machine.disk().platter.clone();
    copy
}

/// The offset of every cblock.
fn offsets(store: &mut Store<Machine>, machine: &Machine) -> Vec<u64> {
    let (geometry, mut offsets) = (*store.geometry(), vec![]);
    let listed: Result = store.each_stored(machine, |_, mapping| {
        for (_, entry) in mapping?.each() {
            offsets.extend(entry.located(&geometry)?.map(|(place, _)| place.offset));
        }
        Ok(())
    });
    listed.unwrap();
    offsets
}

#[test]
fn replay_keeps_the_old_copy_of_a_cblock_whose_move_is_unreadable() {
    let (original, _device, expected) = aged(Some(16 * MIB), 50);
    for fuse in 0.. {
        let machine = copy_of(&original);
        let device = open(&machine).unwrap();
        machine.disk().fuse = Some(fuse);
        assert!(device.grow(Some(512 * MIB)).is_err(), "nothing was moved");
        machine.disk().reboot(false);
        machine.disk().write_out();
        let before = offsets(&mut Store::load(&machine).unwrap(), &machine);
        let mut store = Store::load(&machine).unwrap();
        store.replay(&machine, false).unwrap();
        let after = offsets(&mut store, &machine);
        if let Some(moved) = after.iter().find(|it| !before.contains(it)) {
            let page = moved.next_multiple_of(PAGE as u64);
            machine.disk().unreadable.insert(page);
            return assert_holds(&open(&machine).unwrap(), &expected);
        }
    }
}
