// SPDX-License-Identifier: GPL-2.0

//! The calls that have no safe wrapper in std or nix. All `unsafe` of the tools is here.

pub(crate) mod control;
pub(crate) mod disk;
pub(crate) mod files;
pub(crate) mod lzo;
pub mod process;
