// SPDX-License-Identifier: GPL-2.0

//! Joins the engines to the kernel.

pub(crate) mod compr;
pub(crate) mod gears;
