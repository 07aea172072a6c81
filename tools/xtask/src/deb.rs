// SPDX-License-Identifier: GPL-2.0

//! Builds the Debian packages: pdadm, and the module's source for DKMS.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::build::{self, Profile};
use crate::host::{self, Scratch};
use crate::Result;

const VERSION: &str = env!("CARGO_PKG_VERSION");
const PACKAGING: &str = "tools/packaging";

/// Returns the folder that holds the packages, and nothing else.
pub fn build() -> Result<PathBuf> {
    build::tool(Profile::Release)?;
    fs::remove_dir_all(host::target_folder("deb")?)?;
    let output = host::target_folder("deb")?;
    package("pdadm", &output, fill_pdadm)?;
    package("paraid-dkms", &output, fill_dkms)?;
    Ok(output)
}

fn fill_pdadm(tree: &Path) -> Result<()> {
    let mut make = Command::new("make");
    make.current_dir(host::checkout());
    make.args(["-s", "install-pdadm", "PREFIX=/usr"]);
    make.env("DESTDIR", tree).env_remove("MAKEFLAGS");
    host::run("installing pdadm", &mut make)?;
    // Debian's zsh looks elsewhere under /usr.
    let zsh = tree.join("usr/share/zsh");
    fs::rename(zsh.join("site-functions"), zsh.join("vendor-completions"))?;
    let mut gzip = Command::new("gzip");
    gzip.arg("-9nr").arg(tree.join("usr/share/man"));
    host::run("packing the man pages", &mut gzip)?;

    fill_in("apt/99paraid", &tree.join("etc/apt/apt.conf.d/99paraid"))?;
    for page in host::sources("Documentation", "md")? {
        copy(&page, &tree.join("usr/share/doc/pdadm").join(&page))?;
    }
    Ok(())
}

fn fill_dkms(tree: &Path) -> Result<()> {
    let source = tree.join(format!("usr/src/paraid-{VERSION}"));
    let mut files = vec![
        "Kbuild".into(),
        Path::new(PACKAGING).join("build-module.sh"),
    ];
    for extension in ["rs", "c", "h"] {
        files.extend(host::sources("rust", extension)?);
    }
    let for_the_host = |path: &Path| path.iter().any(|part| part == "tests");
    for file in files.iter().filter(|file| !for_the_host(file)) {
        copy(file, &source.join(file))?;
    }
    fill_in("dkms.conf", &source.join("dkms.conf"))?;
    // DKMS hands a kernel's post-removal to no module, so this needs a hook of its own.
    fill_in("forget-kernel.sh", &tree.join("etc/kernel/postrm.d/paraid"))
}

fn package(name: &str, output: &Path, fill: fn(&Path) -> Result<()>) -> Result<()> {
    let scratch = Scratch::new()?;
    let tree = scratch.path();
    fill(tree)?;
    copy(
        "COPYING".as_ref(),
        &tree.join(format!("usr/share/doc/{name}/copyright")),
    )?;
    for entry in fs::read_dir(host::checkout().join(PACKAGING).join("deb").join(name))? {
        let file = entry?.file_name().to_string_lossy().into_owned();
        fill_in(
            &format!("deb/{name}/{file}"),
            &tree.join("DEBIAN").join(&file),
        )?;
    }
    // The packages must not depend on the builder's umask.
    let mut chmod = Command::new("chmod");
    host::run("chmod", chmod.args(["-R", "u=rwX,go=rX"]).arg(tree))?;
    let mut dpkg = Command::new("dpkg-deb");
    dpkg.args(["--root-owner-group", "-Zgzip", "--build"]);
    host::run("dpkg-deb", dpkg.args([tree, output]))
}

fn copy(file: &Path, destination: &Path) -> Result<()> {
    write(destination, &fs::read(host::checkout().join(file))?)
}

/// Copies a file of tools/packaging, with the versions put in.
fn fill_in(template: &str, destination: &Path) -> Result<()> {
    let text = host::read_text(&host::checkout().join(PACKAGING).join(template))?;
    let text = text.replace("@VERSION@", VERSION);
    write(destination, text.replace("@GLIBC@", &glibc()?).as_bytes())
}

fn write(path: &Path, contents: &[u8]) -> Result<()> {
    if let Some(folder) = path.parent() {
        host::create_folder(folder)?;
    }
    fs::write(path, contents).map_err(|error| host::path_error(path, error))?;
    if contents.starts_with(b"#!/") {
        fs::set_permissions(path, Permissions::from_mode(0o755))?;
    }
    Ok(())
}

/// pdadm needs a C library no older than the one that it was linked with.
fn glibc() -> Result<String> {
    let answer = Command::new("getconf").arg("GNU_LIBC_VERSION").output()?;
    let answer = String::from_utf8(answer.stdout)?;
    let version = answer.trim().strip_prefix("glibc ");
    Ok(version.ok_or("the packages need a host with glibc")?.into())
}
