// SPDX-License-Identifier: GPL-2.0

//! Functions that need no object of ours: checksums, clocks, random numbers and the machine's size.

use super::bindings;
use kernel::page::PAGE_SIZE;

pub(crate) fn crc32c(bytes: &[u8]) -> u32 {
    // SAFETY: The pointer and length describe a slice.
    !unsafe { bindings::crc32c(!0, bytes.as_ptr().cast(), bytes.len()) }
}

pub(crate) fn now_ms() -> u64 {
    // SAFETY: It has no requirements.
    unsafe { bindings::ktime_get() as u64 / 1_000_000 }
}

pub(crate) fn unix_s() -> u64 {
    // SAFETY: It has no requirements.
    unsafe { bindings::ktime_get_real_seconds() }.max(0) as u64
}

pub(crate) fn random() -> u64 {
    // SAFETY: It has no requirements.
    unsafe { bindings::get_random_u64() }
}

pub(crate) fn online_cpus() -> usize {
    // SAFETY: It has no requirements.
    unsafe { bindings::paraid_online_cpus() as usize }
}

/// The memory that can be had without swapping.
pub(crate) fn available_bytes() -> u64 {
    // SAFETY: It has no requirements.
    unsafe { bindings::si_mem_available() }.max(0) as u64 * PAGE_SIZE as u64
}
