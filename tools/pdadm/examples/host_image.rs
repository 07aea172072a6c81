// SPDX-License-Identifier: GPL-2.0

//! Writes the golden image that proves that the kernel reads what the reference codecs write.

#[path = "../tests/writer/mod.rs"]
mod writer;

use paraid_engine::compr::cblock::Algorithm;

fn main() {
    let path = std::env::args_os().nth(1).expect("name the image to make");
    let pattern = |algorithm: Algorithm| {
        let lines = (1..).flat_map(|line| format!("{} {line}\n", algorithm.name()).into_bytes());
        (algorithm, lines.take(64 << 10).collect())
    };
    writer::write(path.as_ref(), &Algorithm::ALL.map(pattern));
}
