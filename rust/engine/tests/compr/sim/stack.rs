// SPDX-License-Identifier: GPL-2.0

//! What the device does for the devices below it, and tells the administrator.

use super::planned::*;
use super::rig::*;
use paraid_engine::compr::{device::Op, fill::Fill, geometry::Geometry, settings::Settings};

#[test]
fn a_stream_is_written_in_whole_stripes() {
    for (stripe, percent) in [(192 << 10, 40), (1536 << 10, 100), (5 << 20, 60)] {
        let geometry = Geometry::plan_striped(8 << 30, UBLOCK, None, stripe).unwrap();
        let (machine, device) = create(geometry, Settings::default(), 1);
        forget_traffic(&machine);
        let written = data(1, 24 * MIB, percent);
        write_durably(&device, 0, &written).unwrap();
        let writes = machine.disk().writes.clone();
        // The flush sends the last, however short.
        let (_, whole) = writes.split_last().unwrap();
        assert!(
            whole.len() > 1
                && whole
                    .iter()
                    .all(|it| it.offset % stripe == 0 && it.len as u64 % stripe == 0)
        );
        assert!(traffic(&machine).1 < 24 * MIB * (percent as u64 + 3) / 100);
        machine.disk().reboot(true);
        assert!(read(&open(&machine).unwrap(), 0, 24 * MIB) == Ok(written));
    }
}

#[test]
fn freed_space_is_discarded_in_a_batch_and_never_by_an_idle_device() {
    let (machine, device) = planned(64 * MIB, None, small_caches());
    machine.disk().takes_discards = true;
    let kept = data(2, MIB, 100);
    write_durably(&device, 0, &data(1, 16 * MIB, 100)).unwrap();
    write_durably(&device, 16 * MIB, &kept).unwrap();
    rest(&device, &machine);
    run(&device, Io::new(Op::Discard, 0, 16 * MIB)).unwrap();
    assert!(machine.disk().discards.is_empty());
    run(&device, Io::flush()).unwrap();
    while device.turn() == Some(0) {}
    let discards = std::mem::take(&mut machine.disk().discards);
    assert!(
        discards.len() == 1 && discards[0].len as u64 > 15 * MIB,
        "{discards:?}"
    );
    forget_traffic(&machine);
    rest(&device, &machine);
    assert!(machine.disk().discards.is_empty() && traffic(&machine) == (0, 0, 0));
    machine.disk().reboot(true);
    assert!(read(&open(&machine).unwrap(), 16 * MIB, MIB) == Ok(kept));
}

#[test]
fn each_step_of_filling_up_is_announced_once_and_before_writes_fail() {
    let (machine, device) = planned(16 * MIB, Some(64 * MIB), small_caches());
    let write = |block: u64| write_durably(&device, block * UBLOCK, &data(block, UBLOCK, 100));
    let full = device.geometry().assured_blocks();
    (0..full * 9 / 10).try_for_each(write).unwrap();
    assert_eq!(machine.host().announced, [Fill::High]);
    (full * 9 / 10..full).try_for_each(write).unwrap();
    for _ in 0..3 {
        run(&device, Io::new(Op::Discard, 0, UBLOCK)).unwrap();
        write(0).unwrap();
    }
    run(&device, Io::new(Op::Discard, 0, 64 * MIB)).unwrap();
    let announced = machine.host().announced.clone();
    assert_eq!(announced[..3], [Fill::High, Fill::Critical, Fill::Full]);
    assert!(
        announced[2..].is_sorted_by(|earlier, later| earlier > later)
            && announced.ends_with(&[Fill::Low])
    );

    let (machine, device) = planned(16 * MIB, None, small_caches());
    write_durably(&device, 0, &data(1, device.geometry().logical_bytes(), 100)).unwrap();
    assert_eq!(machine.host().announced, []);
}
