// SPDX-License-Identifier: GPL-2.0

//! `pdadm top`: a live view.

use super::summary::{self, NONE_RUNNING};
use crate::quantity::duration;
use anyhow::Result;
use console::{style, truncate_str, Term};
use nix::poll::{poll, PollFd, PollFlags};
use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGTERM, SIGWINCH};
use nix::sys::termios::{self, LocalFlags, SetArg, Termios};
use paraid::set::{Slot, Status};
use paraid::{sys, table};
use paraid_engine::protocol::field::Word;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;

const REFRESH_MS: u16 = 1000;
const GAUGE_CELLS: u32 = 20;
const CONTROL_C: u8 = 3;
const TAKE_SCREEN: &str = "\x1b[?1049h\x1b[?25l";
const LEAVE_SCREEN: &str = "\x1b[?25h\x1b[?1049l";

/// Holds the terminal's old settings, to give them back however the view ends.
struct Screen(Termios);

impl Screen {
    fn take() -> Result<Self> {
        let old = termios::tcgetattr(io::stdin())?;
        let mut raw = old.clone();
        raw.local_flags -= LocalFlags::ICANON | LocalFlags::ECHO | LocalFlags::ISIG;
        termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &raw)?;
        print!("{TAKE_SCREEN}");
        Ok(Self(old))
    }

    /// Shows the lines from `first` on, and gives the first that made sense.
    fn draw(&self, lines: &[String], first: usize) -> io::Result<usize> {
        let (rows, columns) = Term::stdout().size();
        let room = usize::from(rows).saturating_sub(1);
        let first = first.min(lines.len().saturating_sub(room));
        let keys = if lines.len() > room {
            "q quits; j and k scroll"
        } else {
            "q quits"
        };
        let mut frame = String::from("\x1b[H");
        for line in lines.iter().skip(first).take(room) {
            frame.extend(["\x1b[2K", &truncate_str(line, columns.into(), ""), "\n"]);
        }
        let mut out = io::stdout();
        write!(out, "{frame}\x1b[J{}", style(keys).dim())?;
        out.flush().map(|()| first)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // The terminal may be gone.
        let _ = Term::stdout().write_str(LEAVE_SCREEN);
        let _ = termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &self.0);
    }
}

fn gauge(busy: u32, down: u32, up: u32) -> String {
    let cells = |percent: u32| (percent * GAUGE_CELLS).div_ceil(100);
    let cell = |at| match at {
        _ if at == cells(up) => '|',
        _ if at == cells(down) => ':',
        _ if at <= cells(busy) => '#',
        _ => ' ',
    };
    let bar = style((1..=GAUGE_CELLS).map(cell).collect::<String>());
    format!("[{}]", if busy > up { bar.red() } else { bar })
}

fn lines(set: &Status) -> Vec<String> {
    let settings = &set.settings;
    let (down, up) = (settings.down_percent, settings.up_percent);
    let row = |(slot, disk): (usize, &Slot)| {
        let busy = |window: usize| disk.busy_percent.get(window).copied().unwrap_or(0);
        [
            slot.to_string(),
            summary::disk_name(disk),
            Word(&disk.role).to_string(),
            summary::power(disk),
            gauge(busy(0), down, up),
            format!("{}%", busy(0)),
            format!("{}%", busy(1)),
            format!("{}%", busy(2)),
        ]
    };
    let load = format!("LOAD (: {down}%, | {up}%)");
    let [short, medium, long] = [
        settings.short_window_s,
        settings.medium_window_s,
        settings.long_window_s,
    ]
    .map(|seconds| format!(">{}", duration(seconds.into())));
    let headings = [
        ">SLOT", "DISK", "ROLE", "POWER", &load, &short, &medium, &long,
    ];
    let mut lines = summary::lines(set);
    let rule = format!("up past {up}% busy, down if the lower gear stays under {down}%");
    lines.extend([summary::row("shifts", &rule), String::new()]);
    lines.extend(table::lines(
        headings,
        set.disks.iter().enumerate().map(row),
    ));
    lines
}

/// Opens the control device afresh, so that a view left running does not pin the module.
fn frame(name: Option<&str>) -> Result<Vec<String>> {
    let sets: Vec<_> = Status::fetch_all(name)?.iter().map(lines).collect();
    Ok(if sets.is_empty() {
        vec![NONE_RUNNING.into()]
    } else {
        sets.join(&String::new())
    })
}

pub fn run(name: Option<&str>) -> Result<()> {
    let (mut lines, stdin) = (frame(name)?, io::stdin());
    if !stdin.is_terminal() || !io::stdout().is_terminal() {
        println!("{}", lines.join("\n"));
        return Ok(());
    }
    let signals = sys::process::catch(&[SIGHUP, SIGINT, SIGTERM, SIGWINCH])?;
    let (screen, mut first) = (Screen::take()?, 0);
    loop {
        first = screen.draw(&lines, first)?;
        let mut fds = [stdin.as_fd(), signals.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        poll(&mut fds, REFRESH_MS)?;
        if signals
            .read_signal()?
            .is_some_and(|signal| signal.ssi_signo != SIGWINCH as u32)
        {
            return Ok(());
        }
        if fds[0].any() == Some(true) {
            let mut keys = [0; 16];
            let len = nix::unistd::read(&stdin, &mut keys)?;
            if len == 0 {
                return Ok(());
            }
            for key in &keys[..len] {
                // The arrow keys' sequences end in A and B.
                match *key {
                    b'q' | CONTROL_C => return Ok(()),
                    b'j' | b'B' => first += 1,
                    b'k' | b'A' => first = first.saturating_sub(1),
                    _ => {}
                }
            }
        }
        lines = frame(name)?;
    }
}

#[test]
fn load_is_drawn_against_its_thresholds_in_80_columns() {
    console::set_colors_enabled(false);
    let lines = lines(&super::sample::sample());
    assert!(lines.iter().all(|line| line.len() <= 80), "{lines:#?}");
    let half_busy = "[########## :   |    ]  50%  20%  5%";
    assert!(
        lines.iter().any(|line| line.ends_with(half_busy)),
        "{lines:#?}"
    );
}
