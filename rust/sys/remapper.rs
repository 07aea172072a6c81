// SPDX-License-Identifier: GPL-2.0

//! Carries bios to a lower disk, as clones.

use super::bindings::{self, PARAID_GFP_NOIO, SECTOR_SHIFT};
use super::bio_set::{BioSet, RESERVED_BIOS};
use super::{Bdev, Bio, Outbox};
use kernel::{prelude::*, sync::Arc};

pub(crate) trait EndIo: Send + Sync {
    /// What goes with each bio.
    type Tag: Send;

    /// Gets the original bio back, to end or to try again. It runs in interrupt context.
    fn completed(&self, bio: Bio, tag: Self::Tag, ok: bool);
}

struct Pending<T: EndIo> {
    original: Bio,
    tag: T::Tag,
    start: usize,
    owner: Arc<T>,
}

pub(crate) struct Remapper<T: EndIo>(BioSet<Pending<T>>);

impl<T: EndIo> Remapper<T> {
    pub(crate) fn new() -> Result<Self> {
        let flags = bindings::BIOSET_NEED_RESCUER | bindings::BIOSET_PERCPU_CACHE;
        BioSet::new(flags, RESERVED_BIOS).map(Self)
    }

    /// It never waits while fewer than this many of its clones are in flight. It is not for use within a
    /// `submit_bio`.
    pub(crate) fn with_reserve(bios: u32) -> Result<Self> {
        BioSet::new(0, bios).map(Self)
    }

    pub(crate) fn remap(
        &self,
        original: Bio,
        tag: T::Tag,
        (to, outbox): (&Bdev, Option<&Outbox>),
        offset: u64,
        owner: Arc<T>,
    ) {
        // SAFETY: The device, the bio and the set are valid by their invariants.
        let clone = unsafe {
            bindings::bio_alloc_clone(to.raw(), original.0, PARAID_GFP_NOIO, self.0.raw())
        };
        if clone.is_null() {
            return owner.completed(original, tag, false);
        }
        // SAFETY: The clone is ours until it is submitted, and has room in front. The block layer holds a
        // disk that has bios, and a set keeps each disk open until no request is in flight on it.
        unsafe {
            let start = bindings::bio_start_io_acct(original.0);
            BioSet::<Pending<T>>::front(clone).write(Pending {
                original,
                tag,
                start,
                owner,
            });
            (*clone).bi_iter.bi_sector = offset >> SECTOR_SHIFT;
            (*clone).bi_end_io = Some(Self::end_io);
            Outbox::send(outbox, clone);
        }
    }

    /// # Safety
    ///
    /// `clone` comes from `remap`, and ends once.
    unsafe extern "C" fn end_io(clone: *mut bindings::bio) {
        // SAFETY: `remap` wrote the front, and nothing uses the clone after this.
        let (pending, ok) = unsafe {
            let pending: Pending<T> = BioSet::<Pending<T>>::front(clone).read();
            let (original, ok) = (pending.original.0, (*clone).bi_status == 0);
            bindings::bio_put(clone);
            bindings::bio_end_io_acct_remapped(original, pending.start, (*original).bi_bdev);
            (pending, ok)
        };
        pending.owner.completed(pending.original, pending.tag, ok);
    }
}
