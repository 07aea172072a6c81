// SPDX-License-Identifier: GPL-2.0

//! Installs the packages on a Debian server, and takes it through the boots of tests/boot/steps.sh.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use crate::host::{self, Scratch};
use crate::options::VmOptions;
use crate::root::{self, BuildRoot};
use crate::{deb, guest, kernel_log, kvm, qemu, supervisor, Result};

const BOOT_LIMIT: Duration = Duration::from_secs(1500);
/// Where a superblock says that its set was stopped cleanly.
const CLEAN_BYTE: usize = 75;

struct Step {
    name: &'static str,
    /// The disks that are plugged in, in the order of their addresses.
    disks: &'static [usize],
    newest_kernel: bool,
    /// A disk that is awake in every gear, and whether the set is then marked clean on it.
    ends_cleanly: Option<(usize, bool)>,
}

const ORDINARY: Step = Step {
    name: "",
    disks: &[0, 1, 2, 3, 4, 5, 6],
    newest_kernel: true,
    ends_cleanly: Some((1, true)),
};

const WALK_THROUGH: Step = Step {
    disks: &[7, 8, 9, 10, 11, 12],
    ends_cleanly: Some((10, false)),
    ..ORDINARY
};

const WITH_SUCCESSOR: Step = Step {
    disks: &[7, 9, 10, 11, 12, 13],
    ..WALK_THROUGH
};

const STEPS: [Step; 10] = [
    Step {
        name: "create",
        ..ORDINARY
    },
    Step {
        name: "reordered",
        disks: &[6, 4, 2, 0, 5, 3, 1],
        ends_cleanly: Some((1, false)),
        ..ORDINARY
    },
    Step {
        name: "recovered",
        ..ORDINARY
    },
    Step {
        name: "other_kernel",
        newest_kernel: false,
        ..ORDINARY
    },
    Step {
        name: "degraded",
        disks: &[1, 2, 3, 4, 5, 6],
        ..ORDINARY
    },
    Step {
        name: "adopted",
        ends_cleanly: Some((10, true)),
        ..WALK_THROUGH
    },
    Step {
        name: "rebooted",
        ..WALK_THROUGH
    },
    Step {
        name: "lost_a_disk",
        ..WITH_SUCCESSOR
    },
    Step {
        name: "reset",
        ..WITH_SUCCESSOR
    },
    Step {
        name: "released",
        newest_kernel: false,
        ends_cleanly: None,
        ..WITH_SUCCESSOR
    },
];

struct Server {
    root: PathBuf,
    kvm: bool,
    /// Holds the system's disk, the data disks and the serial ports' files.
    job: Scratch,
    options: VmOptions,
    images: Vec<PathBuf>,
}

pub fn test() -> Result<()> {
    let build_root = BuildRoot::ensure()?;
    let folder = build_root.cache().join("server");
    host::create_folder(&folder)?;
    let _lock = host::lock(&folder)?;
    let root = make_root(&folder)?;
    run_script(&root, "install", &deb::build()?)?;

    let job = Scratch::new()?;
    let options = VmOptions::parse(&["--bus", "scsi", "--disks", "14", "--size", "96M"])?;
    let server = Server {
        root,
        kvm: kvm::works(&build_root)?,
        images: guest::make_images(&options, job.path())?,
        options,
        job,
    };
    server.make_system_disk()?;
    for step in &STEPS {
        server
            .boot(step)
            .map_err(|error| format!("{}: {error}", step.name))?;
    }
    Ok(())
}

fn make_root(folder: &Path) -> Result<PathBuf> {
    let (root, stamp) = (folder.join("root"), folder.join("stamp"));
    let list = host::read_text(&host::checkout().join("tests/boot/packages"))?;
    if !fs::read_to_string(&stamp).is_ok_and(|stamp| stamp == list) {
        eprintln!("xtask: set-up: a Debian server, in {}", folder.display());
        root::bootstrap(&root, &root::list_words(&list))?;
        run_script(&root, "kernels", &host::target_folder("deb")?)?;
        fs::write(stamp, list)?;
    }
    Ok(root)
}

fn run_script(root: &Path, name: &str, output: &Path) -> Result<()> {
    let mut command = root::enter(root, (0, 0), output);
    host::run(name, command.arg("sh").arg(format!("tests/boot/{name}.sh")))
}

impl Server {
    fn system_disk(&self) -> PathBuf {
        self.job.path().join("system.img")
    }

    fn make_system_disk(&self) -> Result<()> {
        File::create(self.system_disk())?.set_len(8 << 30)?;
        let mut mkfs = host::as_root("/usr/sbin/mkfs.ext4");
        mkfs.args(["-q", "-L", "server", "-E", "lazy_itable_init=0", "-d"]);
        host::run("mkfs.ext4", mkfs.arg(&self.root).arg(self.system_disk()))
    }

    /// The installed kernels, oldest first.
    fn releases(&self) -> Result<Vec<String>> {
        let mut releases = Vec::new();
        for entry in fs::read_dir(self.root.join("usr/lib/modules"))? {
            releases.push(entry?.file_name().to_string_lossy().into_owned());
        }
        releases.sort_by_key(|release| {
            let numbers = release.split(|letter: char| !letter.is_ascii_digit());
            numbers.flat_map(str::parse).collect::<Vec<u32>>()
        });
        Ok(releases)
    }

    fn boot(&self, step: &Step) -> Result<()> {
        let job = self.job.path();
        let releases = self.releases()?;
        let release = if step.newest_kernel {
            releases.last()
        } else {
            releases.first()
        };
        let release = release.ok_or("the server has no kernel")?;

        let mut qemu = qemu::machine(self.kvm, self.options.memory_mib);
        qemu.arg("-kernel")
            .arg(self.root.join(format!("boot/vmlinuz-{release}")));
        qemu.arg("-initrd")
            .arg(self.root.join(format!("boot/initrd.img-{release}")));
        qemu.arg("-append").arg(format!(
            "{} root=LABEL=server rw paraid_step={} systemd.default_timeout_start_sec=600",
            qemu::PARAMETERS,
            step.name
        ));
        qemu.arg("-drive").arg(format!(
            "if=virtio,format=raw,cache=unsafe,file={}",
            qemu::escape(&self.system_disk())
        ));
        for name in [qemu::KERNEL_LOG, qemu::OUTPUT] {
            File::create(job.join(name))?;
            qemu::add_serial_file(&mut qemu, job, name);
        }
        let plugged: Vec<_> = step
            .disks
            .iter()
            .map(|&disk| self.images[disk].clone())
            .collect();
        qemu::add_disks(qemu.stdin(Stdio::null()), &self.options, &plugged);

        let printed = job.join(qemu::OUTPUT);
        let is_late = |elapsed| elapsed > BOOT_LIMIT;
        let finished = supervisor::supervise(&mut qemu, is_late, &printed, &mut io::stdout())?;
        let log = host::read_text(&job.join(qemu::KERNEL_LOG))?;
        let kept = format!("boot-{}.kernel.log", step.name);
        fs::write(host::target_folder("logs")?.join(&kept), &log)?;
        if let Some(report) = kernel_log::trouble(&log) {
            return Err(report.into());
        }
        if !finished || !host::read_text(&printed)?.contains("== passed") {
            return Err(format!("the step did not pass: see target/logs/{kept}").into());
        }
        self.check_ending(step)
    }

    fn check_ending(&self, step: &Step) -> Result<()> {
        let Some((disk, ends_cleanly)) = step.ends_cleanly else {
            return Ok(());
        };
        let mut superblock = [0; CLEAN_BYTE + 1];
        File::open(&self.images[disk])?.read_exact(&mut superblock)?;
        match (superblock[CLEAN_BYTE] != 0, ends_cleanly) {
            (false, true) => Err("the shutdown did not stop the set".into()),
            (true, false) => Err("the set is marked clean after a reset".into()),
            _ => Ok(()),
        }
    }
}
