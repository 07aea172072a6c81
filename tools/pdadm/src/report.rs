// SPDX-License-Identifier: GPL-2.0

//! Prints errors.

use std::process::ExitCode;

/// Prints every error, and fails if there was one.
pub fn report(errors: impl IntoIterator<Item = anyhow::Error>) -> ExitCode {
    errors.into_iter().fold(ExitCode::SUCCESS, |_, error| {
        eprintln!("pdadm: {error:#}");
        ExitCode::FAILURE
    })
}
