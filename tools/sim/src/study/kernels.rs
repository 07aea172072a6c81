// SPDX-License-Identifier: GPL-2.0

//! Out-of-core kernels over square matrices of tiles. Nothing is cached between iterations.

use super::args::{Args, Kernel};
use anyhow::Result;
use paraid::disks::Striping;
use paraid::plan::loops::{Affine, Nest, Program};

impl Kernel {
    pub(super) fn program(self, args: &Args, request_s: f64) -> Result<Program> {
        let iterations = f64::from(args.iterations);
        let (side, border) = match self {
            Self::Stencil => ((iterations / 2.0).sqrt(), 2),
            Self::Transpose => (iterations.sqrt(), 0),
            Self::Product => (iterations.cbrt(), 0),
        };
        // Every worker gets as many rows as the others.
        let side = (side as u64).next_multiple_of(args.workers.into()) + border;
        let last = side as i64 - 1;
        let (disks, tile_bytes) = (args.disks.into(), u64::from(args.stripe_kib) << 10);
        let striping = Striping::new(0, disks, tile_bytes, disks)?;
        let mut program = Program::default();
        let [a, b, c] =
            ["A", "B", "C"].map(|name| program.array(name, &[side; 2], tile_bytes, striping));
        let [i, j, k] = [0, 1, 2].map(Affine::index);
        let body = |requests| Nest::new(requests * request_s * 100.0 / f64::from(args.io_percent));
        let sweep = |from, to| {
            let nest = body(6.0).over(1, last - 1).over(1, last - 1);
            let points = [[i - 1, j], [i, j - 1], [i, j], [i, j + 1], [i + 1, j]];
            let read = |nest: Nest, point| nest.read(from, point);
            points.into_iter().fold(nest, read).write(to, [i, j])
        };
        let square = |requests| body(requests).over(0, last).over(0, last);
        let nests = match self {
            Self::Stencil => vec![sweep(a, b), sweep(b, a)],
            Self::Transpose => vec![square(2.0).read(a, [i, j]).write(b, [j, i])],
            Self::Product => {
                let factors = square(4.0).over(0, last).read(a, [i, k]).read(b, [k, j]);
                vec![factors.read(c, [i, j]).write(c, [i, j])]
            }
        };
        for nest in nests {
            program.push(&nest, args.workers.into())?;
        }
        Ok(program)
    }
}
