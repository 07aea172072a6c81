// SPDX-License-Identifier: GPL-2.0

//! Why a control request failed, in words for the administrator.

use crate::engine::gears as engine;
use core::fmt;
use kernel::{alloc::AllocError, prelude::*};

pub(super) enum Refusal {
    Engine(engine::Error),
    /// A fault of the disk with this major and minor number.
    Disk((u32, u32), engine::Error),
    /// The same, where the cause is the kernel's and not the format's.
    Device((u32, u32), Error, &'static str),
    Kernel(Error),
    Request(Error, &'static str),
}

impl Refusal {
    pub(super) fn errno(&self) -> Error {
        match self {
            Self::Engine(_) | Self::Disk(..) => EINVAL,
            Self::Kernel(errno) | Self::Device(_, errno, _) | Self::Request(errno, _) => *errno,
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Engine(error) => write!(f, "{error}"),
            Self::Disk((major, minor), error) => write!(f, "device {major}:{minor}: {error}"),
            Self::Device(_, errno, _) | Self::Kernel(errno) if *errno == ENOMEM => {
                f.write_str("out of memory")
            }
            Self::Device((major, minor), _, reason) => {
                write!(f, "device {major}:{minor}: {reason}")
            }
            Self::Kernel(errno) => write!(f, "the kernel gave {errno:?}"),
            Self::Request(_, reason) => f.write_str(reason),
        }
    }
}

impl From<engine::Error> for Refusal {
    fn from(error: engine::Error) -> Self {
        Self::Engine(error)
    }
}

impl From<Error> for Refusal {
    fn from(errno: Error) -> Self {
        Self::Kernel(errno)
    }
}

impl From<AllocError> for Refusal {
    fn from(_: AllocError) -> Self {
        Self::Kernel(ENOMEM)
    }
}

impl From<fmt::Error> for Refusal {
    fn from(_: fmt::Error) -> Self {
        Self::Request(EINVAL, "the reply does not fit its buffer")
    }
}
