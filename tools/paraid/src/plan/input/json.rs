// SPDX-License-Identifier: GPL-2.0

//! Tasks described in JSON.

use super::{job::Job, mapper::Mapper, source};
use crate::disks::{Disks, Placement, Striping};
use crate::plan::planner::{Task, MAX_TASKS};
use crate::{md::layout::Access, power::Model, stack::FileMap};
use anyhow::{ensure, Context, Result};
use serde::{de::IgnoredAny, Deserialize};
use std::{collections::HashMap, path::Path};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with \"tasks\"")]
struct Document<T = Described> {
    #[serde(default)]
    layouts: HashMap<String, Striping>,
    tasks: Vec<T>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a task, as an object")]
struct Described {
    name: String,
    #[serde(default)]
    ranges: Vec<Bytes>,
    #[serde(default)]
    disks: Vec<usize>,
    seconds: Option<f64>,
    worker: Option<usize>,
    #[serde(default)]
    after: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a range, as an object")]
struct Bytes {
    file: String,
    #[serde(default)]
    offset: u64,
    length: Option<u64>,
    #[serde(default)]
    write: bool,
}

struct Resolver<'a> {
    document: &'a Document,
    numbers: HashMap<&'a str, usize>,
    /// The real files seen so far, with their sizes.
    files: HashMap<&'a str, (FileMap, u64)>,
    mapper: &'a mut Mapper,
    model: &'a Model,
}

impl<'a> Resolver<'a> {
    /// The disks of a range, and its length.
    fn range(&mut self, range: &'a Bytes) -> Result<(Disks, u64)> {
        let (name, start) = (range.file.as_str(), range.offset);
        let bytes = |length| {
            let end = start.checked_add(length);
            anyhow::Ok(start..end.context("its offset and length overflow")?)
        };
        if let Some(striping) = self.document.layouts.get(name) {
            let length = range.length.context("a range of a layout needs a length")?;
            return Ok((striping.disks(bytes(length)?), length));
        }
        if !self.files.contains_key(name) {
            let facts = Path::new(name).metadata().ok().filter(|it| it.is_file());
            let facts = facts.with_context(|| {
                format!("{name:?} is neither one of the layouts nor a regular file")
            })?;
            let map = self.mapper.map(Path::new(name), &facts)?;
            self.files.insert(name, (map, facts.len()));
        }
        let (map, size) = &self.files[name];
        let length = range.length.unwrap_or(size.saturating_sub(start));
        let access = if range.write {
            Access::Write
        } else {
            Access::Read
        };
        Ok((self.mapper.wakes(map, bytes(length)?, access)?, length))
    }

    fn task(&mut self, number: usize, task: &'a Described) -> Result<Task> {
        ensure!(
            self.numbers[task.name.as_str()] == number,
            "a later task has the same name"
        );
        ensure!(
            !task.name.is_empty() && !task.name.starts_with('-') && !task.name.contains('\0'),
            "a name becomes an argument, so it cannot be empty, start with `-` or hold a NUL"
        );
        ensure!(
            task.disks.iter().all(|&slot| slot < Disks::MAX),
            "its disks must be below {}",
            Disks::MAX
        );
        let (mut disks, mut estimate_s) = (task.disks.iter().copied().collect::<Disks>(), 0.0);
        for (at, range) in task.ranges.iter().enumerate() {
            let (more, length) = self.range(range).with_context(|| format!("ranges[{at}]"))?;
            disks = disks | more;
            estimate_s += self.model.service_s(length);
        }
        let number = |name: &String| {
            let number = self.numbers.get(name.as_str()).copied();
            number.with_context(|| format!("it comes after {name:?}, but no task has that name"))
        };
        Ok(Task {
            disks,
            seconds: task.seconds.unwrap_or(estimate_s),
            worker: task.worker,
            after: task.after.iter().map(number).collect::<Result<_>>()?,
        })
    }
}

pub fn from_json(path: &Path, mapper: &mut Mapper, model: &Model) -> Result<Job> {
    let bytes = source::read(path).with_context(|| format!("cannot read {path:?}"))?;
    parse(&bytes, mapper, model).with_context(|| format!("{path:?}"))
}

fn parse(bytes: &[u8], mapper: &mut Mapper, model: &Model) -> Result<Job> {
    let text = std::str::from_utf8(bytes).map_err(|error| {
        let lines = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n');
        anyhow::anyhow!(
            "line {} is not UTF-8: save the file as UTF-8",
            lines.count()
        )
    })?;
    ensure!(
        !text.contains('\0'),
        "it is binary or UTF-16: save it as UTF-8"
    );
    // Counting takes no memory, where keeping too many tasks could take all of it.
    let outline: Document<IgnoredAny> = serde_json::from_str(text)?;
    ensure!(
        outline.tasks.len() <= MAX_TASKS,
        "over {MAX_TASKS} tasks: split the job"
    );
    let document: Document = serde_json::from_str(text)?;
    let names = document.tasks.iter().map(|task| task.name.as_str());
    let mut resolver = Resolver {
        document: &document,
        numbers: names.clone().zip(0..).collect(),
        files: HashMap::new(),
        mapper,
        model,
    };
    let resolve = |(at, task)| {
        let resolved = resolver.task(at, task);
        resolved.with_context(|| format!("tasks[{at}] ({:?})", task.name))
    };
    let tasks = document.tasks.iter().enumerate().map(resolve);
    Ok(Job {
        tasks: tasks.collect::<Result<_>>()?,
        names: names.map(Into::into).collect(),
    })
}
