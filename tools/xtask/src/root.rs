// SPDX-License-Identifier: GPL-2.0

//! The cached Debian root that builds the module and is the guest's file system.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::{host, Result};

/// Each host package, with a file that shows that it is installed.
const HOST_PACKAGES: [(&str, &str); 4] = [
    ("qemu-system-x86", "/usr/bin/qemu-system-x86_64"),
    ("mmdebstrap", "/usr/bin/mmdebstrap"),
    ("util-linux", "/usr/bin/setpriv"),
    (
        "debian-archive-keyring",
        "/usr/share/keyrings/debian-archive-keyring.gpg",
    ),
];

/// Raise this to make every cache rebuild its root, as after adding a package.
const ROOT_VERSION: &str = "1\n";

pub struct BuildRoot {
    cache: PathBuf,
}

impl BuildRoot {
    /// Does whichever stages of the set-up are missing.
    pub fn ensure() -> Result<Self> {
        let root = Self {
            cache: cache_folder()?,
        };
        host::create_folder(&root.cache)?;
        let _lock = host::lock(&root.cache)?;
        install_host_packages()?;

        let stamps = root.cache.join("stamps");
        if stamps.exists() && !root.path().exists() {
            fs::remove_dir_all(&stamps)?;
        }
        root.stage("bootstrap", ROOT_VERSION, || {
            if stamps.exists() {
                fs::remove_dir_all(&stamps)?;
            }
            let mut command = host::as_root("sh");
            command.arg(script("bootstrap.sh")).arg(root.path());
            host::run("making the Debian root", &mut command)
        })?;
        for name in ["install-kernel", "prepare-kernel"] {
            root.stage(name, ROOT_VERSION, || root.run_stage_script(name))?;
        }
        let recipe =
            host::read_text(&script("make-initramfs.sh"))? + &host::read_text(&script("init.sh"))?;
        root.stage("make-initramfs", &recipe, || {
            root.run_stage_script("make-initramfs")
        })?;
        Ok(root)
    }

    pub fn path(&self) -> PathBuf {
        self.cache.join("root")
    }

    /// The test kernel's `uname -r`.
    pub fn release(&self) -> Result<String> {
        let text = host::read_text(&self.path().join("etc/paraid-release"))?;
        Ok(text.trim().to_owned())
    }

    /// Starts a command line that runs in the root as the calling user, with
    /// the checkout at `/repo` and `output` at `/out`.
    pub fn command(&self, output: &Path) -> Command {
        self.command_as(host::user_and_group(), output)
    }

    fn command_as(&self, (user, group): (u32, u32), output: &Path) -> Command {
        let mut command = host::as_root("sh");
        command.arg(script("enter.sh")).arg(self.path());
        command.args([host::checkout(), output]);
        command.arg(format!("{user}:{group}"));
        command
    }

    fn run_stage_script(&self, name: &str) -> Result<()> {
        let mut command = self.command_as((0, 0), &host::target_folder("module")?);
        host::run(name, command.arg("sh").arg(format!("qemu/{name}.sh")))
    }

    /// Does `work`, unless the stage has already finished with the same `recipe`.
    fn stage(&self, name: &str, recipe: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let stamps = self.cache.join("stamps");
        if fs::read_to_string(stamps.join(name)).is_ok_and(|stamp| stamp == recipe) {
            return Ok(());
        }
        eprintln!("xtask: set-up: {name} (kept in {})", self.cache.display());
        work()?;
        host::create_folder(&stamps)?;
        Ok(fs::write(stamps.join(name), recipe)?)
    }
}

fn script(name: &str) -> PathBuf {
    host::checkout().join("qemu").join(name)
}

fn cache_folder() -> Result<PathBuf> {
    let variable = |name| {
        let path = env::var_os(name).map(PathBuf::from);
        path.filter(|path| path.is_absolute())
    };
    let base = variable("XDG_CACHE_HOME")
        .or_else(|| Some(variable("HOME")?.join(".cache")))
        .ok_or("no place for the build root: set HOME or XDG_CACHE_HOME")?;
    Ok(base.join("paraid"))
}

fn install_host_packages() -> Result<()> {
    let missing: Vec<&str> = HOST_PACKAGES
        .iter()
        .filter(|(_, file)| !Path::new(file).exists())
        .map(|(package, _)| *package)
        .collect();
    if missing.is_empty() {
        return Ok(());
    }
    let step = format!("installing {}", missing.join(", "));
    eprintln!("xtask: set-up: {step}");
    host::run(&step, host::as_root("apt-get").arg("update"))?;
    let mut install = host::as_root("env");
    install.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "install"]);
    install.args(["-y", "--no-install-recommends"]);
    host::run(&step, install.args(missing))
}
