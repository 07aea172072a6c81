// SPDX-License-Identifier: GPL-2.0

//! Builds the module against a stock Debian kernel and runs it in QEMU guests.

mod arm64;
mod build;
mod cli;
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
mod seeds;
mod server;
#[path = "../../../rust/engine/common/size.rs"]
mod size;
mod suite;
mod supervisor;

use std::process::ExitCode;

use build::{Products, Profile};
use cli::Task;
use guest::Guest;
use kernel::Kernel;
use options::VmOptions;
use root::BuildRoot;
use supervisor::Ending;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

fn main() -> ExitCode {
    match Task::from_command_line() {
        Ok(task) => run(task).unwrap_or_else(|error| {
            eprintln!("xtask: {error}");
            ExitCode::FAILURE
        }),
        Err(status) => status,
    }
}

fn run(task: Task) -> Result<ExitCode> {
    match task {
        Task::Setup => println!("{}", BuildRoot::ensure()?.path().display()),
        Task::Module => {
            let root = BuildRoot::ensure()?;
            println!("{}", build::module(&Kernel::stock(&root))?.display());
        }
        Task::Vm(options) => return vm(&options),
        Task::Test { names, kernel } => return suite::test(&names, kernel),
        Task::TestArm64 => return suite::arm64(),
        Task::Bench { names } => return suite::bench(&names),
        Task::TestBoot => server::test()?,
        Task::TestDifferential(seeds) => return differential::test(&seeds),
        Task::Fuzz { names } => fuzz::run(&names)?,
        Task::Mutants { names } => mutants::run(&names)?,
        Task::Deb { arm64: false } => println!("{}", deb::build()?.display()),
        Task::Deb { arm64: true } => println!("{}", deb::build_for_arm64()?.display()),
        Task::Demo => suite::demo()?,
        Task::Lint => lint::run(&BuildRoot::ensure()?)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn vm(options: &VmOptions) -> Result<ExitCode> {
    options.check_bus()?;
    let root = BuildRoot::ensure()?;
    let kernel = Kernel::ensure(&root, options.kernel)?;
    let products = options
        .module
        .then(|| Products::build(&kernel, Profile::Debug));
    let products = products.transpose()?;
    let guest = Guest::new(options)?;
    let outcome = guest.boot(&kernel, products.as_ref(), 1, None, &mut std::io::stdout())?;
    if let Some(report) = kernel_log::trouble(&outcome.kernel_log) {
        eprintln!("xtask: {report}");
    }
    match outcome.ending {
        Ending::Exited(status) => Ok(ExitCode::from(status)),
        Ending::Reset => Ok(ExitCode::SUCCESS),
        ending => Err(ending.to_string().into()),
    }
}
