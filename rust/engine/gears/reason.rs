// SPDX-License-Identifier: GPL-2.0

//! Why a set shifted, or a disk woke.

use core::fmt;

macro_rules! reasons {
    ($($(#[$meta:meta])* $name:ident = $word:literal,)*) => {
        /// A cause, which the administrator sees as one word.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[allow(missing_docs)]
        pub enum Reason {
            $($(#[$meta])* $name,)*
        }

        impl Reason {
            /// The reason that has this word.
            pub fn from_word(word: &str) -> Option<Self> {
                match word {
                    $($word => Some(Self::$name),)*
                    _ => None,
                }
            }

            pub(crate) fn word(self) -> &'static str {
                match self {
                    $(Self::$name => $word,)*
                }
            }
        }
    };
}

reasons! {
    #[default]
    Start = "start",
    /// The policy's choice.
    Load = "load",
    /// The administrator's.
    Held = "held",
    Hint = "hint",
    /// No request has come for long enough to park.
    Idle = "idle",
    /// A request, of md's or of the administrator's, needs the disk.
    Request = "request",
    /// A read has no awake copy.
    Read = "read",
    /// A stream is near the end of what was fetched for it.
    Stream = "stream",
    Pin = "pin",
    /// Something else started the disk.
    Outside = "outside",
    /// A disk was found stopped, or lost its cache.
    Restart = "restart",
    Failure = "failure",
    Memory = "memory",
    Unreadable = "unreadable",
    Unwritable = "unwritable",
    /// A member has lost ranges.
    Lost = "lost",
    Md = "md",
    /// The journal is filling.
    Journal = "journal",
    /// The journal is as old as `drain_age_s`.
    Drain = "drain",
    /// The set has a volume that is not running.
    Volume = "volume",
    Scrub = "scrub",
    Sync = "sync",
    Replace = "replace",
    Regear = "regear",
    /// The set gains or loses a device, or takes up larger ones.
    Grow = "grow",
    Rotate = "rotate",
    Suspend = "suspend",
    Stop = "stop",
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.word())
    }
}
