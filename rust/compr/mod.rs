// SPDX-License-Identifier: GPL-2.0

//! The compressing mode.

use core::{fmt::Write, str::SplitAsciiWhitespace};
use kernel::prelude::*;

pub(crate) fn init() -> Result {
    Ok(())
}

pub(crate) fn exit() {}

pub(crate) fn handle(_words: SplitAsciiWhitespace<'_>, _reply: &mut dyn Write) -> Result {
    Err(ENOTSUPP)
}
