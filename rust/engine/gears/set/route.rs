// SPDX-License-Identifier: GPL-2.0

//! Which way each member's requests go, and how to wait for those that have gone.

use super::super::layout::{Place, MAX_DISKS};
use super::super::slots::{each, has, only, Slots};
use super::Route;
use super::{Platform, Set, Task};

pub(super) struct Routes {
    /// How many pauses each member is in.
    pauses: [u8; MAX_DISKS],
    paused: Slots,
    /// The members that have waiting requests.
    pub(super) waiting: Slots,
    /// Those whose waiting requests are to be tried again, as something has changed.
    pub(super) changed: Slots,
    /// Those whose incoming queues may not be empty, although no new request has come.
    pub(super) backlog: Slots,
    /// Those whose tasks may have work, and those whose tasks are at it.
    pub(super) slow: Slots,
    pub(super) busy: Slots,
    /// Those whose tasks are reading from a place that they looked up.
    reading: Slots,
    /// Those of them that a barrier waits for.
    awaited: Slots,
    /// For each disk, which of its two tickets a forwarded request gets.
    phases: Slots,
}

impl Default for Routes {
    fn default() -> Self {
        Self {
            pauses: [0; MAX_DISKS],
            paused: Slots::NONE,
            waiting: Slots::NONE,
            changed: Slots::NONE,
            backlog: Slots::NONE,
            slow: Slots::NONE,
            busy: Slots::NONE,
            reading: Slots::NONE,
            awaited: Slots::NONE,
            phases: Slots::NONE,
        }
    }
}

impl Routes {
    pub(super) fn paused(&self) -> Slots {
        self.paused
    }

    fn count_pauses(&mut self, members: Slots, change: i8) {
        for member in each(members) {
            if let Some(pauses) = self.pauses.get_mut(member) {
                *pauses = pauses.saturating_add_signed(change);
                self.paused.set(member, *pauses > 0);
            }
        }
    }

    /// The volume, which is paused and has nothing in flight, has another slot.
    pub(super) fn move_volume(&mut self, from: usize, to: usize) {
        self.count_pauses(only(from), -1);
        self.count_pauses(only(to), 1);
        for pending in [
            &mut self.waiting,
            &mut self.changed,
            &mut self.backlog,
            &mut self.slow,
        ] {
            *pending = (*pending & !only(from)) | only(to);
        }
    }

    pub(super) fn set_reading(&mut self, member: usize, on: bool) {
        self.reading.set(member, on);
        self.awaited &= self.reading;
    }
}

impl<P: Platform> Set<P> {
    /// How a member's requests are to be served now.
    pub fn route(&self, member: usize) -> Route {
        if member == self.volume_slot() {
            self.volume.route()
        } else if self.is_failed(member) {
            Route::Failed
        } else if has(self.awake(), member) && !self.power.holds_all() {
            Route::Direct
        } else {
            Route::Held
        }
    }

    /// The members whose new requests stay in their queues.
    pub(super) fn suspended(&self) -> Slots {
        self.routes.paused | self.caches.restarted
    }

    /// Opens or closes these members' gates after a change, and tries their waiting requests again.
    pub(super) fn reroute(&mut self, members: Slots) {
        let members = members & self.targets();
        let usable = (self.power.ready() | self.geometry().volume()) & !self.suspended();
        for member in each(members) {
            let is_direct = self.agenda.is_running && self.route(member) == Route::Direct;
            if let Some(gate) = self.platform.gate(member) {
                gate.log_accesses(
                    is_direct && has(self.sleepers(), member) && self.geometry().is_hot(),
                );
                gate.set_open(is_direct && has(usable, member));
            }
        }
        self.routes.backlog |= members;
        self.retry_waiting(members);
    }

    pub(super) fn retry_waiting(&mut self, members: Slots) {
        self.routes.changed |= members & self.routes.waiting;
    }

    /// Undoes [`Task::pause_members`].
    pub(super) fn resume_members(&mut self, members: Slots) {
        self.resume_targets(members & self.geometry().members());
    }

    /// Undoes [`Task::pause_volume`].
    pub(super) fn resume_volume(&mut self) {
        self.resume_targets(self.geometry().volume());
    }

    fn resume_targets(&mut self, targets: Slots) {
        self.routes.count_pauses(targets, -1);
        self.reroute(targets);
    }

    pub(super) fn forward(&mut self, member: usize, request: P::Request, place: Place) {
        let phase = has(self.routes.phases, place.disk);
        let gate = self.platform.gate(member);
        match gate.map(|gate| gate.forward(&request, place.disk, phase)) {
            Some(ticket) => self.platform.forward(member, request, place, ticket),
            None => self.platform.complete(member, request, false),
        }
    }

    /// Whether a member or the volume has a request in flight on a disk.
    pub(super) fn has_requests_on(&self, disk: usize) -> bool {
        self.has_requests_of(self.targets(), disk)
    }

    fn has_requests_of(&self, members: Slots, disk: usize) -> bool {
        let is_direct = has(members, disk) && self.gates(only(disk)).any(|gate| gate.has_direct());
        let mut gates = self.gates(members);
        is_direct || gates.any(|gate| gate.forwarded(disk) > 0)
    }
}

impl<P: Platform> Task<'_, P> {
    /// Holds back these members' new requests, and waits until their own disks have none of theirs.
    /// Those that are being journalled go on.
    pub(super) async fn pause_members(&mut self, members: Slots) {
        self.pause_targets(members & self.geometry().members())
            .await;
    }

    /// The same for the volume. Its requests need md, so no member may be paused.
    pub(super) async fn pause_volume(&mut self) {
        self.pause_targets(self.geometry().volume()).await;
    }

    async fn pause_targets(&mut self, members: Slots) {
        self.routes.count_pauses(members, 1);
        self.reroute(members);
        self.poll_until(|set| {
            set.routes.busy & members == Slots::NONE
                && !each(members).any(|member| set.has_requests_of(only(member), member))
        })
        .await;
    }

    /// Waits for the requests that have been forwarded to these disks so far, and holds up no new one.
    /// Only maintenance calls it, so each disk's other ticket is free.
    pub(super) async fn barrier(&mut self, disks: Slots) {
        let old = self.routes.phases;
        self.routes.phases = (old & !disks) | (disks & !old);
        self.routes.awaited = self.routes.reading;
        self.poll_until(|set| {
            let mut gates = set.gates(set.targets());
            set.routes.awaited == Slots::NONE
                && !gates
                    .any(|gate| each(disks).any(|disk| gate.has_forwarded(disk, has(old, disk))))
        })
        .await;
    }
}
