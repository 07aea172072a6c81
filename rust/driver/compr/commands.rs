// SPDX-License-Identifier: GPL-2.0

//! The control requests that start with `compr`.

use super::Open;
use super::DEVICES;
use crate::engine::compr::{self as engine, superblock::Name};
use crate::engine::protocol::compr::reply::{Listed, Node};
use crate::engine::protocol::compr::request::{Order, Replay, Request};
use crate::engine::protocol::field::{Device, Word, Words};
use crate::sys::Bdev;
use core::fmt::{self, Write};

use kernel::{alloc::AllocError, prelude::*};

/// This keeps the reply to `list` within its buffer.
const MAX_DEVICES: usize = 256;

/// An error number, and the reason for the administrator.
pub(super) struct Refusal(Error, engine::Error);

const fn refusal(errno: Error, reason: &'static str) -> Refusal {
    Refusal(errno, engine::Error::Invalid(reason))
}

const NOT_OPEN: Refusal = refusal(
    ENOENT,
    "no compr device of that name is open: see `pdadm compr status`",
);

impl From<engine::Error> for Refusal {
    fn from(error: engine::Error) -> Self {
        match error {
            engine::Error::NoMemory => Self(ENOMEM, error),
            engine::Error::Io | engine::Error::ReadOnly => Self(EIO, error),
            _ => Self(EINVAL, error),
        }
    }
}

/// pdadm words a bare error number itself.
impl From<Error> for Refusal {
    fn from(errno: Error) -> Self {
        refusal(errno, "")
    }
}

impl From<AllocError> for Refusal {
    fn from(_: AllocError) -> Self {
        engine::Error::NoMemory.into()
    }
}

impl From<fmt::Error> for Refusal {
    fn from(_: fmt::Error) -> Self {
        refusal(EINVAL, "the reply does not fit its buffer")
    }
}

pub(crate) fn handle(words: Words<'_>, reply: &mut dyn Write) -> Result {
    run(words, reply).map_err(|Refusal(errno, reason)| {
        // The error number stands even if its reason does not fit.
        let _ = write!(reply, "{reason}");
        errno
    })
}

fn run(words: Words<'_>, reply: &mut dyn Write) -> Result<(), Refusal> {
    let request = Request::parse(words)?;
    let mut devices = DEVICES.lock();
    let (name, order) = match request {
        Request::List => {
            let mut line = |it: &Open| writeln!(reply, "{}", Listed(it.name, Node(it.number)));
            return Ok(devices.iter().try_for_each(&mut line)?);
        }
        Request::Open(name, disk, replay) => {
            let node = Node(open(&mut devices, name, disk, replay)?);
            return Ok(writeln!(reply, "{}", Word(&node))?);
        }
        Request::Running(name, order) => (name, order),
    };
    let found = devices
        .iter()
        .enumerate()
        .find(|(_, device)| device.name == name);
    let (at, device) = found.ok_or(NOT_OPEN)?;
    // The list stays locked throughout, so that nothing uses an engine that is being closed.
    match order {
        Order::Status => Ok(device.shared().write_status(reply)?),
        Order::Set(words) => Ok(device.shared().configure(words)?),
        Order::Close if !device.try_close() => Err(refusal(
            EBUSY,
            "the device is in use: unmount it, or stop what uses it",
        )),
        Order::Close => devices.remove(at).or(Err(NOT_OPEN))?.close().map_err(|_| {
            refusal(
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
) -> Result<usize, Refusal> {
    if devices.iter().any(|device| device.name == name) {
        return Err(refusal(
            EEXIST,
            "a compr device of that name is already open",
        ));
    }
    let number = (0..MAX_DEVICES)
        .find(|&number| devices.iter().all(|device| device.number != number))
        .ok_or(refusal(EMFILE, "256 compr devices are open: close one"))?;
    let bdev = Bdev::open(major, minor)?;
    if bdev.logical_block_bytes() as usize > engine::geometry::PAGE {
        return Err(refusal(
            EINVAL,
            "the disk's sectors are over 4096 bytes: use another disk",
        ));
    }
    devices.reserve(1, GFP_KERNEL)?;
    let salvage = replay == Replay::Salvage;
    devices.push(Open::new(name, number, bdev, salvage)?, GFP_KERNEL)?;
    Ok(number)
}
