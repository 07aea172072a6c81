// SPDX-License-Identifier: GPL-2.0

//! Makes manual pages and shell completions from the command line's definition.

use crate::cli::Command;
use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use std::{fs, io, path::Path};

const RAIDTAB_PAGE: &str = include_str!("../../../Documentation/raidtab.5");

fn write_page(command: &clap::Command, folder: &Path) -> io::Result<()> {
    let page = clap_mangen::Man::new(command.clone()).section("8");
    let page = page.source(concat!("pdadm ", env!("CARGO_PKG_VERSION")));
    let mut text = Vec::new();
    page.render(&mut text)?;
    let text = String::from_utf8_lossy(&text).replace(".SH EXTRA\nExamples:", ".SH EXAMPLES");
    fs::write(folder.join(page.get_filename()), text)?;
    command
        .get_subcommands()
        .try_for_each(|inner| write_page(inner, folder))
}

pub fn write_pages(folder: &Path) -> Result<()> {
    let mut command = Command::command().disable_help_subcommand(true);
    command.build();
    fs::create_dir_all(folder)
        .and_then(|()| write_page(&command, folder))
        .and_then(|()| fs::write(folder.join("raidtab.5"), RAIDTAB_PAGE))
        .with_context(|| format!("cannot write in {}", folder.display()))
}

pub fn print_completions(shell: Shell) {
    clap_complete::generate(shell, &mut Command::command(), "pdadm", &mut io::stdout());
}
