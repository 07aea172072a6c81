// SPDX-License-Identifier: GPL-2.0

//! compr's user space: formats, opens and checks devices, and says whether one would save energy.

pub mod advise;
pub mod check;
mod codecs;
pub mod create;
pub mod image;
mod label;
mod running;
pub mod status;

pub use label::identify;
pub(crate) use label::labelled_blocks;
pub(crate) use running::open_found;
pub use running::{close, configure, grow, open};
pub use status::open_devices;
