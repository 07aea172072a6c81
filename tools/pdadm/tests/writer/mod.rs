// SPDX-License-Identifier: GPL-2.0

//! Makes a compr image without the module.

use paraid::compr::image::Image;
use paraid_engine::common::task::{poll, Lock};
use paraid_engine::compr::device::{Device, Loaded, Notices, Op, Queue, Request, State};
use paraid_engine::compr::platform::Thread;
use paraid_engine::compr::superblock::{Name, Superblock};
use paraid_engine::compr::{
    cblock::Algorithm, geometry::Geometry, settings::Settings, store, Result,
};
use std::future::{poll_fn, Future};
use std::{cell::Cell, collections::VecDeque, fs::File, path::Path, pin::pin, task::Poll};

/// An offset, the data, and where the outcome goes.
struct Write<'a>(u64, &'a [u8], &'a Cell<Option<Result>>);

impl<'a> Queue<Write<'a>> for VecDeque<Write<'a>> {
    fn empty() -> Self {
        Self::new()
    }

    fn push(&mut self, write: Write<'a>) {
        self.push_back(write);
    }

    fn pop(&mut self) -> Option<Write<'a>> {
        self.pop_front()
    }
}

impl Request for Write<'_> {
    type Queue = VecDeque<Self>;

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

    fn complete(self, outcome: Result) {
        self.2.set(Some(outcome));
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
    store::open::format(&image, &superblock, settings).unwrap();
    let (outcome, mut state) = (
        Cell::new(None),
        State::new(&image, Loaded::new(&image).unwrap()).unwrap(),
    );
    state.recover(&image, false).unwrap();
    let device = Device {
        state: &Lock::new(state),
        platform: &image,
        notices: &Notices::default(),
    };
    let mut threads = [Thread::Store, Thread::Worker(0)].map(|it| Box::pin(device.run(it)));
    let mut work = pin!(async {
        device.start().await?;
        for (mib, &(algorithm, ref bytes)) in (0..).zip(parts) {
            device
                .configure(Settings {
                    algorithm,
                    ..settings
                })
                .await?;
            device.submit(Write(mib << 20, bytes, &outcome));
            ended(&outcome).await?;
        }
        Result::Ok(())
    });
    while poll(work.as_mut()).map(Result::unwrap).is_none() {
        threads
            .iter_mut()
            .for_each(|thread| assert_eq!(poll(thread.as_mut()), None));
    }
}

fn ended(outcome: &Cell<Option<Result>>) -> impl Future<Output = Result> + '_ {
    poll_fn(|_| outcome.take().map_or(Poll::Pending, Poll::Ready))
}
