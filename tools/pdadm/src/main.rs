// SPDX-License-Identifier: GPL-2.0

//! Administers paraid sets and compr devices.

fn main() -> std::process::ExitCode {
    pdadm::main()
}
