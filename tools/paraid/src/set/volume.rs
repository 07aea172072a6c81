// SPDX-License-Identifier: GPL-2.0

//! Makes, starts, stops and removes a set's volume.

use super::{arrays, client::Set, status::Status};
use crate::block::{claim, foreign, link, udev, Device};
use crate::md::Array;
use crate::system::{runtime, sysfs};
use anyhow::{bail, Context, Result};
use nix::fcntl::{posix_fadvise, Flock, PosixFadviseAdvice};
use paraid_engine::protocol::gears::request::{ArrayId, Order, VolumeOrder};
use paraid_engine::protocol::gears::status::Condition;
use paraid_engine::Error;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

/// Names the run of the array in which the administrator stopped the volume.
const STOPPED: &str = "volume-stopped";

/// The volume's lasting name. No set's name has a dot.
pub fn link(name: &str) -> PathBuf {
    super::links(&format!("{name}.volume"))
}

/// The state of one set's volume. No other pdadm changes it while this exists.
pub struct Volume {
    client: Set,
    set: Status,
    _lock: Flock<File>,
}

fn id(array: &Array) -> Result<ArrayId> {
    Ok(ArrayId {
        device: array.0.number()?,
        uuid: array.uuid().with_context(|| {
            format!(
                "{} has no UUID: the volume needs md's own metadata",
                array.0
            )
        })?,
    })
}

/// Tells this run of an array from the next.
fn run_of(array: &Array) -> String {
    let members = sysfs::names(array.attribute(""))
        .into_iter()
        .filter(|name| name.starts_with("dev-"));
    let nodes = members.filter_map(|name| Some(array.attribute(&name).metadata().ok()?.ino()));
    nodes.min().unwrap_or(0).to_string()
}

/// Refuses an array that only looks blank, because a volume has its data.
pub(crate) fn ensure_not_beneath(device: &Device) -> Result<()> {
    // Without the module, no set is running.
    let mut sets = Status::fetch_all(None).into_iter().flatten();
    match sets.find(|set| set.is_under_volume(&Array(device.clone()))) {
        Some(set) => bail!(
            "{device} has the data of the volume of {0}: run pdadm volume remove {0} first",
            set.name()
        ),
        None => Ok(()),
    }
}

/// Has the kernel and udev forget what the array's start held.
fn rescan(array: &Device) {
    // Without these, only a name or a cached block is left over, and the claim still guards the array.
    if let Ok(file) = File::open(array.path()) {
        let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }
    udev::settle();
    if !claim::reread_partitions(array) {
        log::warn!("{array} may show the wrong partitions: run partx -u {array}");
    }
    let _ = fs::write(array.attribute("uevent"), "change");
    udev::settle();
}

impl Volume {
    pub fn of(name: &str) -> Result<Self> {
        let client = Set::open(name)?;
        let _lock = runtime::lock(runtime::open(name, "volume")?)?;
        let set = client.status()?;
        Ok(Self { client, set, _lock })
    }

    /// Whether its array runs, and it does not or has yet to take up the array's size.
    pub fn needs_start(set: &Status, arrays: &[Array]) -> bool {
        let stopped_in = sysfs::text(runtime::path(set.name(), STOPPED));
        arrays
            .iter()
            .filter(|array| array.is_running() && set.is_under_volume(array))
            .any(|array| match set.volume_device() {
                Some(device) => device.size_bytes() != array.0.size_bytes(),
                None => run_of(array) != stopped_in,
            })
    }

    fn order(&mut self, order: VolumeOrder) -> Result<()> {
        self.protect_array(false)?;
        let outcome = self.client.call(Order::Volume(order));
        self.set = self.client.status()?;
        if let Err(error) = self.protect_array(self.set.volume_device().is_none()) {
            log::warn!("{error:#}: it looks blank, but must not be formatted.");
        }
        outcome.map(drop)
    }

    /// The array looks blank to mkfs, and only a running volume holds it.
    fn protect_array(&self, on: bool) -> Result<()> {
        arrays::on(&self.set)
            .iter()
            .filter(|array| array.is_running() && self.set.is_under_volume(array))
            .try_for_each(|array| array.protect(on))
    }

    /// The running array that the volume was made on, or else the only one.
    fn array(&self) -> Result<Array> {
        let mut running = arrays::on(&self.set);
        running.retain(Array::is_running);
        let own = running.iter().find(|array| self.set.is_under_volume(array));
        match (own, &running[..]) {
            (Some(array), _) | (None, [array]) => Ok(array.clone()),
            (None, []) => bail!(
                "no md array runs on {}: start it with mdadm first",
                self.set.name()
            ),
            (None, _) => bail!(
                "several md arrays run on {}, and a volume covers one",
                self.set.name()
            ),
        }
    }

    /// Gives the array, which from now on is only the volume's to use.
    pub fn create(mut self) -> Result<Array> {
        if self.set.volume.is_some() {
            bail!(Error::HasVolume);
        }
        let array = self.array()?;
        udev::settle();
        // Opened for writing, it would be probed again.
        claim::open(&array.0, false)?.sync_all()?;
        claim::ensure_closed(&array.0)?;
        self.order(VolumeOrder::Create(id(&array)?))?;
        rescan(&array.0);
        self.start_on(&array, false).map(|()| array)
    }

    /// A volume that runs already takes up its array's present size.
    pub fn start(mut self, forced: bool) -> Result<Status> {
        self.set.volume.as_ref().ok_or(Error::NoVolume)?;
        let array = self.array()?;
        self.start_on(&array, forced).map(|()| self.set)
    }

    /// For the monitor: as [`Self::start`], if its array runs and the administrator has not stopped it.
    pub fn start_unless_stopped(mut self) -> Result<()> {
        match Self::needs_start(&self.set, &arrays::on(&self.set)) {
            true => self.start_on(&self.array()?, false),
            false => Ok(()),
        }
    }

    fn start_on(&mut self, array: &Array, forced: bool) -> Result<()> {
        let started = self.order(VolumeOrder::Start {
            array: id(array)?,
            forced,
        });
        if self.set.volume.is_none() {
            rescan(&array.0);
            bail!("the volume's creation or removal was cut short, and it has now been removed: {} has the data", array.0);
        }
        started?;
        self.forget_stop();
        let device = self
            .set
            .volume_device()
            .context("the volume has gone again")?;
        link::make(&[(link(self.set.name()), device)])
    }

    fn forget_stop(&self) {
        // It is seldom there.
        let _ = fs::remove_file(runtime::path(self.set.name(), STOPPED));
    }

    /// Drains it, and frees the array for `mdadm --stop`. It stays stopped until md starts again.
    pub fn stop(mut self) -> Result<()> {
        self.set.volume.as_ref().ok_or(Error::NoVolume)?;
        let run = self.array().map(|array| run_of(&array)).unwrap_or_default();
        self.end(VolumeOrder::Stop)?;
        fs::write(runtime::path(self.set.name(), STOPPED), run)?;
        if self.set.volume_state() == Condition::Behind {
            log::warn!("the journal keeps writes that the array has not taken, for the volume's next start.");
        }
        Ok(())
    }

    /// Whether no array runs on the members, although one of them has md's metadata.
    fn has_stopped_array(&self) -> Result<bool> {
        if arrays::on(&self.set).iter().any(Array::is_running) {
            return Ok(false);
        }
        let kinds = self
            .set
            .members()
            .filter_map(|member| foreign::kinds(&member.path()).transpose());
        let kinds: Vec<_> = kinds.collect::<Result<_>>()?;
        Ok(kinds
            .iter()
            .any(|kinds| kinds.contains("linux_raid_member")))
    }

    /// Gives the array, which has all of the data again. By force, and if the array is gone, the set forgets
    /// the volume.
    pub fn remove(mut self, forced: bool) -> Result<Option<Array>> {
        self.set.volume.as_ref().ok_or(Error::NoVolume)?;
        let array = match self.array() {
            Ok(array) if self.set.is_under_volume(&array) => Some(array),
            _ if forced && self.has_stopped_array()? => bail!(
                "the array is only stopped, and the volume's data would be lost: start it with mdadm \
                 first. To give it up, run mdadm --zero-superblock on its members"
            ),
            _ if forced => None,
            Ok(_) => bail!(Error::OtherArray),
            Err(error) => return Err(error),
        };
        if let Some(array) = array
            .as_ref()
            .filter(|_| self.set.volume_device().is_none())
        {
            let started = self.order(VolumeOrder::Start {
                array: id(array)?,
                forced,
            });
            started.or_else(|error| self.set.volume.as_ref().map_or(Ok(()), |_| Err(error)))?;
        }
        if self.set.volume.is_some() {
            self.end(VolumeOrder::Remove { forced })?;
        }
        self.forget_stop();
        array.iter().for_each(|array| rescan(&array.0));
        Ok(array)
    }

    fn end(&mut self, order: VolumeOrder) -> Result<()> {
        let mut parts = self
            .set
            .volume_device()
            .into_iter()
            .flat_map(|device| device.with_partitions());
        if let Some(usage) = parts.find_map(|part| part.usage()) {
            bail!("{usage}: unmount it, or stop what uses it");
        }
        // udev holds the volume open while it probes it.
        udev::settle();
        self.order(order)?;
        // udev removes the link too.
        let _ = fs::remove_file(link(self.set.name()));
        Ok(())
    }
}
