// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for the C interfaces that only compr needs.

mod codecs;
mod crew;
mod shims;
mod transfer;

pub(super) use {
    codecs::Codecs,
    crew::Crew,
    transfer::{Backing, Transfer},
};

pub(super) fn random() -> u64 {
    // SAFETY: It has no requirements.
    unsafe { kernel::bindings::get_random_u64() }
}

pub(super) fn online_cpus() -> usize {
    // SAFETY: It has no requirements.
    unsafe { shims::compr_online_cpus() as usize }
}

/// The memory that can be had without swapping.
pub(super) fn available_bytes() -> u64 {
    // SAFETY: It has no requirements.
    unsafe { shims::compr_available_bytes() }
}
