// SPDX-License-Identifier: GPL-2.0

//! Builds the module against a stock Debian kernel and runs it in QEMU guests.

mod build;
mod guest;
mod host;
mod kernel_log;
mod lint;
mod options;
mod qemu;
mod root;
mod scenario;
mod suite;

use std::process::ExitCode;

use guest::{Ending, Guest};
use options::VmOptions;
use root::BuildRoot;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const USAGE: &str = "\
Usage: cargo xtask COMMAND

  setup            install host packages and make the cached build root
  module           build target/module/paraid.ko for the test kernel
  vm [OPTIONS]     build what changed, boot a guest and give a shell
  test [NAME...]   run every test, or only the scenarios tests/NAME.sh
  demo             show the gears shifting under md RAID-5
  lint             run rustfmt, clippy and shellcheck

Options of vm:
  --script FILE    run FILE with bash; pass on its output and exit status
  --disks N        number of disks, 1 to 64 (5)
  --size SIZE      size of each disk, with the suffix M, G or T (256M)
  --bus BUS        virtio, scsi, ata or scsi-debug (virtio)
  --images DIR     keep disk0.img, disk1.img, ... in DIR between boots
  --share DIR      make DIR writable at /share
  --no-module      boot without paraid.ko and pdadm";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let words: Vec<&str> = arguments.iter().map(String::as_str).collect();
    dispatch(&words).unwrap_or_else(|error| {
        eprintln!("xtask: {error}");
        ExitCode::FAILURE
    })
}

fn dispatch(words: &[&str]) -> Result<ExitCode> {
    match words {
        ["help"] | [.., "--help" | "-h"] => println!("{USAGE}"),
        ["setup"] => println!("{}", BuildRoot::ensure()?.path().display()),
        ["module"] => println!("{}", build::module(&BuildRoot::ensure()?)?.display()),
        ["vm", options @ ..] => return vm(&VmOptions::parse(options)?),
        ["test", names @ ..] => return suite::test(names),
        ["demo"] => suite::demo()?,
        ["lint"] => lint::run(&BuildRoot::ensure()?)?,
        _ => {
            eprintln!("{USAGE}");
            return Ok(ExitCode::from(2));
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn vm(options: &VmOptions) -> Result<ExitCode> {
    let root = BuildRoot::ensure()?;
    let products = options.module.then(|| build::Products::build(&root));
    let products = products.transpose()?;
    let guest = Guest::new(&root, options, products.as_ref())?;
    let outcome = guest.boot(1, None, &mut std::io::stdout())?;
    if let Some(report) = kernel_log::trouble(&outcome.kernel_log) {
        eprintln!("xtask: {report}");
    }
    match outcome.ending {
        Ending::Exited(status) => Ok(ExitCode::from(status)),
        Ending::Reset => Ok(ExitCode::SUCCESS),
        ending => Err(ending.to_string().into()),
    }
}
