// SPDX-License-Identifier: GPL-2.0

//! The options of `pdadm sim hints`.

use anyhow::{ensure, Result};
use clap::value_parser;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kernel {
    /// Two Jacobi sweeps with five points, there and back
    Stencil,
    /// B = transpose of A
    Transpose,
    /// C += A B
    Product,
}

#[derive(clap::Args, Clone, Debug)]
#[group(id = "study")]
pub struct Args {
    /// The kernels to run [default: all]
    #[arg(long, value_delimiter = ',')]
    pub(super) kernel: Vec<Kernel>,
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u8).range(1..=64))]
    pub(super) disks: u8,
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u8).range(1..=64))]
    pub(super) workers: u8,
    /// The stripe unit, which is also the size of a tile
    #[arg(long, default_value_t = 64, value_parser = stripe_kib)]
    pub(super) stripe_kib: u32,
    /// About how many iterations each kernel has
    #[arg(long, default_value_t = 60_000, value_parser = value_parser!(u32).range(64..=1_000_000))]
    pub(super) iterations: u32,
    /// The share of an iteration's time that its requests take
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u8).range(1..=100))]
    pub(super) io_percent: u8,
    /// How far an iteration's real compute time may be from the estimate
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u8).range(0..=100))]
    pub(super) error_percent: u8,
    /// The speeds of a multi-speed disk
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(2..=16))]
    pub(super) speeds: u8,
    #[arg(long, default_value_t = 1)]
    pub(super) seed: u64,
    #[arg(long)]
    pub(super) json: bool,
}

fn stripe_kib(text: &str) -> Result<u32> {
    let kib = paraid::units::size_kib(text)?;
    ensure!((4..=1 << 20).contains(&kib), "give a size from 4K to 1G");
    Ok(kib as u32)
}
