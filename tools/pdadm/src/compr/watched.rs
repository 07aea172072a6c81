// SPDX-License-Identifier: GPL-2.0

//! What `doctor` and `metrics` cover.

use anyhow::Result;
use paraid::{compr, set};
use paraid_engine::protocol::compr::reply::Status;

/// Every set and compr device, or those that have one name.
pub struct Watched {
    pub sets: Vec<set::Status>,
    pub devices: Vec<(String, Status)>,
}

impl Watched {
    pub fn fetch(name: Option<&str>) -> Result<Self> {
        let devices = compr::status::fetch_all(name)?;
        let sets = match name {
            // No set need have the name as well.
            Some(name) if !devices.is_empty() => {
                let mut sets = set::Status::fetch_all(None)?;
                sets.retain(|set| set.name() == name);
                sets
            }
            _ => set::Status::fetch_all(name)?,
        };
        Ok(Self { sets, devices })
    }
}
