// SPDX-License-Identifier: GPL-2.0

//! All that pdadm does, apart from parsing its arguments and printing its results.
//!
//! Modules import only from the rows below their own.
//!
//! | Modules | Job |
//! |---|---|
//! | [`admin`], [`doctor`], [`plan`], [`probe`] | Whole operations |
//! | [`monitor`] | The service that follows md |
//! | [`pin`], [`why`] | What the hot zone is to hold, and what woke the disks |
//! | [`hint`], [`stack`] | Leases, and the places of files |
//! | [`compr`], [`set`] | The two modes |
//! | [`control`], [`md`] | The module, and md |
//! | [`block`] | Block devices and their labels |
//! | [`disks`], [`power`], [`sys`], [`system`], [`table`], [`text`], [`units`] | What the others share |

#![deny(unsafe_code)]

pub mod admin;
pub mod block;
pub mod compr;
pub mod control;
pub mod disks;
pub mod doctor;
pub mod hint;
pub mod md;
pub mod monitor;
pub mod pin;
pub mod plan;
pub mod power;
pub mod probe;
pub mod set;
pub mod stack;
#[allow(unsafe_code)]
pub mod sys;
pub mod system;
pub mod table;
pub mod text;
pub mod units;
pub mod why;
