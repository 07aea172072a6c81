// SPDX-License-Identifier: GPL-2.0

//! What an open device's disk, its threads and its control requests share.

use super::platform::Platform;
use crate::engine::common::task::Lock;
use crate::engine::compr::device::{Device, Notices, State};
use crate::engine::compr::geometry::{Geometry, MAX_UBLOCK_BYTES};
use crate::engine::compr::{self as engine, io::finish};
use crate::engine::protocol::{compr::reply::Status, field::Uuid, record::Record};
use crate::sys::{self, Bdev, Bio, Op, Target};
use core::fmt::{self, Write};
use core::future::Future;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use kernel::{prelude::*, sync::Arc};

/// Requests are split at multiples of this, so that several workers share a long one.
const SHARE_BYTES: u64 = MAX_UBLOCK_BYTES;

/// How many threads have tried to allocate their tasks, and whether any could not.
#[derive(Default)]
pub(super) struct Progress {
    pub(super) started: AtomicUsize,
    pub(super) failed: AtomicBool,
}

#[pin_data]
pub(super) struct Shared {
    #[pin]
    state: Lock<State<Platform, Bio>>,
    pub(super) platform: KBox<Platform>,
    notices: Notices,
    pub(super) progress: Progress,
}

impl Target for Shared {
    const HAS_PARTITIONS: bool = true;

    fn submit(this: &Arc<Self>, mut bio: Bio) {
        let splits = match bio.op() {
            Op::Other => return bio.complete(Err(sys::not_supported())),
            Op::Read | Op::Write => !bio.is_durable(),
            Op::Discard | Op::WriteZeroes => false,
        };
        loop {
            let len = SHARE_BYTES - bio.offset() % SHARE_BYTES;
            match (splits && len < bio.len())
                .then(|| bio.split(len))
                .flatten()
            {
                Some(head) => this.device().submit(head),
                None => return this.device().submit(bio),
            }
        }
    }

    fn below(&self) -> Option<Arc<Bdev>> {
        Some(self.platform.bdev.clone())
    }
}

impl Shared {
    pub(super) fn new(
        platform: KBox<Platform>,
        state: KBox<State<Platform, Bio>>,
    ) -> Result<Arc<Self>> {
        let shared = pin_init!(Self {
            state <- Lock::new(state),
            platform,
            notices: Notices::default(),
            progress: Progress::default(),
        });
        Arc::pin_init(shared, GFP_KERNEL)
    }

    pub(super) fn device(&self) -> Device<'_, Platform, Bio> {
        Device {
            state: &self.state,
            platform: &self.platform,
            notices: &self.notices,
        }
    }

    /// In a frame of its own, as it holds the future. The caller has the list of devices locked.
    #[inline(never)]
    pub(super) fn control<F: Future>(&self, request: impl FnOnce() -> F) -> F::Output {
        finish(&*self.platform, request())
    }

    pub(super) fn geometry(&self) -> Geometry {
        *self.state.lock().store().geometry()
    }

    pub(super) fn write_status(&self, reply: &mut dyn Write) -> fmt::Result {
        let state = self.state.lock();
        let status = Status {
            disk: self.platform.bdev.devt(),
            uuid: Uuid(state.store().superblock().uuid),
            settings: state.settings(),
            usage: state.usage(),
            counters: state.counters(),
            store: state.store_counters(),
            disk_read_bytes: self.platform.read_bytes.load(Relaxed),
            disk_written_bytes: self.platform.written_bytes.load(Relaxed),
        };
        drop(state);
        status.write_line(reply)
    }

    pub(super) fn quiesce(&self) {
        // A failure has been logged, and the next flush reports it.
        let _ = self.control(|| self.device().quiesce());
    }

    pub(super) fn configure<'a>(&self, words: impl Iterator<Item = &'a str>) -> engine::Result {
        let settings = self.state.lock().settings().updated(words)?;
        self.control(|| self.device().configure(settings))
    }
}
