// SPDX-License-Identifier: GPL-2.0

//! Builds the module against a stock Debian kernel and runs it in QEMU guests.

mod build;
mod deb;
mod differential;
mod fuzz;
mod guest;
mod host;
mod kernel;
mod kernel_log;
mod kvm;
mod lint;
mod mutants;
mod options;
mod qemu;
mod root;
mod scenario;
mod server;
mod suite;
mod supervisor;

use std::process::ExitCode;

use build::{Products, Profile};
use guest::Guest;
use kernel::Kernel;
use options::VmOptions;
use root::BuildRoot;
use supervisor::Ending;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const USAGE: &str = "\
Usage: cargo xtask COMMAND

  setup            install host packages and make the cached build root
  module           build target/module/paraid.ko for the test kernel
  vm [OPTIONS]     build what changed, boot a guest and give a shell
  test [NAME...]   run every test, or only the scenarios tests/*/NAME.sh
                   (--debug-kernel: the scenarios, and those of tests/debug, on that kernel)
  test-boot        install the packages on a Debian guest, and reboot it in five ways
  test-differential FIRST..END [STEP...]
                   play those seeds of tests/gears/differential.sh, or only those steps of them
  fuzz [NAME...]   run every target of tools/fuzz, or those named, for ten minutes each
  deb              build the Debian packages in target/deb
  mutants [NAME...]
                   remove each of the engine's safeguards, or those named, and see its tests fail
  bench [NAME...]  run every benchmark in tests/bench, or those named
  demo             show the gears shifting under md RAID-5
  lint             run rustfmt, clippy and shellcheck

Options of vm:
  --script FILE    run FILE with bash; pass on its output and exit status
  --disks N        number of disks, 1 to 64 (5)
  --size SIZE      size of each disk, with the suffix M, G or T (256M)
  --sectors KIND   512, 512e or 4096 (512)
  --iops N         limit each disk's requests a second (0: no limit)
  --bandwidth SIZE limit each disk's bytes a second (0: no limit)
  --memory SIZE    the guest's memory, besides what scsi-debug disks take (1536M)
  --bus BUS        virtio, scsi, ata or scsi-debug (virtio)
  --images DIR     keep disk0.img, disk1.img, ... in DIR between boots
  --share DIR      make DIR writable at /share
  --no-module      boot without paraid.ko and pdadm
  --debug-kernel   boot a kernel with KASAN, lockdep, kmemleak and fault injection

--size, --sectors, --iops and --bandwidth take a list such as 64M,48M, with one
value for each disk in order; the last stands for the rest.";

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
        ["module"] => {
            let root = BuildRoot::ensure()?;
            println!(
                "{}",
                build::module(&Kernel::ensure(&root, false)?)?.display()
            );
        }
        ["vm", options @ ..] => return vm(&VmOptions::parse(options)?),
        ["test", names @ ..] => return suite::test(names),
        ["bench", names @ ..] => return suite::bench(names),
        ["test-boot"] => server::test()?,
        ["test-differential", seeds, steps @ ..] => return differential::test(seeds, steps),
        ["fuzz", names @ ..] => fuzz::run(names)?,
        ["mutants", names @ ..] => mutants::run(names)?,
        ["deb"] => println!("{}", deb::build()?.display()),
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
    let kernel = Kernel::ensure(&root, options.debug_kernel)?;
    let products = options
        .module
        .then(|| Products::build(&kernel, Profile::Debug));
    let products = products.transpose()?;
    let guest = Guest::new(&kernel, options, products.as_ref())?;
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
