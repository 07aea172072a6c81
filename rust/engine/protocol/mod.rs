// SPDX-License-Identifier: GPL-2.0

//! The text that crosses the control device. The module and the tools both read and write it here.

pub mod compr;
pub mod field;
pub mod gears;
pub mod record;
