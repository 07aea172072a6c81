// SPDX-License-Identifier: GPL-2.0

//! A set for the tests to show.

use paraid::{block::Device, set::Status};

pub fn sample() -> Status {
    let reply = include_str!("../../../../rust/engine/tests/protocol/status.txt");
    let name = |number| match number {
        (259, _) => "nvme0n1",
        (8, _) => "sdb",
        (65, _) => "sdaa",
        _ => "vda",
    };
    Status::parse(reply, |number| Some(Device(name(number).into()))).unwrap()
}
