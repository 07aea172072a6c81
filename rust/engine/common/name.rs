// SPDX-License-Identifier: GPL-2.0

//! The name of a set or of a compr device, which is safe in a path and in a request.

use super::codec::{Reader, Writer};
use core::marker::PhantomData;

/// The longest name of any mode.
const MAX_BYTES: usize = 32;

/// What one mode's format allows. Letters and digits are allowed everywhere.
pub trait Rules {
    /// The mode's error.
    type Error;

    /// The size of the field on the disk.
    const BYTES: usize;
    /// Other characters that are allowed everywhere.
    const ANYWHERE: &'static [u8];
    /// Those that cannot start a name.
    const AFTER_FIRST: &'static [u8];
    /// What a name that breaks the rules gives.
    const INVALID: Self::Error;
}

/// A name that keeps the rules `R`, padded with zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name<R>([u8; MAX_BYTES], PhantomData<R>);

impl<R: Rules> Name<R> {
    /// Checks `text`.
    pub fn new(text: &str) -> Result<Self, R::Error> {
        let is_allowed = |(at, byte): (usize, u8)| {
            byte.is_ascii_alphanumeric()
                || R::ANYWHERE.contains(&byte)
                || (at > 0 && R::AFTER_FIRST.contains(&byte))
        };
        if !(1..=R::BYTES).contains(&text.len()) || !text.bytes().enumerate().all(is_allowed) {
            return Err(R::INVALID);
        }
        let mut name = [0; MAX_BYTES];
        Writer(&mut name).bytes(text.as_bytes());
        Ok(Self(name, PhantomData))
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        unpadded(&self.0)
    }

    pub(crate) fn encode(&self, out: &mut Writer<'_>) {
        const { assert!(R::BYTES <= MAX_BYTES) };
        out.bytes(self.0.get(..R::BYTES).unwrap_or_default());
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let (field, rest) = input.0.split_at_checked(R::BYTES)?;
        input.0 = rest;
        Self::new(unpadded(field)).ok()
    }
}

fn unpadded(field: &[u8]) -> &str {
    let text = core::str::from_utf8(field).unwrap_or_default();
    text.trim_end_matches('\0')
}
