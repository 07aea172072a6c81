// SPDX-License-Identifier: GPL-2.0

//! Tells a set what is coming.
//!
//! A hint is a lease: it ends with its time, or when its [`Hints`] or the process goes. A wrong one
//! costs time or energy, never data, and the set's cycle budget has the last word.
//!
//! ```no_run
//! use paraid::hint::{Gear, Hint, Hints};
//! use std::time::Duration;
//!
//! let hints = Hints::open("nas")?;
//! let top = Hint::Gear(Gear::Top);
//! hints.give(top, Duration::ZERO, Duration::from_secs(3600))?;
//! hints.wait(top)?;
//! // The burst goes here.
//! # anyhow::Ok(())
//! ```

mod client;
mod lease;

pub use client::{Gear, Hint, Hints, Window};
pub use lease::Lease;
