// SPDX-License-Identifier: GPL-2.0

//! Prints what the library has to say while a command runs.

use log::{Level, LevelFilter, Log, Metadata, Record};

struct StandardError;

impl Log for StandardError {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= Level::Info
    }

    fn log(&self, record: &Record) {
        let prefix = match record.level() {
            Level::Error => "pdadm: ",
            Level::Warn => "pdadm: warning: ",
            _ => "",
        };
        eprintln!("{prefix}{}", record.args());
    }

    fn flush(&self) {}
}

pub fn install() {
    if log::set_logger(&StandardError).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}
