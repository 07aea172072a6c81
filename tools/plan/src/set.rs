// SPDX-License-Identifier: GPL-2.0

//! What the module says about a running set.

use crate::{stack::Span, Disks};
use anyhow::{ensure, Context, Result};
use paraid_control::Control;
use std::collections::HashMap;

/// As many of the longest spans as fit in one request.
const SPANS_PER_REQUEST: usize = 96;

type Fields = HashMap<String, String>;

pub struct Set {
    pub name: String,
    control: Control,
}

impl Set {
    pub fn open(name: &str) -> Result<Self> {
        ensure!(
            !name.is_empty() && !name.contains(char::is_whitespace),
            "{name:?} is not the name of a set"
        );
        Ok(Self {
            name: name.into(),
            control: Control::open()?,
        })
    }

    /// The set that has this kernel device as a member.
    pub fn with_member(member: &str) -> Result<Self> {
        for name in paraid_control::running_sets()? {
            let set = Self::open(&name)?;
            let disks = set.status()?.disks;
            if disks.iter().any(|disk| text(disk, "member") == member) {
                return Ok(set);
            }
        }
        anyhow::bail!("no running set has the member {member}")
    }

    /// Sends `VERB NAME WORDS...`.
    pub fn call(&self, verb: &str, words: &[&str]) -> Result<String> {
        self.control.call(&[&[verb, &self.name], words].concat())
    }

    /// Sends a request about spans in as many parts as it takes, and joins the replies.
    pub fn call_on(&self, verb: &str, spans: &[Span]) -> Result<String> {
        let call = |part: &[Span]| {
            let words: Vec<_> = part.iter().map(Span::to_string).collect();
            Ok(self.call(verb, &[&words.join(" ")])?.trim().to_owned())
        };
        spans.chunks(SPANS_PER_REQUEST).map(call).collect()
    }

    /// Those of `spans` that the lowest gear cannot read without a spin-up.
    pub fn cold(&self, spans: &[Span]) -> Result<Vec<Span>> {
        let reply = self.call_on("resident", spans)?;
        ensure!(
            reply.len() == spans.len(),
            "the module's reply is cut short: is it of the same version as pdadm?"
        );
        let answers = spans.iter().zip(reply.bytes());
        Ok(answers
            .filter(|pair| pair.1 != b'1')
            .map(|pair| *pair.0)
            .collect())
    }

    /// Those of `sleepers` that must spin for `spans` to be read.
    pub fn cold_disks(&self, mut spans: Vec<Span>, sleepers: Disks) -> Result<Disks> {
        spans.retain(|span| sleepers.contains(span.slot));
        Ok(self.cold(&spans)?.iter().map(|span| span.slot).collect())
    }

    pub fn status(&self) -> Result<Status> {
        let reply = self.call("status", &[])?;
        let fields = |line: &str| {
            let pairs = line.split(' ').filter_map(|word| word.split_once('='));
            pairs
                .map(|(key, value)| (key.into(), value.into()))
                .collect()
        };
        let lines = |kind| reply.lines().filter(move |line| line.starts_with(kind));
        Ok(Status {
            set: lines("set ").map(fields).next().unwrap_or_default(),
            settings: lines("settings ").map(fields).next().unwrap_or_default(),
            disks: lines("disk ").map(fields).collect(),
        })
    }
}

fn text<'a>(fields: &'a Fields, key: &str) -> &'a str {
    fields.get(key).map_or("", String::as_str)
}

pub struct Status {
    set: Fields,
    settings: Fields,
    disks: Vec<Fields>,
}

impl Status {
    pub fn text(&self, key: &str) -> &str {
        text(&self.set, key)
    }

    /// A number of the set, or one of its settings.
    pub fn number(&self, key: &str) -> Result<u64> {
        let value = self.set.get(key).or(self.settings.get(key));
        let number = value.and_then(|value| value.parse().ok());
        number
            .with_context(|| format!("the module reports no {key}: load the one built with pdadm"))
    }

    /// The disks whose `key` is `value`.
    pub fn disks(&self, key: &str, value: &str) -> Disks {
        let slots = 0..self.disks.len().min(Disks::MAX);
        slots
            .filter(|&slot| text(&self.disks[slot], key) == value)
            .collect()
    }

    pub fn active(&self) -> Disks {
        self.disks("power", "active")
    }

    /// The disks that sleep in the lowest gear.
    pub fn sleepers(&self) -> Disks {
        self.disks("role", "sleeper")
    }

    pub fn disk_path(&self, slot: usize) -> Option<String> {
        paraid_control::device_path(text(self.disks.get(slot)?, "dev"))
    }
}
