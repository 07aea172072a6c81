// SPDX-License-Identifier: GPL-2.0

//! The volume's users, and what the volume and the engine have in flight on md's array.

use super::owner::Owner;
use crate::md::{Bio, Md};
use crate::trace::Request;
use std::collections::VecDeque;

/// Values that are known by a number for a while.
struct Slab<T> {
    values: Vec<Option<T>>,
    free: Vec<usize>,
}

impl<T> Slab<T> {
    const fn new() -> Self {
        Self {
            values: Vec::new(),
            free: Vec::new(),
        }
    }

    fn add(&mut self, value: T) -> usize {
        let number = self.free.pop().unwrap_or_else(|| {
            self.values.push(None);
            self.values.len() - 1
        });
        self.values[number] = Some(value);
        number
    }

    fn get(&mut self, number: usize) -> &mut T {
        self.values[number].as_mut().expect("it has not been taken")
    }

    fn take(&mut self, number: usize) -> T {
        self.free.push(number);
        self.values[number].take().expect("it is taken once")
    }
}

struct User {
    at_ns: u64,
    parts: usize,
    waited_for_spin_up: bool,
}

pub struct Volume {
    pub slot: usize,
    users: Slab<User>,
    on_array: Slab<Owner>,
    /// These wait for room in md.
    backlog: VecDeque<(Request, usize)>,
}

impl Volume {
    pub fn new(slot: usize) -> Self {
        Self {
            slot,
            users: Slab::new(),
            on_array: Slab::new(),
            backlog: VecDeque::new(),
        }
    }

    /// A disk last woke at `woke_ns`. If that was after the request came, a full queue has held it up.
    pub fn begin(&mut self, request: Request, woke_ns: u64) -> Bio {
        let user = User {
            at_ns: request.at_ns,
            parts: 1,
            waited_for_spin_up: woke_ns > request.at_ns,
        };
        Bio::for_volume(request, self.slot, self.users.add(user))
    }

    pub fn split(&mut self, bio: &mut Bio, len: u64) -> Bio {
        self.users.get(bio.job).parts += 1;
        bio.take_head(len)
    }

    /// Takes in that a part is done, having relied on disks that last woke at `woke_ns`. Tells whether
    /// that was its request's last.
    pub fn complete(&mut self, bio: Bio, now_ns: u64, woke_ns: u64, md: &mut Md) -> bool {
        let user = self.users.get(bio.job);
        user.parts -= 1;
        user.waited_for_spin_up |= woke_ns > user.at_ns;
        let is_done = user.parts == 0;
        if is_done {
            let user = self.users.take(bio.job);
            md.latency
                .record(now_ns - user.at_ns, user.waited_for_spin_up);
        }
        is_done
    }

    pub fn send_to_array(&mut self, request: Request, owner: Owner) {
        self.backlog.push_back((request, self.on_array.add(owner)));
    }

    /// Gives md what it has room for, and tells whether that was anything.
    pub fn feed(&mut self, md: &mut Md) -> bool {
        let next = md.has_room().then(|| self.backlog.pop_front()).flatten();
        next.map(|(request, client)| md.submit(request, Some(client)))
            .is_some()
    }

    pub fn ended_on_array(&mut self, client: usize) -> Owner {
        self.on_array.take(client)
    }
}
