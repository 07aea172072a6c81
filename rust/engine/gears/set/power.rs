// SPDX-License-Identifier: GPL-2.0

//! Starts and stops disks, and stores their ledgers.

use super::super::address::MemberOffset;
use super::super::layout::{Place, BLOCK, LEDGER_OFFSET};
use super::super::ledger::{Ledger, Method};
use super::super::platform::Notice;
use super::super::queue::{Op, Request};
use super::super::slots::{each, has, only, those, Slots};
use super::super::wakes::Wake;
use super::{on_each, part, Error, Platform, Reason, Set, Task, SPARE};

impl<P: Platform> Set<P> {
    pub(super) fn request_wake(&mut self, disks: Slots, reason: Reason) {
        let asleep = self.working(disks) & !self.power.up();
        if asleep == Slots::NONE {
            return;
        }
        let (now_ms, unix_s) = (self.now_ms(), self.platform.unix_s());
        each(asleep).for_each(|disk| self.power.request_wake(disk, reason, now_ms));
        let number = self.wakes.woke(asleep, reason, now_ms, unix_s);
        self.platform.notify(Notice::Wake { number });
    }

    /// Whether a file lies across the members. On a mirror it is read from one.
    pub(super) fn is_striped(&self) -> bool {
        self.state.level != 1
    }

    /// Whether a miss may be part of a file whose other parts will miss other members. Without a volume
    /// it may as well be md's read for a small write.
    fn may_misses_spread(&self) -> bool {
        self.volume.is_held() && self.is_striped()
    }

    /// The disks that wake, and keep spinning, when a read needs this member's.
    pub(super) fn woken_together(&self, member: usize) -> Slots {
        match self.may_misses_spread() && self.power.spread.is_expected() {
            true => self.sleepers(),
            false => only(member),
        }
    }

    /// A read has no awake copy of what is at `offset`.
    pub(super) fn wake_for_read(&mut self, member: usize, offset: MemberOffset, read: &P::Request) {
        if !has(self.power.up(), member) {
            let (now_ms, wait_ms) = (self.now_ms(), self.power.spin_up_ms());
            self.power
                .spread
                .note_miss(member, read.range().1, now_ms, wait_ms);
            self.request_wake(self.woken_together(member), Reason::Read);
            self.wakes
                .blame(Some((member, offset)), self.platform.sender(read));
        }
    }

    /// A request has come to a parked set.
    pub(super) fn unpark_for(&mut self, member: usize, request: &P::Request) {
        let before = self.power.up();
        self.unpark(Reason::Request);
        if self.power.up() != before && request.op() == Op::Read {
            let place = (member < self.top()).then_some((member, request.range().0));
            self.wakes.blame(place, self.platform.sender(request));
        }
    }

    /// A member's own disk has served a read that no replica could have.
    pub(super) fn linger_after_miss(&mut self, member: usize, len: u64) {
        let now_ms = self.now_ms();
        // At this rate each disk would be missed before its sleep had paid.
        let gap_ms = self.power.worthwhile_ms() / self.top().max(1) as u64;
        let is_frequent = self
            .power
            .spread
            .has_missed_since(now_ms.saturating_sub(gap_ms), member);
        self.power.spread.note_miss(member, len, now_ms, 0);
        self.linger(self.woken_together(member));
        if is_frequent && self.may_misses_spread() {
            self.linger(self.woken_sleepers());
        }
    }

    /// Keeps these disks spinning for a while.
    pub(super) fn linger(&mut self, disks: Slots) {
        let now_ms = self.now_ms();
        each(disks).for_each(|disk| self.power.linger(disk, &self.state.settings, now_ms));
    }

    /// The recent wakes, oldest first.
    pub fn wakes(&self) -> impl Iterator<Item = Wake> + '_ {
        self.wakes.recent(self.now_ms())
    }

    /// Starts the disks that are wanted, and takes in those that have come up.
    pub(super) fn spin_up(&mut self) {
        if self.power.wake_pending() == Slots::NONE && !self.power.holds_all() {
            return;
        }
        let (now_ms, settings) = (self.platform.now_ms(), self.state.settings);
        for disk in each(self.power.starting()) {
            let taken_ms = self.power.starting_for_ms(disk, now_ms);
            if self.platform.is_ready(disk) {
                self.power.became_ready(disk, now_ms);
                if self
                    .power
                    .state(disk)
                    .is_some_and(|state| matches!(state.1, Reason::Read | Reason::Stream))
                {
                    self.linger(self.woken_together(disk));
                }
                self.reroute(only(disk));
                self.retry_waiting(Slots::ALL);
                self.agenda.call_maintenance();
            } else if taken_ms >= u64::from(settings.wake_timeout_s) * 1000 {
                self.platform
                    .log(format_args!("disk {disk} did not spin up"));
                self.fail(disk);
            }
        }
        let due = self
            .power
            .take_due_starts(self.state.failed, &settings, now_ms);
        each(due).for_each(|disk| self.platform.start(disk));
        if self.power.finish_unparking(self.working(self.awake())) {
            self.reroute(Slots::ALL);
        }
    }

    /// How often each of these disks may still be stopped today.
    pub(super) fn cycles_left(&self, disks: Slots) -> u32 {
        let unix_s = self.platform.unix_s();
        self.power.cycles_left(disks, self.settings(), unix_s)
    }

    /// The disks that spin and that nothing needs.
    fn spare_disks(&self) -> Slots {
        let needed = match self.power.is_parked() {
            true => Slots::NONE,
            false => self.geometry().awake(self.goal(self.now_ms()).0) | self.awake(),
        };
        // A waiting read gets its turn before its disk may stop again.
        let wanted = self.hints.disks_up()
            | self.filling()
            | self.replicas.unsettled()
            | self.routes.changed;
        self.power.spinning() & !needed & !wanted
    }

    pub(super) fn unpark(&mut self, reason: Reason) {
        if self.power.unpark() {
            self.shift.set_reason(reason);
            self.request_wake(self.awake(), reason);
        }
    }

    /// Notices disks that have gone, or that others have woken.
    pub(super) fn inspect_disks(&mut self) {
        for disk in each(self.working(self.all())) {
            let asleep = !has(self.power.up(), disk);
            if !self.platform.is_present(disk) {
                self.fail(disk);
            } else if asleep && self.platform.woke_itself(disk) {
                self.request_wake(only(disk), Reason::Outside);
                if let Some(ledger) = self.power.ledger_mut(disk) {
                    ledger.outside_wakes = ledger.outside_wakes.saturating_add(1);
                }
            }
        }
    }
}

impl<P: Platform> Task<'_, P> {
    /// Chooses how a disk is stopped, and stores that on it.
    pub async fn choose_method(&mut self, disk: usize, method: Method) -> Result<(), Error> {
        if !has(self.working(self.all()), disk) {
            return Err(Error::NoSuchSlot);
        }
        self.wake_now(only(disk)).await;
        self.power.ledger_mut(disk).ok_or(Error::NoSuchSlot)?.method = method;
        self.platform.use_method(disk, method);
        self.save_ledgers(only(disk)).await?;
        self.flush_disks(only(disk)).await
    }

    /// Returns when these disks spin or have failed. It ends parking if it needs a disk of the gear.
    pub(super) async fn wake_now(&mut self, disks: Slots) {
        if disks & self.awake() != Slots::NONE {
            self.unpark(Reason::Request);
        }
        self.wait_until_spinning(disks, Reason::Request).await;
    }

    pub(super) async fn wait_until_spinning(&mut self, disks: Slots, reason: Reason) {
        let asleep = |set: &Set<P>| set.working(disks) & !set.power.spinning();
        if asleep(self) != Slots::NONE {
            self.until(|set| {
                set.request_wake(disks, reason);
                asleep(set) == Slots::NONE
            })
            .await;
        }
    }

    /// Stops the disks that nothing needs.
    pub(super) async fn stop_idle(&mut self) {
        let may_stop = |set: &Set<P>| {
            let spare = set.spare_disks();
            set.power
                .may_stop(spare, set.settings(), set.now_ms(), set.platform.unix_s())
        };
        if self.power.spinning() == self.awake() && !self.power.is_parked()
            || may_stop(self) == Slots::NONE
        {
            return;
        }
        self.checkpoint(may_stop(self) & !self.awake()).await;
        let (idle, now_ms, unix_s) = (
            may_stop(self) & self.power.ready(),
            self.now_ms(),
            self.platform.unix_s(),
        );
        if idle == Slots::NONE {
            return;
        }
        self.power.fence(idle);
        self.power.charge_cycle(idle, now_ms, unix_s);
        // A bad sector under either of these costs only what it would have stored.
        let _ = self.save_ledgers(idle).await;
        let _ = self.save_hot_map_hourly().await;
        let losses = self.caches.losses;
        let have_zeroes = self.store_zeroes(idle).await.is_ok();
        // Any held member may have a forwarded read on its way to one of these disks.
        let is_quiet = |set: &Set<P>, disk| !set.has_requests_on(disk) && !set.io.is_using(disk);
        self.poll_until(|set| each(idle).all(|disk| is_quiet(set, disk)))
            .await;
        let is_sound = self.flush_disks(idle).await.is_ok()
            && self.state.failed == Slots::NONE
            && !self.is_blocked();
        let unused = those(idle & self.spare_disks(), |disk| {
            is_quiet(self, disk) && !self.caches.is_restarting(disk)
        });
        if is_sound {
            let stopped = unused & !self.caches.unflushed();
            each(stopped).for_each(|disk| self.platform.stop(disk));
            self.power.stopped(stopped);
            let now_ms = self.now_ms();
            self.wakes.stopped(stopped, now_ms);
            let have_zeroes = have_zeroes && self.caches.losses == losses;
            self.hot.stopped(stopped, have_zeroes);
        }
        self.power.unfence(idle);
        self.reroute(Slots::ALL);
    }

    /// Holds every member, so that the lowest gear's disks can stop too.
    pub(super) async fn park(&mut self) {
        let (hosts, all, volume) = (self.awake(), self.all(), self.volume_slot());
        // Below top gear, md's requests may need maintenance, which therefore never waits for md.
        if self.has_requests_on(volume) || has(self.routes.busy, volume) {
            return self.shift.request_parking(false);
        }
        self.pause_volume().await;
        self.pause_members(all).await;
        self.until(|set| set.appends.is_written()).await;
        let flushed = self.flush_journal().await.is_ok() && self.flush_paused(hosts).await.is_ok();
        if flushed && self.goal(self.now_ms()) == (self.shift.gear(), Reason::Load) {
            self.power.park();
            self.shift.set_reason(Reason::Idle);
        }
        self.resume_members(all);
        self.resume_volume();
    }

    /// A flush must follow.
    pub(super) async fn save_ledgers(&mut self, disks: Slots) -> Result<(), Error> {
        let mut outcome = Ok(());
        for disk in each(self.working(disks)) {
            let ledger = self.set.power.ledger(disk).ok_or(Error::NoSuchSlot)?;
            ledger.encode(part(&mut self.buffer, SPARE, BLOCK)?, P::crc32c);
            outcome = outcome.and(
                self.write_from(on_each(only(disk), LEDGER_OFFSET), SPARE, BLOCK)
                    .await,
            );
        }
        outcome
    }

    /// A disk without a readable ledger starts a new one.
    pub(super) async fn load_ledger(&mut self, disk: usize) {
        let offset = LEDGER_OFFSET;
        let read = self.read_into(Place { disk, offset }, SPARE, BLOCK).await;
        let stored = read
            .ok()
            .and_then(|()| Ledger::decode(self.buffer.get(SPARE..)?, P::crc32c));
        let set = &mut *self.set;
        if let Some(ledger) = set.power.ledger_mut(disk) {
            *ledger = stored.unwrap_or_default();
            ledger.age(set.platform.unix_s());
            set.platform.use_method(disk, ledger.method);
        }
    }
}
