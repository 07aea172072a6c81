// SPDX-License-Identifier: GPL-2.0

//! The cached Debian root that builds the module and is the guest's file system.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::{host, Result};

/// Each host package, with a file that shows that it is installed.
const HOST_PACKAGES: [(&str, &str); 6] = [
    // The reference LZO in the host's tests builds with these two.
    ("cmake", "/usr/bin/cmake"),
    ("build-essential", "/usr/bin/c++"),
    ("qemu-system-x86", "/usr/bin/qemu-system-x86_64"),
    ("mmdebstrap", "/usr/bin/mmdebstrap"),
    ("util-linux", "/usr/bin/setpriv"),
    (
        "debian-archive-keyring",
        "/usr/share/keyrings/debian-archive-keyring.gpg",
    ),
];

/// Raise this to make every cache rebuild its root.
const ROOT_VERSION: &str = "1\n";

pub struct BuildRoot {
    cache: PathBuf,
}

impl BuildRoot {
    /// Does whichever stages of the set-up are missing.
    pub fn ensure() -> Result<Self> {
        let root = Self::in_folder(cache_folder()?)?;
        let _lock = host::lock(&root.cache)?;
        install_host_packages(&HOST_PACKAGES)?;
        root.provide(&["packages", "guest-packages"])?;
        for name in ["install-kernel", "prepare-kernel"] {
            root.stage(name, ROOT_VERSION, || root.run_script(name, &[]))?;
        }
        if !root.initramfs()?.exists() {
            root.run_script("make-initramfs", &[&format!("/{}", initramfs_name()?)])?;
        }
        Ok(root)
    }

    /// The root in this folder, which may not have been made yet.
    pub fn in_folder(cache: PathBuf) -> Result<Self> {
        host::create_folder(&cache)?;
        Ok(Self { cache })
    }

    /// Makes the root if need be, with the packages of these lists in qemu/.
    pub fn provide(&self, lists: &[&str]) -> Result<()> {
        let texts = lists.iter().map(|list| host::read_text(&script(list)));
        let text = texts.collect::<Result<String>>()?;
        let packages = list_words(&text);
        let stamps = self.cache.join("stamps");
        if stamps.exists() && !self.path().exists() {
            fs::remove_dir_all(&stamps)?;
        }
        self.stage("bootstrap", ROOT_VERSION, || {
            if stamps.exists() {
                fs::remove_dir_all(&stamps)?;
            }
            bootstrap(&self.path(), &packages)
        })?;
        self.install(&packages)
    }

    /// Adds whichever of `packages` the root lacks.
    pub fn install(&self, packages: &[&str]) -> Result<()> {
        let status = host::read_text(&self.path().join("var/lib/dpkg/status"))?;
        let missing = not_installed(&status, packages);
        if missing.is_empty() {
            return Ok(());
        }
        eprintln!("xtask: set-up: adding {}", missing.join(", "));
        self.run_script("install-packages", &missing)
    }

    pub fn cache(&self) -> &Path {
        &self.cache
    }

    pub fn initramfs(&self) -> Result<PathBuf> {
        Ok(self.path().join(initramfs_name()?))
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
        enter(&self.path(), host::user_and_group(), output)
    }

    /// Runs `qemu/NAME.sh` in the root, as root.
    pub fn run_script(&self, name: &str, arguments: &[&str]) -> Result<()> {
        let mut command = enter(&self.path(), (0, 0), &host::target_folder("module")?);
        command.arg("sh").arg(format!("qemu/{name}.sh"));
        host::run(name, command.args(arguments))
    }

    /// Does `work`, unless the stage has already finished with the same `recipe`.
    pub fn stage(&self, name: &str, recipe: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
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

pub fn bootstrap(path: &Path, packages: &[&str]) -> Result<()> {
    let mut command = host::as_root("sh");
    command.arg(script("bootstrap.sh")).arg(path);
    host::run("making a Debian root", command.arg(packages.join(",")))
}

pub fn enter(root: &Path, (user, group): (u32, u32), output: &Path) -> Command {
    let mut command = host::as_root("sh");
    command.arg(script("enter.sh"));
    command.args([root, host::checkout(), output]);
    command.arg(format!("{user}:{group}"));
    command
}

/// Named after its recipe, so that checkouts of different ages can share the root.
pub fn initramfs_name() -> Result<String> {
    let mut hasher = DefaultHasher::new();
    for name in ["make-initramfs.sh", "init.sh"] {
        host::read_text(&script(name))?.hash(&mut hasher);
    }
    Ok(format!("boot/initramfs-{:016x}", hasher.finish()))
}

pub fn list_words(list: &str) -> Vec<&str> {
    let lines = list.lines().filter(|line| !line.starts_with('#'));
    lines.flat_map(str::split_whitespace).collect()
}

/// Picks the packages that dpkg's `status` file does not show as fully installed.
fn not_installed<'a>(status: &str, packages: &[&'a str]) -> Vec<&'a str> {
    let installed: Vec<&str> = status
        .split("\n\n")
        .filter(|entry| entry.contains("\nStatus: install ok installed"))
        .filter_map(|entry| entry.lines().next()?.strip_prefix("Package: "))
        .collect();
    let missing = packages.iter().filter(|name| !installed.contains(name));
    missing.copied().collect()
}

pub fn script(name: &str) -> PathBuf {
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

pub fn install_host_packages(packages: &[(&str, &str)]) -> Result<()> {
    let missing: Vec<&str> = packages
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_half_installed_package_is_installed_again() {
        let status = "Package: jq\nEssential: no\nStatus: install ok installed\n\n\
                      Package: fio\nStatus: install ok unpacked\n";
        let wanted = list_words("# bc\njq fio\n\nj\n");
        assert_eq!(not_installed(status, &wanted), ["fio", "j"]);
    }
}
