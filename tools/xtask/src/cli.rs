// SPDX-License-Identifier: GPL-2.0

//! The command line.

use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};

use crate::kernel::Choice;
use crate::options::VmOptions;
use crate::seeds::Seeds;

/// Builds the module against a stock Debian kernel and runs it in QEMU guests
#[derive(Debug, Parser)]
#[command(
    bin_name = "cargo xtask",
    flatten_help = true,
    args_override_self = true
)]
pub enum Task {
    /// Install host packages and make the cached build root
    Setup,
    /// Build target/module/paraid.ko for the test kernel
    Module,
    /// Build what changed, boot a guest and give a shell
    ///
    /// --size, --sectors, --iops and --bandwidth take a list such as 64M,48M, with one
    /// value for each disk in order; the last stands for the rest.
    #[command(verbatim_doc_comment)]
    Vm(VmOptions),
    /// Run every test, or only the scenarios named
    Test {
        /// A scenario, such as compr-verify for tests/compr/compr-verify.sh
        #[arg(value_name = "NAME")]
        names: Vec<String>,
        #[command(flatten)]
        kernel: Choice,
    },
    /// Install the packages on a Debian guest, and reboot it in five ways
    TestBoot,
    /// Run the main scenarios on both arm64 kernels, and move disks between them and x86-64
    TestArm64,
    /// Play the same faults on plain md and on md over paraid
    TestDifferential(Seeds),
    /// Run every fuzz target, or those named, for ten minutes each
    Fuzz {
        /// A target of tools/fuzz
        #[arg(value_name = "NAME")]
        names: Vec<String>,
    },
    /// Build the Debian packages in target/deb
    Deb {
        /// Cross-compile them for arm64, in target/deb-arm64
        #[arg(long)]
        arm64: bool,
    },
    /// Remove each of the engine's safeguards, or those named, and see its tests fail
    Mutants {
        /// An entry of rust/engine/tests/mutants.txt
        #[arg(value_name = "NAME")]
        names: Vec<String>,
    },
    /// Run every benchmark, or those named
    Bench {
        /// A scenario of tests/bench
        #[arg(value_name = "NAME")]
        names: Vec<String>,
    },
    /// Show the gears shifting under md RAID-5
    Demo,
    /// Run rustfmt, clippy and shellcheck
    Lint,
}

impl Task {
    /// The task that was asked for. Otherwise it prints the help or the error, and gives the
    /// status to exit with.
    pub fn from_command_line() -> Result<Self, ExitCode> {
        Self::try_parse().map_err(|error| {
            // If the output is closed, nothing can report that.
            let _ = error.print();
            let command = std::env::args_os().nth(1).unwrap_or_default();
            ExitCode::from(exit_status(&command.to_string_lossy(), &error))
        })
    }
}

/// A wrong option or value exits 1, as a wrong name does. 2 is for a line that is no command.
fn exit_status(command: &str, error: &clap::Error) -> u8 {
    let takes_arguments = Task::command()
        .find_subcommand(command)
        .is_some_and(|command| command.get_arguments().next().is_some());
    match error.kind() {
        ErrorKind::DisplayHelp => 0,
        ErrorKind::MissingRequiredArgument => 2,
        _ if takes_arguments => 1,
        _ => 2,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Task, clap::Error> {
        Task::try_parse_from(["xtask"].into_iter().chain(line.split_whitespace()))
    }

    #[test]
    fn help_and_each_kind_of_mistake_have_their_status() {
        for (line, status) in [
            ("help", 0),
            ("vm --help", 0),
            ("vm --disks 65", 1),
            ("vm --fast", 1),
            ("test --fast", 1),
            ("test-differential 4..4", 1),
            ("test-differential 0..4 last", 1),
            ("", 2),
            ("fly", 2),
            ("lint all", 2),
            ("test-differential", 2),
        ] {
            let command = line.split(' ').next().unwrap();
            let error = parse(line).unwrap_err();
            assert_eq!(exit_status(command, &error), status, "{line}");
        }
    }

    #[test]
    fn the_last_of_a_repeated_option_counts() {
        let task = parse("vm --disks 2 --no-module --disks 3 --no-module").unwrap();
        assert!(matches!(task, Task::Vm(vm) if vm.disks == 3 && !vm.module));
    }
}
