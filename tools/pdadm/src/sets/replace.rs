// SPDX-License-Identifier: GPL-2.0

//! `pdadm fail` and `pdadm replace`

use super::{assemble::show_advice, tune::with_bar};
use anyhow::Result;
use paraid::admin::replace::{self, NextStep};
use paraid::set::Set;
use std::path::Path;

pub fn fail(name: &str, slot: usize, force: bool) -> Result<()> {
    replace::fail(name, slot, force)?;
    println!("Slot {slot} has failed. Next: pdadm replace {name} {slot} DISK");
    Ok(())
}

pub fn replace(name: &str, slot: usize, path: &Path, force: bool) -> Result<()> {
    let (device, next) = with_bar(|bar| replace::replace(name, slot, path, force, bar))?;
    println!("{device} is in slot {slot} of {name}.");
    match next {
        NextStep::Nothing => {}
        NextStep::Cancelled => println!("Its copy is given up."),
        NextStep::Copied(old) => {
            show_advice(&Set::open(name)?.status()?);
            if let Some(old) = old {
                println!(
                    "md has noticed nothing. {old} is free. To use it elsewhere: pdadm wipe {old}"
                );
            }
        }
        NextStep::Assemble(command) => println!("Once every old disk is back: {command}"),
        NextStep::Add {
            array,
            member,
            again,
        } => {
            let (verb, member) = (if again { "--re-add" } else { "--add" }, member.display());
            match array {
                Some(array) => println!("Next: mdadm {array} {verb} {member}"),
                None => println!("Once the array runs: mdadm ARRAY {verb} {member}"),
            }
        }
    }
    Ok(())
}
