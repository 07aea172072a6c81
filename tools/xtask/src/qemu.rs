// SPDX-License-Identifier: GPL-2.0

//! QEMU's command line.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::options::{Bus, VmOptions};
use crate::root::BuildRoot;
use crate::{host, Result};

/// Files in the job folder that receive the guest's two serial ports.
pub const KERNEL_LOG: &str = "kernel.log";
pub const OUTPUT: &str = "output";

const MEMORY_MIB: u64 = 1536;
const AHCI_PORTS: usize = 6;
/// The slots below this one are left to the shared folders.
const FIRST_DISK_SLOT: usize = 8;

pub fn command(
    root: &BuildRoot,
    options: &VmOptions,
    job: &Path,
    images: &[PathBuf],
) -> Result<Command> {
    // However xtask dies, its guest must not outlive it.
    let mut qemu = Command::new("setpriv");
    qemu.args(["--pdeathsig", "TERM", "qemu-system-x86_64"]);
    // Emulation works everywhere, whereas /dev/kvm can exist and hang the guest.
    qemu.args(["-M", "q35", "-accel", "tcg,thread=multi", "-cpu", "max"]);
    qemu.args(["-smp", "2", "-nodefaults", "-display", "none", "-no-reboot"]);
    let memory = match options.bus {
        Bus::ScsiDebug => MEMORY_MIB + options.disks * options.disk_mib,
        _ => MEMORY_MIB,
    };
    qemu.args(["-nic", "none", "-m", &format!("{memory}M")]);

    let kernel = format!("usr/lib/modules/{}/vmlinuz", root.release()?);
    qemu.arg("-kernel").arg(root.path().join(kernel));
    qemu.arg("-initrd").arg(root.path().join("boot/initramfs"));
    let mut parameters = String::from(
        "console=ttyS0 loglevel=6 panic=-1 oops=panic sysrq_always_enabled \
         mitigations=off no_timer_check printk.devkmsg=on",
    );

    add_folder(&mut qemu, "root", &root.path(), "on");
    add_folder(&mut qemu, "repo", host::checkout(), "on");
    add_folder(&mut qemu, "job", job, "off");
    if let Some(share) = &options.share {
        add_folder(&mut qemu, "share", share, "off");
        parameters += " paraid_share";
    }
    qemu.args(["-append", &parameters]);

    add_serial_file(&mut qemu, job, KERNEL_LOG);
    if options.script.is_some() {
        add_serial_file(&mut qemu, job, OUTPUT);
        qemu.stdin(Stdio::null());
    } else {
        qemu.args(["-chardev", "stdio,id=shell,signal=off"]);
        qemu.args(["-serial", "chardev:shell"]);
    }

    for (index, image) in images.iter().enumerate() {
        // Only the guest crashes in a test, so the host need not honour flushes.
        qemu.arg("-drive").arg(format!(
            "if=none,id=disk{index},format=raw,cache=unsafe,discard=unmap,file={}",
            escape(image)
        ));
        for device in disk_devices(options.bus, index) {
            qemu.args(["-device", &device]);
        }
    }
    Ok(qemu)
}

/// The device for one disk, after its controller if the disk is the first on it.
fn disk_devices(bus: Bus, index: usize) -> Vec<String> {
    let drive = format!("drive=disk{index},serial=disk{index}");
    let mut devices = Vec::new();
    match bus {
        Bus::Virtio => {
            // A PCI bus has too few slots to give each of 64 disks its own.
            let (slot, function) = (FIRST_DISK_SLOT + index / 8, index % 8);
            devices.push(format!(
                "virtio-blk-pci,{drive},addr={slot:x}.{function},multifunction=on"
            ));
        }
        Bus::Scsi => {
            if index == 0 {
                devices.push("virtio-scsi-pci,id=scsi".into());
            }
            devices.push(format!("scsi-hd,{drive},bus=scsi.0,scsi-id={index}"));
        }
        Bus::Ata => {
            let (controller, port) = (index / AHCI_PORTS, index % AHCI_PORTS);
            if port == 0 {
                devices.push(format!("ahci,id=ahci{controller}"));
            }
            devices.push(format!("ide-hd,{drive},bus=ahci{controller}.{port}"));
        }
        // The guest's kernel makes these disks itself.
        Bus::ScsiDebug => {}
    }
    devices
}

fn add_folder(qemu: &mut Command, tag: &str, path: &Path, read_only: &str) {
    qemu.arg("-fsdev").arg(format!(
        "local,id={tag},security_model=none,multidevs=remap,readonly={read_only},path={}",
        escape(path)
    ));
    qemu.arg("-device");
    qemu.arg(format!("virtio-9p-pci,fsdev={tag},mount_tag={tag}"));
}

fn add_serial_file(qemu: &mut Command, job: &Path, name: &str) {
    let path = escape(&job.join(name));
    qemu.args(["-chardev", &format!("file,id={name},path={path}")]);
    qemu.args(["-serial", &format!("chardev:{name}")]);
}

/// QEMU splits its options at commas, unless they are doubled.
fn escape(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}
