// SPDX-License-Identifier: GPL-2.0

//! The control requests that start with `compr`.

use super::open::Open;
use crate::driver::error::ControlError;
use crate::engine::compr::{self as engine, superblock::Name};
use crate::engine::protocol::compr::reply::{Listed, Node};
use crate::engine::protocol::compr::request::{Order, Replay, Request};
use crate::engine::protocol::field::{Device, Word, Words};
use crate::sys::Bdev;
use core::fmt::Write;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Mutex};

/// This keeps the reply to `list` within its buffer.
const MAX_DEVICES: usize = 256;

const NOT_OPEN: ControlError = ControlError::Request(
    ENOENT,
    "no compr device of that name is open: see `pdadm compr status`",
);

/// The open devices, in the order in which they were opened.
#[pin_data]
pub(crate) struct Devices {
    #[pin]
    open: Mutex<KVec<Open>>,
}

impl Devices {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self { open <- new_mutex!(KVec::new()) })
    }

    /// Empties the caches before the system sleeps or reboots, as a disk's driver does.
    pub(crate) fn quiesce(&self) {
        // One may lie on another that was opened before it.
        (self.open.lock().iter().rev()).for_each(|device| device.shared().quiesce());
    }

    pub(crate) fn handle(
        &self,
        words: Words<'_>,
        reply: &mut dyn Write,
    ) -> Result<(), ControlError> {
        let request = Request::parse(words)?;
        // The list stays locked throughout, so that nothing uses an engine that is being closed.
        run(&mut self.open.lock(), request, reply)
    }
}

fn run(
    devices: &mut KVec<Open>,
    request: Request<'_>,
    reply: &mut dyn Write,
) -> Result<(), ControlError> {
    let (name, order) = match request {
        Request::List => {
            let mut line = |it: &Open| writeln!(reply, "{}", Listed(it.name, Node(it.number)));
            return Ok(devices.iter().try_for_each(&mut line)?);
        }
        Request::Open(name, disk, replay) => {
            let node = Node(open(devices, name, disk, replay).map_err(explain_open)?);
            return Ok(writeln!(reply, "{}", Word(&node))?);
        }
        Request::Running(name, order) => (name, order),
    };
    let found = devices
        .iter()
        .enumerate()
        .find(|(_, device)| device.name == name);
    let (at, device) = found.ok_or(NOT_OPEN)?;
    match order {
        Order::Status => Ok(device.shared().write_status(reply)?),
        Order::Set(words) => Ok(device.shared().configure(words)?),
        Order::Grow(logical_bytes) => Ok(device.grow(logical_bytes)?),
        Order::Close if !device.try_close() => Err(ControlError::Request(
            EBUSY,
            "the device is in use: unmount it, or stop what uses it",
        )),
        Order::Close => devices.remove(at).or(Err(NOT_OPEN))?.close().map_err(|_| {
            ControlError::Request(
                EIO,
                "it is closed, but its disk failed: writes since the last flush may be lost",
            )
        }),
    }
}

/// Gives the new device's number.
fn open(
    devices: &mut KVec<Open>,
    name: Name,
    (major, minor): Device,
    replay: Replay,
) -> Result<usize, ControlError> {
    if devices.iter().any(|device| device.name == name) {
        return Err(ControlError::Request(
            EEXIST,
            "a compr device of that name is already open",
        ));
    }
    let number = (0..MAX_DEVICES)
        .find(|&number| devices.iter().all(|device| device.number != number))
        .ok_or(ControlError::Request(
            EMFILE,
            "256 compr devices are open: close one",
        ))?;
    let bdev = Bdev::open(major, minor)?;
    if bdev.logical_block_bytes() as usize > engine::geometry::PAGE {
        return Err(ControlError::Request(
            EINVAL,
            "the disk's sectors are over 4096 bytes: use another disk",
        ));
    }
    devices.reserve(1, GFP_KERNEL)?;
    let salvage = replay == Replay::Salvage;
    devices.push(Open::new(name, number, bdev, salvage)?, GFP_KERNEL)?;
    Ok(number)
}

/// A failed allocation gets the engine's advice, and pdadm describes any other error number itself.
fn explain_open(error: ControlError) -> ControlError {
    match error {
        ControlError::Allocation => engine::Error::NoMemory.into(),
        ControlError::Kernel(errno) => ControlError::Request(errno, ""),
        other => other,
    }
}
