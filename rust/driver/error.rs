// SPDX-License-Identifier: GPL-2.0

//! Why a control request failed, in words for the administrator.

use crate::engine::{compr, gears};
use core::fmt;
use kernel::{alloc::AllocError, prelude::*};

const NO_MEMORY: &str = "out of memory";

pub(super) enum ControlError {
    Gears(gears::Error),
    Compr(compr::Error),
    /// A fault of the disk with this major and minor number.
    Disk((u32, u32), gears::Error),
    /// The same, where the cause is the kernel's and not the format's.
    Device((u32, u32), Error, &'static str),
    Kernel(Error),
    Allocation,
    /// An error number and its reason. With no reason, pdadm describes the number.
    Request(Error, &'static str),
}

impl ControlError {
    pub(super) fn errno(&self) -> Error {
        match self {
            Self::Allocation | Self::Compr(compr::Error::NoMemory) => ENOMEM,
            Self::Compr(compr::Error::Io | compr::Error::ReadOnly) => EIO,
            Self::Gears(_) | Self::Compr(_) | Self::Disk(..) => EINVAL,
            Self::Kernel(errno) | Self::Device(_, errno, _) | Self::Request(errno, _) => *errno,
        }
    }
}

impl fmt::Display for ControlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Gears(error) => write!(f, "{error}"),
            Self::Compr(error) => write!(f, "{error}"),
            Self::Disk((major, minor), error) => write!(f, "device {major}:{minor}: {error}"),
            Self::Allocation => f.write_str(NO_MEMORY),
            Self::Device(_, errno, _) | Self::Kernel(errno) if *errno == ENOMEM => {
                f.write_str(NO_MEMORY)
            }
            Self::Device((major, minor), _, reason) => {
                write!(f, "device {major}:{minor}: {reason}")
            }
            Self::Kernel(errno) => write!(f, "the kernel gave {errno:?}"),
            Self::Request(_, reason) => f.write_str(reason),
        }
    }
}

impl From<gears::Error> for ControlError {
    fn from(error: gears::Error) -> Self {
        Self::Gears(error)
    }
}

impl From<compr::Error> for ControlError {
    fn from(error: compr::Error) -> Self {
        Self::Compr(error)
    }
}

impl From<Error> for ControlError {
    fn from(errno: Error) -> Self {
        Self::Kernel(errno)
    }
}

impl From<AllocError> for ControlError {
    fn from(_: AllocError) -> Self {
        Self::Allocation
    }
}

impl From<fmt::Error> for ControlError {
    fn from(_: fmt::Error) -> Self {
        Self::Request(EINVAL, "the reply does not fit its buffer")
    }
}
