// SPDX-License-Identifier: GPL-2.0

//! The text that crosses the control device.

mod reply;
mod request;
