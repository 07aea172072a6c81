// SPDX-License-Identifier: GPL-2.0

//! Stops sets, and at shutdown all that is stacked on them.

use crate::block::{dm, udev, Device};
use crate::set::{links, volume::Volume, Set, Status};
use crate::{compr, control, md, monitor::service, system::runtime::AssemblyLock};
use anyhow::{bail, Context, Result};
use paraid_engine::protocol::gears::request::Order;
use std::{fs, io::ErrorKind, path::Path};

/// A running volume holds the array, which its owner therefore cannot stop first. So both go too.
pub fn one(name: &str) -> Result<()> {
    let set = Set::open(name)?.status()?;
    if let Some(volume) = set.volume_device() {
        if let Some(usage) = volume.with_partitions().iter().find_map(Device::usage) {
            bail!("{usage}: unmount it, or stop what uses it");
        }
        return with_stack(name);
    }
    only_set(name)
}

fn only_set(name: &str) -> Result<()> {
    let set = Set::open(name)?;
    let mut stopped = set.call(Order::Stop);
    if stopped.is_err() && set.is_running()? {
        // udev holds a member open while it probes it.
        udev::settle();
        stopped = set.call(Order::Stop);
    }
    stopped?;
    let _lock = AssemblyLock::take()?;
    // udev may have started it again, and then the links and the monitor are the new set's.
    if set.is_running()? {
        return Ok(());
    }
    // udev removes the links too.
    match fs::remove_dir_all(links(name)) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
        _ => service::stop(name),
    }
}

/// One level of a stack of block devices.
#[derive(Clone, PartialEq)]
enum Layer {
    Set(String),
    /// Of the set with this name.
    Volume(String),
    Compr(String),
    /// An md array, a dm device, or something that we cannot stop.
    Other(Device),
}

/// What runs at one moment.
#[derive(Default)]
struct Stacks {
    sets: Vec<Status>,
    compr: Vec<(String, Device)>,
}

impl Stacks {
    fn fetch() -> Result<Self> {
        if !Path::new(control::DEVICE).exists() {
            return Ok(Self::default());
        }
        Ok(Self {
            sets: Status::fetch_all(None)?,
            compr: compr::open_devices()?,
        })
    }

    /// The devices that a layer gives, with their partitions.
    fn devices(&self, layer: &Layer) -> Vec<Device> {
        let wholes: Vec<_> = match layer {
            Layer::Set(name) => {
                let sets = self.sets.iter().filter(|set| set.name() == name);
                sets.flat_map(Status::members).collect()
            }
            Layer::Volume(name) => {
                let sets = self.sets.iter().filter(|set| set.name() == name);
                sets.filter_map(Status::volume_device).collect()
            }
            Layer::Compr(name) => {
                let open = self.compr.iter().filter(|(open, _)| open == name);
                open.map(|(_, node)| node.clone()).collect()
            }
            Layer::Other(device) => vec![device.clone()],
        };
        let partitions: Vec<_> = wholes.iter().flat_map(Device::partitions).collect();
        [wholes, partitions].concat()
    }

    /// The layers that are built directly on a device.
    fn users(&self, device: &Device) -> Vec<Layer> {
        if let Some(set) = self.sets.iter().find(|set| set.slot_of(device).is_some()) {
            return vec![Layer::Set(set.name().into())];
        }
        let layer = |holder: Device| {
            let set = self
                .sets
                .iter()
                .find(|set| set.volume_device().as_ref() == Some(&holder));
            match (set, self.compr.iter().find(|(_, node)| *node == holder)) {
                (Some(set), _) => Layer::Volume(set.name().into()),
                (_, Some((name, _))) => Layer::Compr(name.clone()),
                _ => Layer::Other(holder),
            }
        };
        device.holders().into_iter().map(layer).collect()
    }

    /// Adds a layer to `order`, after all that is built on it. Fails if any of that is mounted.
    fn plan(&self, layer: Layer, order: &mut Vec<Layer>) -> Result<()> {
        if order.contains(&layer) {
            return Ok(());
        }
        for device in self.devices(&layer) {
            if let Some(usage) = device.mount_or_swap() {
                bail!("{usage}: unmount it, or stop what uses it");
            }
            for user in self.users(&device) {
                self.plan(user, order)?;
            }
        }
        order.push(layer);
        Ok(())
    }
}

fn remove(layer: &Layer) -> Result<()> {
    match layer {
        Layer::Set(name) => only_set(name),
        Layer::Volume(name) => Volume::of(name)?.stop(),
        Layer::Compr(name) => compr::close(name),
        Layer::Other(device) => match dm::name(device) {
            Some(name) => dm::remove(&name),
            None if device.attribute("md").exists() => md::stop(device),
            None => bail!("{device} is built on it: stop that first"),
        },
    }
}

/// Removes a layer, and first all that is built on it.
fn unwind(layer: Layer) -> Result<()> {
    let (stacks, mut order) = (Stacks::fetch()?, Vec::new());
    // Stopping a layer below it may have removed it already.
    if !stacks.devices(&layer).is_empty() {
        stacks.plan(layer, &mut order)?;
    }
    order.iter().try_for_each(remove)
}

/// Fails if anything on a set is mounted.
pub(super) fn check_unmounted(name: &str) -> Result<()> {
    Stacks::fetch()?.plan(Layer::Set(name.into()), &mut Vec::new())
}

/// Stops a set, and first all that is built on it.
pub(super) fn with_stack(name: &str) -> Result<()> {
    unwind(Layer::Set(name.into()))
}

/// Stops all that is built on a device.
pub(super) fn users_of(device: &Device) -> Result<()> {
    let stacks = Stacks::fetch()?;
    let mut users = device
        .with_partitions()
        .into_iter()
        .flat_map(|part| stacks.users(&part));
    users.try_for_each(unwind)
}

/// Goes on past whatever is in use, and gives those errors.
pub fn all() -> Result<Vec<anyhow::Error>> {
    let Stacks { sets, compr } = Stacks::fetch()?;
    // Each compr device is closed separately, so that it closes although the set below cannot stop.
    let compr = compr
        .into_iter()
        .rev()
        .map(|(name, _)| (name.clone(), Layer::Compr(name)));
    let sets = sets
        .iter()
        .map(|set| (set.name().into(), Layer::Set(set.name().into())));
    let stop = |(name, layer)| unwind(layer).with_context(|| format!("cannot stop {name}"));
    Ok(compr
        .chain(sets)
        .map(stop)
        .filter_map(Result::err)
        .collect())
}
