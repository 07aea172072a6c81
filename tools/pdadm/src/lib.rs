// SPDX-License-Identifier: GPL-2.0

//! The part of pdadm that reads users' files, for tests and fuzzers.

pub mod raidtab;
