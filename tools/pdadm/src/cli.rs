// SPDX-License-Identifier: GPL-2.0

//! The command line. Its text is also the manual page's.

use crate::sets::{adopt, assemble, create, mkraid, probe, release, volume};
use crate::{compr, named::Named, planning};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use paraid::units;
use paraid_engine::ledger::Method;
use paraid_engine::protocol::field::Field;
use paraid_engine::superblock::Name;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct AnySet {
    /// The set; by default, all that are running
    #[arg(value_parser = Name::new)]
    name: Option<Name>,
}

impl AnySet {
    pub fn name(&self) -> Option<&str> {
        self.name.as_ref().map(Name::as_str)
    }
}

fn power_method() -> impl TypedValueParser<Value = Method> {
    let names = PossibleValuesParser::new(Method::NAMED.map(|(_, name)| name));
    names.try_map(|name| Method::parse(&name).ok_or("no such method"))
}

macro_rules! examples {
    ($($line:literal),+) => { concat!("Examples:", $("\n  ", $line),+) };
}

/// Administers paraid sets: RAID members that let their disks sleep.
#[derive(clap::Parser)]
#[command(name = "pdadm", version, defer = true, after_help = examples!(
    "pdadm create nas --level 5 --gears 2,3,5 /dev/sd[b-f]",
    "mdadm --create /dev/md0 --level 5 --raid-devices 5 /dev/paraid/nas/*",
    "pdadm status"
))]
pub enum Command {
    /// See whether unused disks really stop and start, by which command and how quickly
    #[command(after_help = examples!("pdadm probe /dev/sd[b-f] | tee probe.txt"))]
    Probe(probe::Request),
    /// Turn an md array into a set, in place, and start both
    #[command(after_help = examples!(
        "pdadm adopt nas /dev/md0 --replica-device /dev/sdg --replica-device /dev/sdh --dry-run",
        "pdadm adopt nas /dev/md0 && pdadm set nas park_after_s=10m"
    ))]
    Adopt(adopt::Request),
    /// Give a set's array back to plain md, in place. It needs no module
    #[command(after_help = examples!("umount /srv && pdadm release nas", "pdadm release nas --degraded /dev/sd[b-e]"))]
    Release(release::Request),
    /// Format disks as a new set, and start it
    #[command(after_help = examples!(
        "pdadm create nas --level 5 --gears 2,3,5 --dry-run /dev/sd[b-f]",
        "pdadm create nas --level 5 --gears 2,8 --replica-size 10% /dev/sd[b-i]",
        "pdadm create vault --level 1 --tolerance 2 --gears 3,4 /dev/sd[b-e]"
    ))]
    Create(create::Request),
    /// Make a set and its md array from a raidtab
    #[command(after_help = examples!("pdadm mkraid -c /etc/raidtab --dry-run /dev/md0"))]
    Mkraid(mkraid::Request),
    /// Start a set, from the disks given or else from those found
    #[command(after_help = examples!("pdadm assemble --scan", "pdadm assemble nas --degraded", "pdadm assemble nas --force"))]
    Assemble(assemble::Request),
    /// Take writes above md, so that they wake no disk
    #[command(subcommand, after_help = examples!("umount /srv && pdadm volume create nas && mount /dev/paraid/nas.volume /srv"))]
    Volume(volume::Command),
    /// Wake every disk, drain the journal and remove the members
    #[command(after_help = examples!("mdadm --stop /dev/md0 && pdadm stop nas"))]
    Stop {
        /// The set, whose md array must be stopped. With a volume, that and the array stop too
        #[arg(value_parser = Name::new, required_unless_present = "all")]
        name: Option<Name>,
        /// Stop every set and compr device, and the unmounted md and dm devices on them
        #[arg(long, conflicts_with = "name")]
        all: bool,
    },
    /// Show one set or all of them, without waking a disk
    #[command(after_help = examples!("pdadm status nas --json | jq -r '.disks[].power'"))]
    Status {
        #[command(flatten)]
        set: AnySet,
        /// Print everything, as JSON
        #[arg(long)]
        json: bool,
        /// Exit with 0 if healthy, 1 if degraded, 2 if unusable and 4 if unknown
        #[arg(long)]
        check: bool,
    },
    /// Show what woke the disks, and what would keep them asleep
    #[command(after_help = examples!("pdadm why nas", "pdadm why nas --json | jq -r '.wakes[].file'"))]
    Why {
        #[command(flatten)]
        set: AnySet,
        /// Print everything, as JSON
        #[arg(long)]
        json: bool,
    },
    /// Watch gear, load and power as they change
    Top(AnySet),
    /// Print metrics for Prometheus
    #[command(after_help = examples!("pdadm metrics | sponge /var/lib/prometheus/node-exporter/paraid.prom"))]
    Metrics(AnySet),
    /// Find what will keep disks awake or put data at risk
    Doctor {
        #[command(flatten)]
        set: AnySet,
        /// Check only that the default kernel has the module, and print nothing if so
        #[arg(long, conflicts_with = "name")]
        kernel: bool,
    },
    /// Hold a gear, or with `auto` follow the load
    #[command(after_help = examples!("pdadm shift nas top --wait", "pdadm shift nas auto"))]
    Shift {
        #[command(flatten)]
        set: Named,
        /// A number of spinning disks, `top` or `auto`
        gear: String,
        /// Return only when the gear is reached, or cannot be
        #[arg(long)]
        wait: bool,
    },
    /// Change settings, which are stored on the disks
    #[command(after_help = examples!(
        "pdadm set nas drain_age_s=12h sync_kib_per_s=100M",
        "pdadm status nas --json | jq .settings"
    ))]
    Set {
        #[command(flatten)]
        set: Named,
        /// Durations and rates may have units
        #[arg(required = true, value_name = "KEY=VALUE")]
        settings: Vec<String>,
    },
    /// Drain the journal, refresh every replica, and bring metadata and small files into a hot zone
    Sync(Named),
    /// Compare the replicas and journals with their sources, and repair them
    Scrub(Named),
    /// Give up on a disk, so that it can be replaced
    #[command(after_help = examples!("pdadm fail nas 3"))]
    Fail {
        #[command(flatten)]
        set: Named,
        /// The disk's slot, as status shows it
        slot: usize,
        /// Do it although md has no redundancy left
        #[arg(long)]
        force: bool,
    },
    /// Put another disk in a slot. One that still works is copied while it serves, unnoticed by md
    #[command(after_help = examples!("pdadm replace nas 3 /dev/sdg"))]
    Replace {
        #[command(flatten)]
        set: Named,
        /// The slot, as status shows it
        slot: usize,
        /// A new disk, or the old one if it has come back or its copy is to be given up
        disk: PathBuf,
        /// Overwrite a disk that holds a signature, or take a new one while md needs the old
        #[arg(long)]
        force: bool,
    },
    /// Give a running set one more disk, and print the mdadm command that follows
    #[command(after_help = examples!("pdadm add nas /dev/sdg", "pdadm add nas /dev/sdg --spare"))]
    Add {
        #[command(flatten)]
        set: Named,
        /// At least as large as the others
        disk: PathBuf,
        /// It is to be a spare of md's, and not to make the array wider
        #[arg(long)]
        spare: bool,
        /// Overwrite a disk that holds a signature
        #[arg(long)]
        force: bool,
    },
    /// Take up the room of larger disks, once each has been replaced
    Grow(Named),
    /// Give a running set an SSD for its hot zone and journal
    #[command(after_help = examples!("pdadm attach nas /dev/nvme0n1 /dev/nvme1n1"))]
    Attach {
        #[command(flatten)]
        set: Named,
        /// They are erased
        #[arg(required = true)]
        devices: Vec<PathBuf>,
        /// Overwrite a device that holds a signature
        #[arg(long)]
        force: bool,
    },
    /// Take a replica device out of a running set, whether it works or not
    #[command(after_help = examples!("pdadm detach nas /dev/nvme0n1", "pdadm detach nas 6"))]
    Detach {
        #[command(flatten)]
        set: Named,
        /// The device, or its slot
        device: PathBuf,
    },
    /// Choose the command that stops a disk
    #[command(after_help = examples!("pdadm power nas 4 ata"))]
    Power {
        #[command(flatten)]
        set: Named,
        /// The disk's slot, as status shows it
        slot: usize,
        /// With `none` the disk is only left idle
        #[arg(value_parser = power_method())]
        method: Method,
    },
    /// Change the gears or the replica size of a running set
    #[command(after_help = examples!("pdadm regear nas --gears 3,5", "pdadm regear nas --replica-size 10%"))]
    Regear {
        #[command(flatten)]
        set: Named,
        /// How many disks spin in each gear, ascending
        #[arg(long, value_delimiter = ',', required_unless_present_any = ["replica_size", "journal_size"])]
        gears: Vec<usize>,
        /// The share of the raw space for replicas and journals, such as 10%, or `full`
        #[arg(long, value_name = "SHARE", value_parser = units::replica_size)]
        replica_size: Option<u16>,
        /// The size of each copy of the journal, such as 16G, or `auto`
        #[arg(long, value_name = "SIZE", value_parser = units::journal_mib)]
        journal_size: Option<u32>,
    },
    /// Let other disks stay awake, so that wear evens out
    Rotate(Named),
    /// Show a disk's superblock
    #[command(after_help = examples!("pdadm examine /dev/sdb"))]
    Examine {
        /// A disk, or an image of one
        disk: PathBuf,
        /// Print KEY=VALUE properties, for udev
        #[arg(long)]
        export: bool,
    },
    /// Remove the labels of a set or a compr device, for good, from disks that are not in use
    #[command(after_help = examples!("pdadm stop nas && pdadm wipe /dev/sd[b-f]"))]
    Wipe {
        /// Nothing is written unless every one of them can be wiped
        #[arg(required = true)]
        disks: Vec<PathBuf>,
    },
    /// Hold top gear while md needs it, and start the volume (create and assemble start this)
    Monitor(Named),
    #[command(flatten)]
    Compr(compr::Command),
    #[command(flatten)]
    Sim(paraid_sim::Command),
    #[command(flatten)]
    Plan(planning::Command),
    /// Write the manual pages
    Man {
        /// Where to put them
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Print a shell's completions
    #[command(after_help = examples!("source <(pdadm completions bash)"))]
    Completions { shell: clap_complete::Shell },
}
