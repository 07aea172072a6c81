// SPDX-License-Identifier: GPL-2.0

//! Edits the metadata of a small device, and then opens, reads, writes, cleans, grows and closes it.
//! Any outcome is fine but a panic, a hang or an allocation without bound.

#![no_main]
#![allow(dead_code)]

#[path = "../../../rust/engine/tests/compr/sim/disk.rs"]
mod disk;
#[path = "../../../rust/engine/tests/compr/sim/machine.rs"]
mod machine;
#[path = "../../../rust/engine/tests/compr/sim/rig.rs"]
mod rig;
#[path = "../../../rust/engine/tests/compr/sim/threads.rs"]
mod threads;

use disk::Pages;
use machine::{Machine, LARGEST};
use paraid_engine::compr::device::Op;
use paraid_engine::compr::geometry::PAGE;
use rig::*;
use std::sync::LazyLock;

/// Every checksum holds, so that edits reach the code behind them.
fn checksum(_: &[u8]) -> u32 {
    0
}

/// A disk that has grown and has patches. It crashed with frames to replay, and the same one closed.
static DISKS: LazyLock<[(u64, Pages); 2]> = LazyLock::new(|| {
    let (machine, device) = create(cramped(8192, 14, Some(400)), small_caches(), 1);
    for round in 0..6 {
        write_durably(&device, round * 40 * 4096, &data(round, 12 << 10, 20)).unwrap();
        run(&device, Io::new(Op::Discard, round * 40 * 4096, 4096)).unwrap();
        if round == 2 {
            machine.disk().bytes += 1 << 20;
            device.grow(None).unwrap();
        }
    }
    let snapshot = || {
        let disk = machine.disk();
        (disk.bytes, disk.platter.clone())
    };
    let crashed = snapshot();
    device.close().unwrap();
    [crashed, snapshot()]
});

/// A page, an offset in it, and the bytes to put there.
type Edit = (u8, u16, Vec<u8>);
/// An operation, a sector, and a number of sectors.
type Step = (u8, u16, u8);

libfuzzer_sys::fuzz_target!(|input: (bool, bool, Vec<Edit>, Vec<Step>)| {
    let (closed, salvage, edits, steps) = input;
    let (bytes, mut platter) = DISKS[usize::from(closed)].clone();
    let offsets: Vec<u64> = platter.keys().copied().collect();
    for (page, at, new) in edits {
        let page = platter
            .get_mut(&offsets[usize::from(page) % offsets.len()])
            .unwrap();
        (page[usize::from(at) % PAGE..].iter_mut().zip(new)).for_each(|(to, from)| *to = from);
    }
    let machine = Machine::new(bytes, 1);
    machine.disk().platter = platter;
    LARGEST.set(4 << 20);
    let Ok(device) = Compr::open(&machine, salvage) else {
        return;
    };
    for (op, sector, sectors) in steps.into_iter().take(24) {
        let (offset, bytes) = (u64::from(sector) % 6000 * 512, u64::from(sectors) * 1024);
        let io = match op % 4 {
            0 => Io::new(Op::Read, offset, bytes),
            1 => Io::new(Op::Discard, offset, bytes),
            kind => Io::write(offset, data(offset, bytes, 100 / usize::from(kind - 1))),
        };
        let _ = run(
            &device,
            Io {
                durable: op & 4 != 0,
                ..io
            },
        );
    }
    if salvage {
        let _ = device.grow(Some(8 << 20));
    }
    rest(&device, &machine);
    let _ = device.close();
});
