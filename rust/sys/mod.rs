// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for the C interfaces that the `kernel` crate lacks. All `unsafe` code is here.

mod bdev;
mod bindings;
mod bio;
mod bio_group;
mod bio_queue;
mod bio_set;
mod codecs;
mod completion;
pub(crate) mod control;
mod disk;
mod event;
mod library;
mod limits;
mod module;
mod outbox;
mod power;
mod remapper;
mod system;
mod task;
mod thread;
mod transfer;

pub(crate) use crate::engine::common::scsi::Probe;
pub(crate) use {
    bdev::Bdev,
    bio::{not_supported, Bio, Op},
    bio_group::BioPool,
    bio_queue::{BioInbox, BioQueue},
    codecs::Codecs,
    disk::{Disk, Target},
    event::Event,
    library::{available_bytes, crc32c, now_ms, online_cpus, random, unix_s},
    limits::Limits,
    module::{uevent, ModuleRef},
    outbox::Outbox,
    power::Power,
    remapper::{EndIo, Remapper},
    system::{Sleeper, SystemWatch},
    task::{current_process, plugged, sleep_ms, without_io},
    thread::Thread,
    transfer::Transfer,
};
