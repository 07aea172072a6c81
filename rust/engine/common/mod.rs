// SPDX-License-Identifier: GPL-2.0

//! What both modes are built from.

pub(crate) mod codec;
pub mod slots;
