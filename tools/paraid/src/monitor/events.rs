// SPDX-License-Identifier: GPL-2.0

//! Sleeps until md or the module has news.

use crate::{md::Array, sys};
use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{poll, PollFd, PollFlags};
use nix::sys::signal::Signal;
use nix::sys::signalfd::SignalFd;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::{fs::File, io::Read, path::PathBuf};

const KERNEL_UEVENTS: u32 = 1;

pub struct Events {
    signals: SignalFd,
    uevents: OwnedFd,
    attributes: Vec<File>,
}

impl Events {
    pub fn new() -> Result<Self> {
        let uevents = socket::socket(
            AddressFamily::Netlink,
            SockType::Datagram,
            SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK,
            SockProtocol::NetlinkKObjectUEvent,
        )?;
        socket::bind(uevents.as_raw_fd(), &NetlinkAddr::new(0, KERNEL_UEVENTS))?;
        Ok(Self {
            signals: sys::process::catch(&[Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP])?,
            uevents,
            attributes: Vec::new(),
        })
    }

    /// Any change to these arrays from now on ends the next wait.
    pub fn watch(&mut self, arrays: &[Array]) {
        let of_array =
            |array: &Array| ["sync_action", "degraded"].map(|name| array.attribute(name));
        let paths = arrays.iter().flat_map(of_array);
        let armed = |path: PathBuf| {
            let mut file = File::open(path).ok()?;
            // A file counts as changed until it has been read.
            file.read(&mut [0; 64]).ok().map(|_| file)
        };
        let paths = paths.chain(["/proc/mdstat".into()]);
        self.attributes = paths.filter_map(armed).collect();
    }

    /// Gives false when the monitor should end.
    pub fn wait(&self, timeout_ms: u16) -> Result<bool> {
        let inputs = [self.signals.as_fd(), self.uevents.as_fd()];
        let mut fds = Vec::from(inputs.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
        let changes = self.attributes.iter();
        fds.extend(changes.map(|file| PollFd::new(file.as_fd(), PollFlags::POLLPRI)));
        match poll(&mut fds, timeout_ms) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
        // Their content does not matter, since the monitor looks at everything again.
        while socket::recv(self.uevents.as_raw_fd(), &mut [0], MsgFlags::empty()).is_ok() {}
        Ok(self.signals.read_signal()?.is_none())
    }
}
