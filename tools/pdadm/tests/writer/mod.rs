// SPDX-License-Identifier: GPL-2.0

//! Makes a compr image without the module.

use paraid::compr::image::Image;
use paraid_engine::compr::device::{Device, Op, Request};
use paraid_engine::compr::superblock::{Name, Superblock};
use paraid_engine::compr::{cblock::Algorithm, geometry::Geometry, settings::Settings, store};
use std::{fs::File, path::Path};

struct Write<'a>(u64, &'a [u8]);

impl Request for Write<'_> {
    fn op(&self) -> Op {
        Op::Write
    }

    fn offset(&self) -> u64 {
        self.0
    }

    fn bytes(&self) -> u64 {
        self.1.len() as u64
    }

    fn is_durable(&self) -> bool {
        true
    }

    fn copy_out(&self, skip: usize, into: &mut [u8]) {
        into.copy_from_slice(&self.1[skip..][..into.len()]);
    }

    fn copy_in(&mut self, _: usize, _: &[u8]) {
        unreachable!()
    }

    fn complete(self, outcome: paraid_engine::compr::Result) {
        outcome.unwrap();
    }
}

/// Puts one part at the start of each MiB, and leaves the device as a crash would.
pub fn write(path: &Path, parts: &[(Algorithm, Vec<u8>)]) {
    let file = File::create_new(path).unwrap();
    file.set_len(16 << 20).unwrap();
    let image = Image::new(file).unwrap();
    let superblock = Superblock {
        uuid: [7; 16],
        name: Name::new("host").unwrap(),
        geometry: Geometry::plan(16 << 20, 16 << 10, None).unwrap(),
    };
    let settings = Settings {
        dirty_age_s: 77,
        ..Settings::default()
    };
    store::format(&image, &superblock, settings).unwrap();
    let mut device = Device::open(image, false).unwrap();
    for (mib, (algorithm, bytes)) in (0..).zip(parts) {
        device
            .configure(Settings {
                algorithm: *algorithm,
                ..settings
            })
            .unwrap();
        let mut request = Some(Write(mib << 20, bytes));
        device.turn(|| request.take());
    }
}
