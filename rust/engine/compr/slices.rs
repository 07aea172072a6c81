// SPDX-License-Identifier: GPL-2.0

//! Parts of byte slices, without a way to panic.

use super::{Error, Result};
use crate::engine::common::codec::Reader;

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

pub(super) fn is_zero(bytes: &[u8]) -> bool {
    let mut words = bytes.chunks_exact(8);
    words.all(|word| Reader(word).u64() == 0) && words.remainder().iter().all(|&byte| byte == 0)
}
