// SPDX-License-Identifier: GPL-2.0

//! `pdadm fail` and `pdadm replace`

use anyhow::Result;
use paraid::admin::replace::{self, NextStep};
use std::path::Path;

pub fn fail(name: &str, slot: usize, force: bool) -> Result<()> {
    replace::fail(name, slot, force)?;
    println!("Slot {slot} has failed. Next: pdadm replace {name} {slot} DISK");
    Ok(())
}

pub fn replace(name: &str, slot: usize, path: &Path, force: bool) -> Result<()> {
    let (device, next) = replace::replace(name, slot, path, force)?;
    println!("{device} is in slot {slot} of {name}.");
    match next {
        NextStep::Nothing => {}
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
