// SPDX-License-Identifier: GPL-2.0

//! The text of a control request, parsed at the edge.

use super::hint::{Hint, Window};
use super::layout::MAX_DISKS;
use super::ledger::Method;
use super::md::Report;
use super::slots::bit;
use super::superblock::Name;
use super::Error;
use core::str::{FromStr, SplitAsciiWhitespace};

/// Stands for `top` until the set is known.
pub const TOP: usize = u8::MAX as usize;

/// The rest of a request.
pub type Words<'a> = SplitAsciiWhitespace<'a>;
/// A major and a minor number.
pub type Device = (u32, u32);

/// A range of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct MemberRange {
    pub member: usize,
    pub offset: u64,
    pub len: u64,
}

/// What an assembly may do without.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consent {
    /// Only the disks that are known to have failed.
    Strict,
    /// As many disks as md could.
    Degraded,
    /// Anything, the journal included.
    Force,
}

impl Consent {
    /// Its word in a request.
    pub fn word(self) -> &'static str {
        match self {
            Self::Strict => "strict",
            Self::Degraded => "degraded",
            Self::Force => "force",
        }
    }
}

/// A request to the module.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Request<'a> {
    List,
    Compr(Words<'a>),
    /// Each word of `devices` passes [`device`].
    Assemble {
        name: Name,
        consent: Consent,
        devices: Words<'a>,
    },
    Running(Name, Order<'a>),
}

/// A request to a running set. Each word of a list of ranges passes [`range`].
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Order<'a> {
    Status,
    Stop,
    Shift(Option<usize>),
    Set(Words<'a>),
    Sync,
    Scrub,
    Fail(usize),
    Replace {
        slot: usize,
        device: Device,
        forced: bool,
    },
    FollowMd(Report),
    /// Asks for a member's lost ranges, from the first that starts at or after an offset.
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
    },
    Rotate,
    Pin(Words<'a>),
    Unpin(Words<'a>),
    UnpinAll,
    Resident(Words<'a>),
}

fn number<T: FromStr>(word: Option<&str>) -> Result<T, Error> {
    word.and_then(|word| word.parse().ok())
        .ok_or(Error::Malformed)
}

fn gear(word: Option<&str>) -> Result<u8, Error> {
    match word.ok_or(Error::Malformed)? {
        "top" => Ok(TOP as u8),
        word => word
            .parse()
            .ok()
            .filter(|&gear| usize::from(gear) <= MAX_DISKS)
            .ok_or(Error::NoSuchGear),
    }
}

/// Parses `MAJOR:MINOR`.
pub fn device(word: &str) -> Result<Device, Error> {
    let mut parts = word.splitn(2, ':');
    Ok((number(parts.next())?, number(parts.next())?))
}

/// Parses `SLOT:OFFSET:LENGTH`.
pub fn range(word: &str) -> Result<MemberRange, Error> {
    let mut parts = word.splitn(3, ':');
    Ok(MemberRange {
        member: number(parts.next())?,
        offset: number(parts.next())?,
        len: number(parts.next())?,
    })
}

/// Takes the rest of the words, if each one parses.
fn list<'a, T>(
    words: &mut Words<'a>,
    parse: fn(&str) -> Result<T, Error>,
) -> Result<Words<'a>, Error> {
    let list = words.clone();
    words.try_for_each(|word| parse(word).map(drop))?;
    Ok(list)
}

/// Gear 0 follows from the set's replica devices, so naming it changes nothing.
fn gear_mask(word: Option<&str>) -> Result<u64, Error> {
    let mut gears = word.ok_or(Error::Malformed)?.split(',');
    gears.try_fold(0, |mask, word| match number::<usize>(Some(word))? {
        0 if mask == 0 => Ok(mask),
        gear @ 1..=MAX_DISKS if bit(gear - 1) > mask => Ok(mask | bit(gear - 1)),
        ..=MAX_DISKS => Err(Error::GearOrder),
        _ => Err(Error::TopGear),
    })
}

fn lease(words: &mut Words<'_>) -> Result<Order<'static>, Error> {
    let hint = match words.next().ok_or(Error::Malformed)? {
        "md" => Hint::Md,
        "gear" => Hint::Gear(gear(words.next())?.into()),
        "up" => Hint::Up(number(words.next())?),
        "down" => Hint::Down(number(words.next())?),
        "slow" => Hint::Slow(number(words.next())?),
        _ => return Err(Error::Malformed),
    };
    let (in_s, for_s) = match hint {
        Hint::Md => (0, u32::MAX),
        _ => (number(words.next())?, number(words.next())?),
    };
    Ok(Order::Lease { hint, in_s, for_s })
}

fn order<'a>(verb: &str, words: &mut Words<'a>) -> Result<Order<'a>, Error> {
    Ok(match verb {
        "status" => Order::Status,
        "stop" => Order::Stop,
        "sync" => Order::Sync,
        "scrub" => Order::Scrub,
        "release" => Order::Release,
        "rotate" => Order::Rotate,
        "shift" => Order::Shift(match words.next() {
            Some("auto") => None,
            word => Some(gear(word)?.into()),
        }),
        "set" => Order::Set(list(words, |_| Ok(()))?),
        "fail" => Order::Fail(number(words.next())?),
        "replace" => Order::Replace {
            slot: number(words.next())?,
            device: device(words.next().unwrap_or(""))?,
            forced: words.next() == Some(Consent::Force.word()),
        },
        "array" => Order::FollowMd(Report {
            level: number(words.next())?,
            redundancy: number(words.next())?,
            max_losses: number(words.next())?,
        }),
        "lost" => Order::Lost {
            member: number(words.next())?,
            from: number(words.next())?,
        },
        "power" => {
            let (slot, word) = (number(words.next())?, words.next());
            let named = Method::NAMED.iter().find(|named| Some(named.1) == word);
            Order::Power(slot, named.ok_or(Error::Malformed)?.0)
        }
        "lease" => lease(words)?,
        "window" => Order::Window(
            number(words.next())?,
            Window {
                start_minute: number(words.next())?,
                minutes: number(words.next())?,
                gear: gear(words.next())?,
                weekdays: number(words.next())?,
            },
        ),
        "regear" => Order::Regear {
            gear_mask: gear_mask(words.next())?,
            permille: number(words.next())?,
        },
        "unpin" if words.clone().next() == Some("all") => {
            words.next();
            Order::UnpinAll
        }
        "pin" => Order::Pin(list(words, range)?),
        "unpin" => Order::Unpin(list(words, range)?),
        "resident" => Order::Resident(list(words, range)?),
        _ => return Err(Error::Malformed),
    })
}

impl<'a> Request<'a> {
    /// Parses one line.
    pub fn parse(text: &'a str) -> Result<Self, Error> {
        let mut words = text.split_ascii_whitespace();
        let verb = match words.next().ok_or(Error::Malformed)? {
            "list" => return Ok(Self::List),
            "compr" => return Ok(Self::Compr(words)),
            verb => verb,
        };
        let name = Name::new(words.next().ok_or(Error::Malformed)?)?;
        if verb != "assemble" {
            return Ok(Self::Running(name, order(verb, &mut words)?));
        }
        let word = words.next();
        let consent = [Consent::Strict, Consent::Degraded, Consent::Force]
            .into_iter()
            .find(|consent| Some(consent.word()) == word)
            .ok_or(Error::Malformed)?;
        if words.clone().count() > MAX_DISKS {
            return Err(Error::DiskCount);
        }
        Ok(Self::Assemble {
            name,
            consent,
            devices: list(&mut words, device)?,
        })
    }
}
