// SPDX-License-Identifier: GPL-2.0

//! Little-endian fields and slices at byte offsets, without a way to panic.

use super::{Error, Result};

/// Past the end, a field reads as zero.
pub(super) fn array_at<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let field = bytes.get(at..).and_then(|rest| rest.first_chunk());
    field.copied().unwrap_or([0; N])
}

pub(super) fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(array_at(bytes, at))
}

pub(super) fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(array_at(bytes, at))
}

pub(super) fn span(bytes: &[u8], at: usize, len: usize) -> Result<&[u8]> {
    let rest = bytes.get(at..).ok_or(Error::Internal)?;
    rest.get(..len).ok_or(Error::Internal)
}

pub(super) fn span_mut(bytes: &mut [u8], at: usize, len: usize) -> Result<&mut [u8]> {
    let rest = bytes.get_mut(at..).ok_or(Error::Internal)?;
    rest.get_mut(..len).ok_or(Error::Internal)
}

pub(super) fn put(bytes: &mut [u8], at: usize, field: &[u8]) -> Result {
    span_mut(bytes, at, field.len()).map(|to| to.copy_from_slice(field))
}

/// Writes fields one after another, from the start.
pub(super) fn put_all(bytes: &mut [u8], fields: &[&[u8]]) -> Result {
    let mut at = 0;
    for field in fields {
        put(bytes, at, field)?;
        at += field.len();
    }
    Ok(())
}

pub(super) fn is_zero(bytes: &[u8]) -> bool {
    let mut words = bytes.chunks_exact(8);
    words.all(|word| u64_at(word, 0) == 0) && words.remainder().iter().all(|&byte| byte == 0)
}

/// Ends `bytes` with the checksum of the rest.
pub(super) fn sign(bytes: &mut [u8], crc: fn(&[u8]) -> u32) {
    if let Some((body, sum)) = bytes.split_last_chunk_mut() {
        *sum = crc(body).to_le_bytes();
    }
}

pub(super) fn is_signed(bytes: &[u8], crc: fn(&[u8]) -> u32) -> bool {
    let parts = bytes.split_last_chunk();
    parts.is_some_and(|(body, sum)| crc(body) == u32::from_le_bytes(*sum))
}
