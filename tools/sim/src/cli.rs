// SPDX-License-Identifier: GPL-2.0

//! The command line of `pdadm sim`.

use crate::adviser::{gear_list, Goal, Ranking};
use crate::trace::{Declared, Format, TimeUnit, Trace};
use crate::units::duration;
use crate::{plot, raid::Raid, report::Comparison, sea, setup::Setup, study};
use anyhow::{anyhow, ensure, Context, Result};
use clap::{Args, FromArgMatches};
use indicatif::HumanBytes;
use paraid::units::{duration_in, replica_size, set_settings, size};
use paraid::{md::Level, power::Profile};
use paraid_engine::{slots::Slots, Error};
use std::time::Duration;
use std::{fs, io::Write, iter::successors, ops::Range, path::PathBuf, process::ExitCode};

/// What `--park` sets `park_after_s` to.
const PARK_AFTER_S: u32 = 600;

#[derive(clap::Subcommand)]
#[command(defer = true)]
pub enum Command {
    /// Replay a trace, and compare modelled energy and response times
    #[command(after_help = "Examples:
  pdadm sim day.csv.gz --disks 8 --level 5 --gears 2,4,8 --svg day.svg
  blkparse -i md0 | pdadm sim - --disks 5 --rank
  pdadm sim day.csv.gz --replica-size 10% --park --json
  pdadm sim day.csv.gz --gears 0,8 --replica-devices 2 --volume")]
    Sim(Box<Arguments>),
}

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Arguments {
    #[command(subcommand)]
    study: Option<Study>,
    #[command(flatten)]
    replay: Options,
}

#[derive(clap::Subcommand)]
enum Study {
    /// Compare SEA0, SEA5, Greedy, SP and HP on two-speed disks and a Zipf file workload
    Sea {
        #[command(flatten)]
        experiment: sea::Experiment,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Compare reactive, hinted and restructured power management on out-of-core kernels
    Hints {
        #[command(flatten)]
        study: study::Args,
        /// es3, 36z15 or a file
        #[arg(long, default_value = "36z15")]
        profile: PathBuf,
    },
}

#[derive(clap::Args)]
struct Options {
    /// MSR, SPC, Alibaba or Tencent CSV, blkparse text or a fio iolog, plain or gzipped; - for standard input
    #[arg(required = true)]
    trace: Option<PathBuf>,
    /// The trace's format [default: the one that fits its first lines]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// What the trace's stamps count [default: the format's own unit]
    #[arg(long, value_name = "UNIT")]
    time_unit: Option<TimeUnit>,
    /// How many disks [default: the top gear, or 8]
    #[arg(long)]
    disks: Option<usize>,
    /// md's chunk size
    #[arg(long, default_value = "512K", value_parser = size, value_name = "SIZE")]
    chunk: u64,
    /// md's level
    #[arg(long, default_value = "5")]
    level: Level,
    /// How many disks spin in each gear [default: doubling from the lowest that is safe]
    #[arg(long, value_delimiter = ',')]
    gears: Vec<usize>,
    /// es3, 36z15, ssd or a file
    #[arg(long, default_value = "es3")]
    profile: PathBuf,
    /// The size of each disk [default: the smallest that holds the trace]
    #[arg(long, value_parser = size, value_name = "SIZE")]
    disk_size: Option<u64>,
    /// Let every disk sleep when the array is idle, as park_after_s=600 does
    #[arg(long)]
    park: bool,
    /// A setting, as for pdadm set
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The idle timer's time-out
    #[arg(long, default_value_t = 600, value_name = "TIME", value_parser = parse_timeout)]
    idle_timeout: u32,
    /// Give up only this share of the raw space, such as 10%, or `full`
    #[arg(long, value_parser = replica_size, value_name = "SHARE")]
    replica_size: Option<u16>,
    /// Put replicas and journals on this many SSDs
    #[arg(long, default_value_t = 0, value_name = "COUNT")]
    replica_devices: usize,
    /// The profile of those devices
    #[arg(long, default_value = "ssd", value_name = "PROFILE")]
    replica_profile: PathBuf,
    /// Send requests through the set's volume, so that no write needs a read
    #[arg(long)]
    volume: bool,
    /// Keep a range of the array in the hot zone
    #[arg(long, value_parser = parse_range, value_name = "OFFSET:LENGTH")]
    pin: Vec<Range<u64>>,
    /// Keep all that this trace touches in the hot zone
    #[arg(long, value_name = "TRACE")]
    pin_trace: Option<PathBuf>,
    /// Draw load, gear and watts over time
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Try several choices of gears, and list the best first
    #[arg(long, num_args = 0..=1, default_missing_value = "energy", value_name = "BY", conflicts_with = "svg")]
    rank: Option<Goal>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_timeout(text: &str) -> Result<u32> {
    let whole = duration_in(text, Duration::from_secs(1)).and_then(|it| it.try_into().ok());
    let timeout_s = whole.filter(|&timeout_s| timeout_s > 0);
    timeout_s.context("give whole seconds above 0, such as 600 or 10m")
}

fn parse_range(text: &str) -> Result<Range<u64>> {
    let (offset, len) = text
        .split_once(':')
        .context("write OFFSET:LENGTH, as in 1G:64M")?;
    let offset = size(offset)?;
    Ok(offset..offset.saturating_add(size(len)?))
}

/// Says how a trace was read, so that a misreading shows.
fn reading(trace: &Trace) -> String {
    format!(
        "Read as {}, with times in {}: {} read and {} written, on {}",
        trace.format,
        trace.time_unit,
        HumanBytes(trace.read_bytes),
        HumanBytes(trace.written_bytes),
        match trace.volumes() {
            1 => "one volume.".into(),
            volumes => format!("{volumes} volumes."),
        }
    )
}

impl Options {
    fn declared(&self) -> Declared {
        Declared {
            format: self.format,
            time_unit: self.time_unit,
        }
    }

    fn setup(&self) -> Result<Setup> {
        let disks = self.disks.or(self.gears.iter().copied().max()).unwrap_or(8);
        let raid = Raid::new(self.level, disks, self.chunk)?;
        let gears = match self.gears.as_slice() {
            [] if self.replica_devices > 0 => vec![disks],
            [] => successors(Some(raid.tolerance() + 1), |gear| Some(gear * 2))
                .take_while(|&gear| gear < disks)
                .chain([disks])
                .collect(),
            [0, given @ ..] if self.replica_devices > 0 => given.to_vec(),
            given => given.to_vec(),
        };
        ensure!(self.replica_size != Some(0) || self.replica_devices == 0, "replica devices hold a hot zone, not full replicas: give --replica-size a share, such as 10%");
        let mut setup = Setup {
            profile: Profile::load(&self.profile)?,
            idle_timeout_s: self.idle_timeout,
            disk_bytes: self.disk_size,
            replica_permille: self.replica_size.filter(|&permille| permille > 0),
            replica_devices: self.replica_devices,
            replica_profile: Profile::load(&self.replica_profile)?,
            volume: self.volume,
            pins: self.pin.clone(),
            ..Setup::new(raid, &gears)
        };
        let park = self.park.then(|| format!("park_after_s={PARK_AFTER_S}"));
        let given = set_settings(&self.set).context("--set")?;
        let assignments = park
            .as_deref()
            .into_iter()
            .chain(given.split_ascii_whitespace());
        setup.settings = setup
            .settings
            .updated(assignments)
            .map_err(|cause| anyhow!("--set: {cause}"))?;
        // Refuse bad gears before reading a long trace.
        let has_slot = setup.geometry(0)?.volume() != Slots::NONE;
        ensure!(has_slot || !setup.volume, Error::NoRoomForVolume);
        if let Some(path) = &self.pin_trace {
            let trace = Trace::open_as(path, self.declared())?;
            log::info!("Pins from {path:?}. {}", reading(&trace));
            setup.pins.extend(trace.touched()?);
        }
        ensure!(
            setup.pins.is_empty() || setup.replica_permille.is_some() || setup.replica_devices > 0,
            "full replicas hold everything already: give --replica-size, or pin nothing"
        );
        Ok(setup)
    }

    fn report(&self) -> Result<String> {
        let path = self.trace.as_ref().context("name a trace")?;
        let setup = self.setup()?;
        if let Some(svg) = &self.svg {
            let is_trace = fs::canonicalize(svg)
                .is_ok_and(|svg| fs::canonicalize(path).is_ok_and(|trace| trace == svg));
            ensure!(
                !is_trace,
                "--svg would overwrite the trace: name another file"
            );
        }
        let trace = Trace::open_as(path, self.declared())?;
        for warning in &trace.warnings {
            log::warn!("{warning}.");
        }
        let array = format!("{} on {} disks", setup.raid.level, setup.raid.disks);
        let heading = format!(
            "{}\n{} requests in {}, {array}",
            reading(&trace),
            trace.requests,
            duration(trace.duration_ns)
        );
        if let Some(goal) = self.rank {
            let ranking = Ranking::run(&trace, &setup, goal)?;
            if self.json {
                log::info!("{}", reading(&trace));
            }
            return Ok(choose(
                self.json,
                ranking.json(),
                format!("{heading}\n\n{}", ranking.text()),
            ));
        }
        let gears = gear_list(&setup.gears);
        if setup.replica_devices > 0 && !setup.volume && trace.writes > 0 {
            log::info!(
                "Without --volume, md's reads for small writes wake the disks: try it with that."
            );
        }
        let comparison = Comparison::run(&trace, &setup)?;
        if let Some(svg) = &self.svg {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let drawing = plot::draw(&format!("{name}: {array}, gears {gears}"), &comparison)?;
            fs::write(svg, drawing).with_context(|| format!("cannot write {svg:?}"))?;
        }
        Ok(choose(
            self.json,
            comparison.json(&trace),
            format!("{heading}, gears {gears}\n\n{}", comparison.text()),
        ))
    }
}

fn choose(is_json: bool, json: serde_json::Value, text: String) -> String {
    if is_json {
        format!("{json:#}\n")
    } else {
        text
    }
}

impl Arguments {
    fn run(&self, out: &mut impl Write) -> Result<()> {
        let report = match &self.study {
            None => self.replay.report()?,
            Some(Study::Sea { experiment, json }) => {
                let results = experiment.run()?;
                choose(*json, results.json(), results.text())
            }
            Some(Study::Hints { study, profile }) => {
                return study::run(study, Profile::load(profile)?)
            }
        };
        Ok(out.write_all(report.as_bytes())?)
    }
}

/// What `pdadm sim` prints for a trace or for `sea`, given these arguments and `--json`.
pub fn simulate<'a>(arguments: impl IntoIterator<Item = &'a str>) -> Result<serde_json::Value> {
    let words = ["sim"].into_iter().chain(arguments).chain(["--json"]);
    let matches = Arguments::augment_args(clap::Command::new("sim")).try_get_matches_from(words)?;
    let mut json = Vec::new();
    Arguments::from_arg_matches(&matches)?.run(&mut json)?;
    Ok(serde_json::from_slice(&json)?)
}

pub fn run(Command::Sim(arguments): Command) -> Result<ExitCode> {
    arguments.run(&mut std::io::stdout())?;
    Ok(ExitCode::SUCCESS)
}
