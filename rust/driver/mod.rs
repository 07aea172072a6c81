// SPDX-License-Identifier: GPL-2.0

//! Joins the engines to the kernel.

#![forbid(unsafe_code)]

mod compr;
mod control;
mod error;
mod gears;

pub(crate) use control::{Client, Modes};
