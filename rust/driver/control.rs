// SPDX-License-Identifier: GPL-2.0

//! Hands control requests and system events to the two modes.

use super::{compr, error::ControlError, gears};
use crate::engine::protocol::gears::request::Request;
use crate::sys::{control::Handler, Sleeper};
use core::fmt::Write;
use kernel::{prelude::*, sync::Arc};

/// All that the module runs. Each set and each device pins the module.
#[pin_data]
pub(crate) struct Modes {
    #[pin]
    sets: gears::Sets,
    #[pin]
    devices: compr::Devices,
}

impl Modes {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let modes = pin_init!(Self {
            sets <- gears::Sets::new(),
            devices <- compr::Devices::new(),
        });
        Arc::pin_init(modes, GFP_KERNEL)
    }
}

impl Sleeper for Modes {
    fn pause(&self) {
        // A compr device may lie on a set, so it writes its caches out first.
        self.devices.quiesce();
        self.sets.pause();
    }

    fn resume(&self) {
        self.sets.resume();
    }
}

/// One open control file.
pub(crate) struct Client {
    modes: Arc<Modes>,
    leases: gears::LeaseOwner,
}

impl Client {
    fn dispatch(&self, request: &str, reply: &mut dyn Write) -> Result<(), ControlError> {
        let Modes { sets, devices } = &*self.modes;
        match Request::parse(request)? {
            Request::Compr(words) => devices.handle(words, reply),
            Request::List => sets.list(reply),
            Request::Assemble {
                name,
                consent,
                devices,
            } => sets.assemble(name, consent, devices),
            Request::Running(name, order) => sets.handle(name, &order, &self.leases, reply),
        }
    }
}

impl Handler for Client {
    type Shared = Modes;

    fn new(modes: Arc<Modes>) -> Self {
        Self {
            modes,
            leases: gears::LeaseOwner::default(),
        }
    }

    fn handle(&self, request: &str, reply: &mut dyn Write) -> Result {
        self.dispatch(request, reply).map_err(|error| {
            // The error number is returned even if its reason does not fit.
            let _ = write!(reply, "{error}");
            error.errno()
        })
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.modes.sets.release_leases(&self.leases);
    }
}
