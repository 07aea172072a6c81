// SPDX-License-Identifier: GPL-2.0

//! The installed kernels, and whether each has the module.

use super::sysfs;
use std::path::Path;

#[derive(Debug, PartialEq, Eq)]
pub struct Kernel {
    pub release: String,
    pub has_module: bool,
}

/// Orders releases by version. A release candidate comes before its release.
fn version(release: &str) -> (Vec<u64>, bool, Vec<u64>, String) {
    let numbers = |text: &str| {
        let parts = text.split(|c: char| !c.is_ascii_digit());
        parts.flat_map(str::parse).collect::<Vec<_>>()
    };
    let rest = release.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let upstream = numbers(&release[..release.len() - rest.len()]);
    let is_final = !rest.starts_with("-rc") && !rest.starts_with("~rc");
    (upstream, is_final, numbers(rest), release.into())
}

/// Whether modprobe would find the module in this folder.
fn has_module(folder: &Path) -> bool {
    let index = sysfs::text(folder.join("modules.dep"));
    let mut files = index.lines().filter_map(|line| line.split(':').next());
    files.any(|file| {
        let name = file.rsplit('/').next().unwrap_or(file);
        name.starts_with("paraid.ko") && folder.join(file).exists()
    })
}

fn under(root: &Path) -> Vec<Kernel> {
    let describe = |name: String| {
        let release = name.strip_prefix("vmlinuz-")?;
        let folder = root.join("lib/modules").join(release);
        folder.is_dir().then(|| Kernel {
            release: release.into(),
            has_module: has_module(&folder),
        })
    };
    let images = sysfs::names(root.join("boot")).into_iter();
    let mut kernels: Vec<_> = images.filter_map(describe).collect();
    kernels.sort_by_cached_key(|kernel| std::cmp::Reverse(version(&kernel.release)));
    kernels
}

/// The newest comes first. It is the one that boot loaders start, unless they are told otherwise.
pub fn installed() -> Vec<Kernel> {
    under(Path::new("/"))
}

#[test]
fn the_newest_image_is_first_and_a_module_must_be_indexed_and_there() {
    use std::fs;
    let root = tempfile::tempdir().unwrap();
    let put = |path: String, text: &str| {
        let path = root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    };
    let newest_first = [
        ("7.10.1+deb13-amd64", true, true),
        ("7.10-amd64", false, true),
        ("7.10-rc3-amd64", true, false),
        ("7.9.12+deb13-amd64", true, true),
        ("6.12.48+deb13-amd64", false, false),
    ];
    for (release, is_indexed, is_there) in newest_first {
        let module = "updates/dkms/paraid.ko.xz";
        let listed = if is_indexed { module } else { "notparaid.ko" };
        put(format!("boot/vmlinuz-{release}"), "");
        put(format!("lib/modules/{release}/notparaid.ko"), "");
        let index = format!("a.ko: {module}\n{listed}: b.ko\n");
        put(format!("lib/modules/{release}/modules.dep"), &index);
        if is_there {
            put(format!("lib/modules/{release}/{module}"), "");
        }
    }
    // Headers leave a folder without an image.
    put("lib/modules/8.0.1+deb13-amd64/build".into(), "");
    let expected = newest_first.map(|(release, is_indexed, is_there)| Kernel {
        release: release.into(),
        has_module: is_indexed && is_there,
    });
    assert_eq!(under(root.path()), expected);
}
