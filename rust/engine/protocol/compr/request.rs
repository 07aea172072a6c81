// SPDX-License-Identifier: GPL-2.0

//! The control requests that start with `compr`.

use super::super::super::compr::{superblock::Name, Error};
use super::super::field::{keywords, Device, Field, Word, Words};
use core::fmt;

/// The first word of every request.
pub const PREFIX: &str = "compr";
const MALFORMED: Error =
    Error::Invalid("malformed request: pdadm and the module may differ in version");

/// What an open does about a damaged log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replay {
    /// It fails.
    Strict,
    /// It goes back to the moment before the damage.
    Salvage,
}

keywords!(Replay {
    Strict = "strict",
    Salvage = "salvage",
});

/// A request to the module.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Request<'a> {
    List,
    Open(Name, Device, Replay),
    Running(Name, Order<'a>),
}

/// A request to an open device.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Order<'a> {
    Status,
    /// Each word is `KEY=VALUE`.
    Set(Words<'a>),
    /// To the disk's present size, and to this logical size or else the default.
    Grow(Option<u64>),
    Close,
}

fn next<T: Field>(words: &mut Words<'_>) -> Result<T, Error> {
    words.next().and_then(T::parse).ok_or(MALFORMED)
}

impl<'a> Request<'a> {
    /// Parses the words after [`PREFIX`].
    pub fn parse(mut words: Words<'a>) -> Result<Self, Error> {
        let verb = words.next().ok_or(MALFORMED)?;
        if verb == "list" {
            return Ok(Self::List);
        }
        let name = Name::new(words.next().ok_or(MALFORMED)?)?;
        Ok(match verb {
            "open" => Self::Open(name, next(&mut words)?, next(&mut words)?),
            "status" => Self::Running(name, Order::Status),
            "set" => Self::Running(name, Order::Set(words)),
            "grow" => {
                let size = words.next().map(|word| u64::parse(word).ok_or(MALFORMED));
                Self::Running(name, Order::Grow(size.transpose()?))
            }
            "close" => Self::Running(name, Order::Close),
            _ => return Err(MALFORMED),
        })
    }
}

impl fmt::Display for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX} ")?;
        match self {
            Self::List => f.write_str("list"),
            Self::Open(name, disk, replay) => {
                write!(f, "open {} {} {}", name.as_str(), Word(disk), Word(replay))
            }
            Self::Running(name, Order::Status) => write!(f, "status {}", name.as_str()),
            Self::Running(name, Order::Close) => write!(f, "close {}", name.as_str()),
            Self::Running(name, Order::Grow(size)) => {
                write!(f, "grow {}", name.as_str())?;
                size.iter().try_for_each(|bytes| write!(f, " {bytes}"))
            }
            Self::Running(name, Order::Set(words)) => {
                write!(f, "set {}", name.as_str())?;
                words.clone().try_for_each(|word| write!(f, " {word}"))
            }
        }
    }
}
