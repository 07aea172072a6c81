// SPDX-License-Identifier: GPL-2.0

//! The disk on top of md's array. Its requests go straight to the array, or to the worker.

use super::{drive::Drive, member::MemberIo};
use crate::engine::gears::queue::Request;
use crate::sys::{self, Bdev, Bio, Remapper};
use kernel::{prelude::*, sync::Arc};

pub(super) struct Volume {
    array: Arc<Drive>,
    io: Arc<MemberIo>,
    /// Direct requests have one of their own, as their number has no bound.
    remapper: Remapper<MemberIo>,
}

impl Volume {
    pub(super) fn new(array: Arc<Drive>, io: Arc<MemberIo>) -> Result<Arc<Self>> {
        let remapper = Remapper::new()?;
        Ok(Arc::new(
            Self {
                array,
                io,
                remapper,
            },
            GFP_KERNEL,
        )?)
    }
}

impl sys::Target for Volume {
    const HAS_PARTITIONS: bool = true;

    fn submit(this: &Arc<Self>, bio: Bio) {
        if let Some((bio, ticket)) = this.io.admit(bio) {
            let (array, offset) = (&**this.array.bdev(), bio.range().0);
            this.remapper
                .remap(bio, ticket, (array, None), offset.0, this.io.clone());
        }
    }

    fn below(&self) -> Option<Arc<Bdev>> {
        Some(self.array.bdev().clone())
    }
}
