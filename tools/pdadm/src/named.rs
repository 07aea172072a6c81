// SPDX-License-Identifier: GPL-2.0

//! The argument that names a set.

use paraid_engine::superblock::Name;

#[derive(clap::Args)]
pub struct Named {
    /// The set
    #[arg(value_parser = Name::new)]
    name: Name,
}

impl Named {
    pub fn name(&self) -> &str {
        self.name.as_str()
    }
}
