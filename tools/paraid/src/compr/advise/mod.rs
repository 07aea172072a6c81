// SPDX-License-Identifier: GPL-2.0

//! Answers whether compression would save energy.

mod model;
mod sample;

pub use model::{BreakEven, Cost, Costs, Machine, Measured};
pub use sample::Sample;

use super::{codecs::Codecs, image::Image};
use anyhow::{ensure, Result};
use nix::time::{clock_gettime, ClockId};
use paraid_engine::compr::cblock::{pack, unpack, Algorithm, Checksum};
use paraid_engine::compr::geometry::charge;
use std::time::Duration;

/// A smaller saving is within the error of the model.
const WORTHWHILE: f64 = 0.05;
/// A small sample is packed over and over, for the clock to see at least this much of it.
const TIMED_BYTES: usize = 2 << 20;

/// The processor time that this thread has used, which other load does not inflate.
fn thread_seconds() -> Result<f64> {
    let time = clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID)?;
    Ok(Duration::from(time).as_secs_f64())
}

/// Packs and unpacks the sample as the driver would, checksums included.
fn measure(algorithm: Algorithm, sample: &[u8], ublock_bytes: usize) -> Result<Measured> {
    let (mut codecs, passes) = (Codecs::default(), TIMED_BYTES.div_ceil(sample.len()));
    // Filled, so that page faults are not timed.
    let (mut packed, mut unpacked) = (vec![1; sample.len()], vec![1; sample.len()]);
    let (mut labels, checksum) = (Vec::new(), Checksum::default());
    let start_s = thread_seconds()?;
    for _ in 0..passes {
        let pairs = sample
            .chunks(ublock_bytes)
            .zip(packed.chunks_mut(ublock_bytes));
        let each = pairs
            .map(|(ublock, into)| pack::<Image>(&mut codecs, (algorithm, checksum), ublock, into));
        labels = each.collect::<Result<_, _>>()?;
    }
    let middle_s = thread_seconds()?;
    for _ in 0..passes {
        let pairs = packed
            .chunks(ublock_bytes)
            .zip(unpacked.chunks_mut(ublock_bytes));
        for (&label, (cblock, ublock)) in labels.iter().zip(pairs) {
            unpack::<Image>(
                &mut codecs,
                (label, checksum),
                &cblock[..label.len as usize],
                ublock,
            )?;
        }
    }
    let end_s = thread_seconds()?;
    ensure!(
        unpacked == sample,
        "{} changed the data: please report this",
        algorithm.name()
    );
    let stored = labels
        .iter()
        .filter(|label| label.len > 0)
        .map(|label| charge(label.len));
    let gigabytes = (passes * sample.len()) as f64 / 1e9;
    Ok(Measured {
        ratio: stored.map(f64::from).sum::<f64>() / sample.len() as f64,
        compress_s: (middle_s - start_s) / gigabytes,
        decompress_s: (end_s - middle_s) / gigabytes,
    })
}

pub struct Advice {
    pub machine: Machine,
    pub reads_per_write: f64,
    pub codecs: Vec<(&'static str, Measured)>,
}

impl Advice {
    /// The codec that saves the most energy, if any saves enough.
    pub fn best(&self, stays_on: bool) -> Option<(&'static str, f64)> {
        let machine = Machine {
            stays_on,
            ..self.machine
        };
        let savings = (self.codecs.iter())
            .map(|&(name, codec)| (name, machine.saving(codec, self.reads_per_write)));
        savings
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .filter(|&(_, saving)| saving >= WORTHWHILE)
    }

    /// Measures every codec on the sample.
    pub fn new(machine: Machine, reads_per_write: f64, sample: &Sample) -> Result<Self> {
        let algorithms = Algorithm::ALL
            .into_iter()
            .filter(|&it| it != Algorithm::None);
        let codecs =
            algorithms.map(|it| Ok((it.name(), measure(it, &sample.bytes, sample.ublock_bytes)?)));
        Ok(Self {
            machine,
            reads_per_write,
            codecs: codecs.collect::<Result<_>>()?,
        })
    }
}

#[test]
fn text_is_worth_compressing_and_noise_is_not() {
    let folder = tempfile::tempdir().unwrap();
    let verdict = |name: &str, bytes: &[u8]| {
        let path = folder.path().join(name);
        std::fs::write(&path, bytes).unwrap();
        let sample = Sample::draw(&[path], 16 << 10).unwrap();
        let codec = measure(Algorithm::Lzo, &sample.bytes, 16 << 10).unwrap();
        // With CPUs that are free and many, the answer does not depend on this machine's speed.
        let machine = Machine {
            disk: crate::power::Profile::ES3,
            cpu_w: 0.0,
            cpus: 1000,
            system_w: 0.0,
            stays_on: false,
        };
        let advice = Advice {
            machine,
            reads_per_write: 1.0,
            codecs: vec![("lzo", codec)],
        };
        advice.best(false).is_some()
    };
    let mut noise = vec![0; 20 << 10];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    assert!(!verdict("noise", &noise));
    assert!(verdict("text", "some words, ".repeat(9000).as_bytes()));
}
