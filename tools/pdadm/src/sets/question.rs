// SPDX-License-Identifier: GPL-2.0

//! Asks before a command rewrites an array's metadata.

use anyhow::{ensure, Result};
use std::io::{stdin, IsTerminal};

/// Fails unless the answer is yes, or `--yes` has given it.
pub fn confirm(yes: bool) -> Result<()> {
    if yes {
        return Ok(());
    }
    ensure!(
        stdin().is_terminal(),
        "nothing was changed, as there is no terminal to ask: use --yes"
    );
    eprint!("Go on? [y/N] ");
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    ensure!(
        ["y", "yes"].contains(&&*answer.trim().to_lowercase()),
        "nothing was changed"
    );
    Ok(())
}
