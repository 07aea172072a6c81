// SPDX-License-Identifier: GPL-2.0

//! `pdadm mkraid`

use super::create::carry_out;
use anyhow::{Context, Result};
use paraid::{admin::mkraid::Description, md::mdadm};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Request {
    /// The raidtab to read
    #[arg(short, long, default_value = "/etc/raidtab", value_name = "RAIDTAB")]
    config: PathBuf,
    /// Overwrite disks that hold a signature
    #[arg(short, long)]
    force: bool,
    /// Show the plan and the mdadm command, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// The md device, such as /dev/md0. The set takes its name
    device: String,
}

pub fn run(request: &Request) -> Result<()> {
    let description = Description::read(&request.config, &request.device, request.force)?;
    let (plan, arguments) = (description.plan()?, &description.mdadm_arguments);
    if request.dry_run {
        carry_out(&plan, true)?;
        println!("Then: mdadm {}", arguments.join(" "));
        return Ok(());
    }
    // Without mdadm, nothing is formatted.
    mdadm(&["--version"])?;
    carry_out(&plan, false)?;
    let name = plan.options.name.as_str();
    mdadm(arguments).with_context(|| format!("the set {name} is running without an array"))?;
    println!("{} is running on the set {name}.", request.device);
    Ok(())
}
