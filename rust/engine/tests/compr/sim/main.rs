// SPDX-License-Identifier: GPL-2.0

//! Runs the engine on a simulated disk.

mod crashes;
mod damage;
mod machine;
mod oracle;
mod rig;
mod traffic;

use crc32c::crc32c as checksum;
