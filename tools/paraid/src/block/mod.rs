// SPDX-License-Identifier: GPL-2.0

//! Inspects and claims block devices.

pub mod buffer;
pub(crate) mod claim;
mod device;
pub mod direct;
pub(crate) mod dm;
pub(crate) mod foreign;
pub mod label;
pub(crate) mod link;
pub(crate) mod process;
pub(crate) mod scsi;
pub mod signature;
pub mod storage;
pub(crate) mod udev;

pub use device::Device;
