// SPDX-License-Identifier: GPL-2.0

//! Runs the engine on a simulated disk.

mod crashes;
mod damage;
mod disk;
mod growth;
mod machine;
mod mishaps;
mod oracle;
mod patches;
mod planned;
mod races;
mod rig;
mod stack;
mod threads;
mod traffic;
mod upgrade;
mod waits;

use crc32c::crc32c as checksum;
