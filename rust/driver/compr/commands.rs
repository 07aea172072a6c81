// SPDX-License-Identifier: GPL-2.0

//! The control requests that start with `compr`.

use super::Open;
use super::DEVICES;
use crate::engine::compr::{self as engine, superblock::Name};
use crate::engine::gears::request;
use crate::sys::Bdev;
use core::fmt::{self, Write};
use core::str::SplitAsciiWhitespace;
use kernel::{alloc::AllocError, prelude::*};

/// This keeps the reply to `list` within its buffer.
const MAX_DEVICES: usize = 256;

/// An error number, and the reason for the administrator.
pub(super) struct Refusal(Error, engine::Error);

const fn refusal(errno: Error, reason: &'static str) -> Refusal {
    Refusal(errno, engine::Error::Invalid(reason))
}

const MALFORMED: Refusal = refusal(
    EINVAL,
    "malformed request: pdadm and the module may differ in version",
);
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

pub(crate) fn handle(words: SplitAsciiWhitespace<'_>, reply: &mut dyn Write) -> Result {
    run(words, reply).map_err(|Refusal(errno, reason)| {
        // The error number stands even if its reason does not fit.
        let _ = write!(reply, "{reason}");
        errno
    })
}

fn run(mut words: SplitAsciiWhitespace<'_>, reply: &mut dyn Write) -> Result<(), Refusal> {
    let verb = words.next().ok_or(MALFORMED)?;
    let mut devices = DEVICES.lock();
    if verb == "list" {
        let mut line = |it: &Open| writeln!(reply, "{} compr{}", it.name.as_str(), it.number);
        return Ok(devices.iter().try_for_each(&mut line)?);
    }
    let name = Name::new(words.next().ok_or(MALFORMED)?)?;
    if verb == "open" {
        return Ok(writeln!(
            reply,
            "compr{}",
            open(&mut devices, name, words)?
        )?);
    }
    let found = devices
        .iter()
        .enumerate()
        .find(|(_, device)| device.name == name);
    let (at, device) = found.ok_or(NOT_OPEN)?;
    // The list stays locked throughout, so that nothing uses an engine that is being closed.
    match verb {
        "status" => Ok(device.shared().write_status(reply)?),
        "set" => Ok(device.shared().configure(words)?),
        "close" if !device.try_close() => Err(refusal(
            EBUSY,
            "the device is in use: unmount it, or stop what uses it",
        )),
        "close" => devices.remove(at).or(Err(NOT_OPEN))?.close().map_err(|_| {
            refusal(
                EIO,
                "it is closed, but its disk failed: writes since the last flush may be lost",
            )
        }),
        _ => Err(MALFORMED),
    }
}

/// Takes `MAJOR:MINOR strict|salvage`, and gives the new device's number.
fn open(
    devices: &mut KVec<Open>,
    name: Name,
    mut words: SplitAsciiWhitespace<'_>,
) -> Result<usize, Refusal> {
    let (major, minor) = request::device(words.next().ok_or(MALFORMED)?).or(Err(MALFORMED))?;
    let salvage = match words.next() {
        Some("strict") => false,
        Some("salvage") => true,
        _ => return Err(MALFORMED),
    };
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
    devices.push(Open::new(name, number, bdev, salvage)?, GFP_KERNEL)?;
    Ok(number)
}
