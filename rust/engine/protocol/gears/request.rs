// SPDX-License-Identifier: GPL-2.0

//! The control requests for sets.

use super::super::super::gears::address::MemberOffset;
use super::super::super::gears::hint::{Hint, Window};
use super::super::super::gears::request::{Consent, MemberRange};
use super::super::super::gears::{layout::MAX_DISKS, ledger::Method, md::Report};
use super::super::super::{common::slots, gears::superblock::Name, gears::Error};
use super::super::compr::request::PREFIX;
use super::super::field::{keywords, Device, Field, List, Uuid, Word, Words};
use core::fmt::{self, Display, Formatter};

/// Stands for `top` until the set is known.
pub const TOP: usize = u8::MAX as usize;

keywords!(Consent {
    Strict = "strict",
    Degraded = "degraded",
    Force = "force",
});

/// `SLOT:OFFSET:LENGTH`
impl Field for MemberRange {
    fn parse(word: &str) -> Option<Self> {
        let mut parts = word.splitn(3, ':');
        Some(Self {
            member: Field::parse(parts.next()?)?,
            offset: MemberOffset(Field::parse(parts.next()?)?),
            len: Field::parse(parts.next()?)?,
        })
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.member, self.offset.0, self.len)
    }
}

/// A request to the module.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Request<'a> {
    List,
    /// The rest is for the parser of the other mode.
    Compr(Words<'a>),
    Assemble {
        name: Name,
        consent: Consent,
        devices: List<'a, Device>,
    },
    Running(Name, Order<'a>),
}

/// A request to a running set.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Order<'a> {
    Status,
    Stop,
    Shift(Option<usize>),
    /// Each word is `KEY=VALUE`.
    Set(Words<'a>),
    Sync,
    /// Keeps the disks that the gear leaves out spinning until their replicas are whole.
    Fill,
    Scrub,
    Fail(usize),
    /// A slot that works is copied first. The same order again ends that once it is ready, and with the
    /// slot's own disk gives it up.
    Replace {
        slot: usize,
        device: Device,
        consent: Consent,
    },
    /// Adds a disk, after the others.
    Add(Device),
    /// Adds a replica device.
    Attach(Device),
    /// Lets the replica device in this slot go.
    Detach(usize),
    Grow,
    FollowMd(Report),
    /// Asks for a member's lost ranges, from the first that ends after an offset.
    Lost {
        member: usize,
        from: u64,
    },
    Power(usize, Method),
    Lease {
        hint: Hint,
        in_s: u32,
        for_s: u32,
    },
    Release,
    Window(usize, Window),
    /// Bit `g - 1` of `gear_mask` is set for gear `g`.
    Regear {
        gear_mask: u64,
        permille: u16,
        /// The journal's new size in MiB, or 0 for one that follows its device.
        journal_mib: Option<u32>,
    },
    Rotate,
    Pin(List<'a, MemberRange>),
    Unpin(List<'a, MemberRange>),
    UnpinAll,
    Resident(List<'a, MemberRange>),
    /// Takes ranges into the hot zone, without pinning them or waking a disk.
    Want(List<'a, MemberRange>),
    /// Lets other extents replace all that were wanted so far.
    Unwant,
    /// Asks for the recent wakes.
    Wakes,
    Volume(VolumeOrder),
}

/// md's array, as a device and by its UUID.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct ArrayId {
    pub device: Device,
    pub uuid: Uuid,
}

/// A request that concerns a set's volume.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum VolumeOrder {
    Create(ArrayId),
    /// A volume that runs already takes up its array's present size.
    Start {
        array: ArrayId,
        forced: bool,
    },
    Stop,
    /// By force, one that is not running is forgotten.
    Remove {
        forced: bool,
    },
}

fn field<T: Field>(word: Option<&str>) -> Result<T, Error> {
    word.and_then(T::parse).ok_or(Error::Malformed)
}

fn list<'a, T: Field + Copy>(words: &Words<'a>) -> Result<List<'a, T>, Error> {
    List::parse(words.clone()).ok_or(Error::Malformed)
}

/// Parses a number of disks, or `top`, which gives [`TOP`].
pub fn parse_gear(word: &str) -> Result<u8, Error> {
    match word {
        "top" => Ok(TOP as u8),
        word => word
            .parse()
            .ok()
            .filter(|&gear| usize::from(gear) <= MAX_DISKS)
            .ok_or(Error::NoSuchGear),
    }
}

fn gear(word: Option<&str>) -> Result<u8, Error> {
    parse_gear(word.ok_or(Error::Malformed)?)
}

/// Parses what `shift` takes: a gear to hold, or `auto`, which holds none.
pub fn parse_shift(word: &str) -> Result<Option<usize>, Error> {
    match word {
        "auto" => Ok(None),
        word => Ok(Some(parse_gear(word)?.into())),
    }
}

/// Adds the next gear to the mask of [`Order::Regear`].
///
/// Gear 0 follows from the set's replica devices, so naming it changes nothing.
pub fn add_gear(mask: u64, gear: usize) -> Result<u64, Error> {
    match gear {
        0 if mask == 0 => Ok(mask),
        1..=MAX_DISKS if (1 << (gear - 1)) > mask => Ok(mask | (1 << (gear - 1))),
        ..=MAX_DISKS => Err(Error::GearOrder),
        _ => Err(Error::TopGear),
    }
}

fn gear_mask(word: Option<&str>) -> Result<u64, Error> {
    let mut gears = word.ok_or(Error::Malformed)?.split(',');
    gears.try_fold(0, |mask, word| add_gear(mask, field(Some(word))?))
}

fn lease(words: &mut Words<'_>) -> Result<Order<'static>, Error> {
    let hint = match words.next().ok_or(Error::Malformed)? {
        "md" => Hint::Md,
        "gear" => Hint::Gear(gear(words.next())?.into()),
        "up" => Hint::Up(field(words.next())?),
        "down" => Hint::Down(field(words.next())?),
        "slow" => Hint::Slow(field(words.next())?),
        _ => return Err(Error::Malformed),
    };
    let (in_s, for_s) = match hint {
        Hint::Md => (0, u32::MAX),
        _ => (field(words.next())?, field(words.next())?),
    };
    Ok(Order::Lease { hint, in_s, for_s })
}

fn volume_order(words: &mut Words<'_>) -> Result<VolumeOrder, Error> {
    let array = |words: &mut Words<'_>| {
        let (device, uuid) = (field(words.next())?, field(words.next())?);
        Ok(ArrayId { device, uuid })
    };
    Ok(match words.next().ok_or(Error::Malformed)? {
        "create" => VolumeOrder::Create(array(words)?),
        "start" => VolumeOrder::Start {
            array: array(words)?,
            forced: field(words.next())?,
        },
        "stop" => VolumeOrder::Stop,
        "remove" => VolumeOrder::Remove {
            forced: field(words.next())?,
        },
        _ => return Err(Error::Malformed),
    })
}

fn order<'a>(verb: &str, words: &mut Words<'a>) -> Result<Order<'a>, Error> {
    Ok(match verb {
        "status" => Order::Status,
        "stop" => Order::Stop,
        "sync" => Order::Sync,
        "fill" => Order::Fill,
        "scrub" => Order::Scrub,
        "release" => Order::Release,
        "rotate" => Order::Rotate,
        "shift" => Order::Shift(parse_shift(words.next().ok_or(Error::Malformed)?)?),
        "set" => Order::Set(words.clone()),
        "fail" => Order::Fail(field(words.next())?),
        "replace" => Order::Replace {
            slot: field(words.next())?,
            device: field(words.next())?,
            consent: field(words.next()).unwrap_or(Consent::Strict),
        },
        "add" => Order::Add(field(words.next())?),
        "attach" => Order::Attach(field(words.next())?),
        "detach" => Order::Detach(field(words.next())?),
        "grow" => Order::Grow,
        "array" => Order::FollowMd(Report {
            level: field(words.next())?,
            redundancy: field(words.next())?,
            max_losses: field(words.next())?,
        }),
        "lost" => Order::Lost {
            member: field(words.next())?,
            from: field(words.next())?,
        },
        "power" => Order::Power(field(words.next())?, field(words.next())?),
        "lease" => lease(words)?,
        "window" => Order::Window(
            field(words.next())?,
            Window {
                start_minute: field(words.next())?,
                minutes: field(words.next())?,
                gear: gear(words.next())?,
                weekdays: field(words.next())?,
            },
        ),
        "regear" => Order::Regear {
            gear_mask: gear_mask(words.next())?,
            permille: field(words.next())?,
            journal_mib: words.next().map(|word| field(Some(word))).transpose()?,
        },
        "unpin" if words.clone().next() == Some("all") => Order::UnpinAll,
        "pin" => Order::Pin(list(words)?),
        "unpin" => Order::Unpin(list(words)?),
        "resident" => Order::Resident(list(words)?),
        "want" => Order::Want(list(words)?),
        "unwant" => Order::Unwant,
        "wakes" => Order::Wakes,
        "volume" => Order::Volume(volume_order(words)?),
        _ => return Err(Error::Malformed),
    })
}

impl<'a> Request<'a> {
    /// Parses one line.
    pub fn parse(text: &'a str) -> Result<Self, Error> {
        let mut words = text.split_ascii_whitespace();
        let verb = match words.next().ok_or(Error::Malformed)? {
            "list" => return Ok(Self::List),
            PREFIX => return Ok(Self::Compr(words)),
            verb => verb,
        };
        let name = Name::new(words.next().ok_or(Error::Malformed)?)?;
        if verb != "assemble" {
            return Ok(Self::Running(name, order(verb, &mut words)?));
        }
        let consent = field(words.next())?;
        if words.clone().count() > MAX_DISKS {
            return Err(Error::DiskCount);
        }
        Ok(Self::Assemble {
            name,
            consent,
            devices: list(&words)?,
        })
    }
}

/// Formats a gear as [`parse_gear`] takes it.
struct Gear(usize);

impl Display for Gear {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            TOP => f.write_str("top"),
            disks => write!(f, "{disks}"),
        }
    }
}

fn write_order(name: &str, order: &Order<'_>, f: &mut Formatter<'_>) -> fmt::Result {
    match order {
        Order::Status => write!(f, "status {name}"),
        Order::Stop => write!(f, "stop {name}"),
        Order::Sync => write!(f, "sync {name}"),
        Order::Fill => write!(f, "fill {name}"),
        Order::Scrub => write!(f, "scrub {name}"),
        Order::Release => write!(f, "release {name}"),
        Order::Rotate => write!(f, "rotate {name}"),
        Order::Shift(None) => write!(f, "shift {name} auto"),
        Order::Shift(Some(gear)) => write!(f, "shift {name} {}", Gear(*gear)),
        Order::Set(words) => {
            write!(f, "set {name}")?;
            words.clone().try_for_each(|word| write!(f, " {word}"))
        }
        Order::Fail(slot) => write!(f, "fail {name} {slot}"),
        Order::Replace {
            slot,
            device,
            consent,
        } => {
            write!(
                f,
                "replace {name} {slot} {} {}",
                Word(device),
                Word(consent)
            )
        }
        Order::FollowMd(Report {
            level,
            redundancy,
            max_losses,
        }) => write!(f, "array {name} {level} {redundancy} {max_losses}"),
        Order::Lost { member, from } => write!(f, "lost {name} {member} {from}"),
        Order::Power(slot, method) => write!(f, "power {name} {slot} {}", Word(method)),
        Order::Lease { hint, in_s, for_s } => {
            write!(f, "lease {name} ")?;
            match hint {
                Hint::Md => return f.write_str("md"),
                Hint::Gear(gear) => write!(f, "gear {}", Gear(*gear)),
                Hint::Up(slot) => write!(f, "up {slot}"),
                Hint::Down(slot) => write!(f, "down {slot}"),
                Hint::Slow(slot) => write!(f, "slow {slot}"),
            }?;
            write!(f, " {in_s} {for_s}")
        }
        Order::Window(index, window) => {
            let (start, minutes, days) = (window.start_minute, window.minutes, window.weekdays);
            let gear = Gear(window.gear.into());
            write!(f, "window {name} {index} {start} {minutes} {gear} {days}")
        }
        Order::Regear {
            gear_mask,
            permille,
            journal_mib,
        } => {
            let mut gears = slots::ones(*gear_mask).map(|bit| bit + 1);
            write!(f, "regear {name} {}", gears.next().unwrap_or(0))?;
            gears.try_for_each(|gear| write!(f, ",{gear}"))?;
            write!(f, " {permille}")?;
            journal_mib.map_or(Ok(()), |mib| write!(f, " {mib}"))
        }
        Order::Pin(ranges) => write!(f, "pin {name}{ranges}"),
        Order::Unpin(ranges) => write!(f, "unpin {name}{ranges}"),
        Order::UnpinAll => write!(f, "unpin {name} all"),
        Order::Resident(ranges) => write!(f, "resident {name}{ranges}"),
        Order::Want(ranges) => write!(f, "want {name}{ranges}"),
        Order::Unwant => write!(f, "unwant {name}"),
        Order::Add(device) => write!(f, "add {name} {}", Word(device)),
        Order::Attach(device) => write!(f, "attach {name} {}", Word(device)),
        Order::Detach(slot) => write!(f, "detach {name} {slot}"),
        Order::Grow => write!(f, "grow {name}"),
        Order::Wakes => write!(f, "wakes {name}"),
        Order::Volume(order) => write!(f, "volume {name} {order}"),
    }
}

impl Display for ArrayId {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", Word(&self.device), self.uuid)
    }
}

impl Display for VolumeOrder {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Create(array) => write!(f, "create {array}"),
            Self::Start { array, forced } => write!(f, "start {array} {}", Word(forced)),
            Self::Stop => f.write_str("stop"),
            Self::Remove { forced } => write!(f, "remove {}", Word(forced)),
        }
    }
}

/// The line that [`Request::parse`] reads.
impl Display for Request<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::List => f.write_str("list"),
            Self::Compr(words) => {
                f.write_str(PREFIX)?;
                words.clone().try_for_each(|word| write!(f, " {word}"))
            }
            Self::Assemble {
                name,
                consent,
                devices,
            } => write!(f, "assemble {} {}{devices}", name.as_str(), Word(consent)),
            Self::Running(name, order) => write_order(name.as_str(), order, f),
        }
    }
}
