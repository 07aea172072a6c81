// SPDX-License-Identifier: GPL-2.0

//! What both modes are built from.

pub(crate) mod codec;
pub mod io;
pub(crate) mod memory;
pub mod name;
pub mod scsi;
pub mod size;
pub mod slots;
pub(crate) mod sort;
pub mod task;
