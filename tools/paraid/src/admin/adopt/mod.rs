// SPDX-License-Identifier: GPL-2.0

//! Turns an md array into a set, in place. A second run goes on where the first was cut short.

mod backup;
mod checks;

use super::convert::adoption;
use super::scan::{self, Found};
use super::{assemble, create, examine::running, stop};
use crate::block::storage::Opened;
use crate::block::{claim, udev, Device};
use crate::md::{self, mdadm, relocation::Origin, Array, Level};
use crate::set::{arrays, volume::Volume, Set, Status};
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::layout::{Geometry, JournalSize};
use paraid_engine::protocol::field::Uuid;
use paraid_engine::request::Consent;
use paraid_engine::superblock::{Conversion, Name, Superblock};
use std::path::{Path, PathBuf};

pub struct Options {
    pub name: Name,
    pub array: PathBuf,
    pub replica_devices: Vec<PathBuf>,
    /// Without any, the top gear, and gear 0 if there are replica devices.
    pub gears: Vec<usize>,
    pub journal: JournalSize,
    /// Whether to overwrite replica devices that hold a signature.
    pub force: bool,
    pub backup_dir: PathBuf,
    /// Whether a set with replica devices gets a volume.
    pub volume: bool,
}

/// An adoption that has passed every check, and has written nothing.
pub struct Plan<'a> {
    pub options: &'a Options,
    /// The set's devices, in slot order if it is new.
    pub devices: Vec<Device>,
    pub stage: Stage,
    /// The name under which the array is to run again.
    pub array_path: PathBuf,
}

pub enum Stage {
    New(Box<New>),
    /// The disks have labels from an earlier run, and the set is not running.
    Labelled,
    /// The set runs.
    Started,
}

pub struct New {
    pub array: Array,
    pub level: Level,
    pub geometry: Geometry,
    uuid: [u8; 16],
    /// Where the start of each disk is saved.
    pub backup: PathBuf,
}

pub struct Adopted {
    pub set: Status,
    pub array: Array,
}

impl<'a> Plan<'a> {
    pub fn new(options: &'a Options) -> Result<Self> {
        let device = Device::at(&options.array).ok();
        let array_path = match &device {
            Some(device) if !options.array.starts_with("/dev/md") => device.path(),
            _ => options.array.clone(),
        };
        let (shown, name) = (options.array.display(), options.name.as_str());
        ensure!(
            array_path.to_string_lossy().starts_with("/dev/md")
                && device.iter().all(|device| device.whole() == *device),
            "{shown} is not an md array: name one, such as /dev/md0"
        );
        let array = device.map(Array).filter(Array::is_running);
        let running = running();
        let plan = |devices, stage| Self {
            options,
            devices,
            stage,
            array_path,
        };
        if let Some(set) = running.iter().find(|set| set.name() == name)
            && array.iter().all(|array| arrays::on(set).contains(array))
        {
            return Ok(plan(Vec::new(), Stage::Started));
        }
        create::ensure_unused(options.name, &running)?;
        for found in scan::convertible(&running, options.name, &[]) {
            if resumes(&found, array.as_ref())? {
                found.ensure_unambiguous()?;
                return Ok(plan(found.devices(), Stage::Labelled));
            }
        }
        let array = array.with_context(|| {
            format!("{shown} is not a running md array: start it with mdadm --assemble")
        })?;
        let (devices, geometry, level) = checks::plan(options, &array)?;
        for device in &devices {
            claim::warn_of_sharing(device, &devices);
        }
        let uuid = create::new_uuid()?;
        let new = New {
            array,
            level,
            geometry,
            uuid,
            backup: options.backup_dir.join(format!("{name}-{}", Uuid(uuid))),
        };
        Ok(plan(devices, Stage::New(Box::new(new))))
    }

    /// Returns with the set, the array and any volume running.
    pub fn adopt(&self) -> Result<Adopted> {
        let name = self.options.name;
        let (lock, running) = assemble::prepare()?;
        let set = match &self.stage {
            Stage::Started => {
                let set = running.into_iter().find(|set| set.name() == name.as_str());
                set.context("the set has been stopped meanwhile: run this again")?
            }
            stage => {
                create::ensure_unused(name, &running)?;
                let disks = match stage {
                    Stage::New(new) => self.label(new)?,
                    _ => self.take_disks()?,
                };
                let unfinished = || {
                    format!(
                        "the adoption is unfinished (run it again, or undo it with pdadm release {})",
                        name.as_str()
                    )
                };
                adoption::finish(&disks).with_context(unfinished)?;
                drop(disks);
                self.devices.iter().for_each(claim::forget_partitions);
                assemble::start(&lock, name, Consent::Strict, &self.devices)
                    .with_context(unfinished)?
            }
        };
        let array = start_array(&set, &self.array_path)
            .with_context(|| format!("the set {} runs without its array", set.name()))?;
        if self.options.volume && set.disks.len() > set.members().count() {
            start_volume(set.name(), &array).with_context(|| {
                format!(
                    "{} runs on the set, but without the volume (run this again)",
                    array.0
                )
            })?;
        }
        let set = Set::open(set.name())?.status()?;
        Ok(Adopted { set, array })
    }

    fn take_disks(&self) -> Result<Vec<Opened>> {
        md::stop_holders(&self.devices)?;
        self.devices.iter().map(Opened::exclusive).collect()
    }

    /// After an error the array is still whole on its bare disks, and is started again.
    fn label(&self, new: &New) -> Result<Vec<Opened>> {
        let (members, replica_devices) = self.devices.split_at(new.geometry.disks());
        // The owner may have taken long to answer.
        let (devices, geometry, _) = checks::plan(self.options, &new.array)?;
        ensure!(
            (&devices, geometry) == (&self.devices, new.geometry),
            "the array has changed meanwhile: run this again"
        );
        md::stop_holders(members)?;
        let label = || {
            let disks = members.iter().map(Opened::exclusive);
            let mut disks = disks.collect::<Result<Vec<_>>>()?;
            backup::save(&new.backup, &disks)?;
            for device in replica_devices {
                claim::clear_ends(&claim::open(device, true)?, device.size_bytes())
                    .with_context(|| format!("cannot clear {device}"))?;
                disks.push(Opened::exclusive(device)?);
            }
            let set = Superblock::new(new.uuid, self.options.name, new.level as u8, geometry, 0);
            adoption::begin(&disks, &set).map(|()| disks)
        };
        label().inspect_err(|_| {
            if let Err(error) = assemble_array(&self.array_path, members.iter().cloned()) {
                log::warn!("the array is unchanged, but stopped: {error:#}");
            }
        })
    }
}

/// Whether to go on with these disks, and not to begin anew with `array`.
fn resumes(found: &Found, array: Option<&Array>) -> Result<bool> {
    let (labels, name) = (found.superblocks(), found.name.as_str());
    let any_is = |conversion| labels.iter().any(|it| it.conversion == Some(conversion));
    let Some(geometry) = labels.first().map(|label| label.geometry) else {
        return Ok(false);
    };
    if !geometry.is_adopted() || any_is(Conversion::Releasing) {
        return Ok(false);
    }
    let mut md_has_lost_one = false;
    for (device, _) in found.slots().filter(|&(_, slot)| slot < geometry.disks()) {
        md_has_lost_one |= Origin::Disk.read(&Opened::shared(device)?)?.is_none();
    }
    let Some(array) = array else {
        return Ok(md_has_lost_one || labels.len() == geometry.slots());
    };
    let is_on_them = found.slots().any(|(it, _)| md::holders(it).contains(array));
    if md_has_lost_one && !is_on_them && any_is(Conversion::Adopting) {
        bail!(
            "{name} is an unfinished adoption of another array than {}: finish that under a free \
             device name, undo it with pdadm release {name}, or choose another name",
            array.0
        );
    }
    Ok(md_has_lost_one && is_on_them)
}

fn start_volume(name: &str, array: &Array) -> Result<()> {
    // A creation that was cut short is undone by this.
    if let Err(error) = Volume::of(name)?.start(false) {
        if Set::open(name)?.status()?.volume.is_some() {
            return Err(error);
        }
        // udev activates what it finds on a new array, such as LVM's volumes.
        udev::settle();
        stop::users_of(&array.0)?;
        Volume::of(name)?.create()?;
    }
    Ok(())
}

fn assemble_array(path: &Path, devices: impl Iterator<Item = Device>) -> Result<()> {
    let mut arguments = vec!["--assemble".into(), path.to_owned()];
    arguments.extend(devices.map(|device| device.path()));
    mdadm(&arguments)
}

/// udev starts an array as its members appear, but under any name that is free.
fn start_array(set: &Status, path: &Path) -> Result<Array> {
    udev::settle();
    let members: Vec<_> = set.members().collect();
    let find = || arrays::on(set).into_iter().find(Array::is_running);
    let started = find();
    if let Some(array) = &started
        && Device::at(path).is_ok_and(|device| device == array.0)
    {
        return Ok(array.clone());
    }
    match (md::stop_holders(&members), started) {
        (Ok(()), _) => assemble_array(path, members.into_iter())?,
        (Err(error), None) => return Err(error),
        (Err(_), Some(Array(other))) => {
            log::warn!("the array is already in use as {other}, and keeps that name.")
        }
    }
    find().context("md has not started it: see /proc/mdstat")
}
