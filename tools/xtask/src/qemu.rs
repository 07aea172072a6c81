// SPDX-License-Identifier: GPL-2.0

//! QEMU's command line.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::kernel::Kernel;
use crate::options::{Bus, Sectors, VmOptions};
use crate::{host, Result};

/// Files in the job folder that receive the guest's two serial ports.
pub const KERNEL_LOG: &str = "kernel.log";
pub const OUTPUT: &str = "output";

const AHCI_PORTS: usize = 6;
/// The slots below this one are left to the shared folders.
const FIRST_DISK_SLOT: usize = 8;

/// Without address randomisation the emulator translates each program once, not at every start.
pub const PARAMETERS: &str = "console=ttyS0 loglevel=6 panic=-1 oops=panic sysrq_always_enabled \
    mitigations=off no_timer_check printk.devkmsg=on norandmaps nokaslr init_on_alloc=0 \
    cryptomgr.notests lsm=capability";

/// A machine with no kernel, disk or serial port yet.
pub fn machine(kvm: bool, memory_mib: u64) -> Command {
    let mut qemu = bare("qemu-system-x86_64", memory_mib);
    qemu.args(["-M", "q35"]);
    if kvm {
        qemu.args(["-accel", "kvm", "-cpu", "host"]);
    } else {
        // Emulated, the newer instructions are slower than the plain code that they replace.
        qemu.args(["-accel", "tcg,thread=multi", "-cpu", "qemu64,+rdrand"]);
    }
    qemu
}

fn arm64_machine(memory_mib: u64) -> Command {
    let mut qemu = bare("qemu-system-aarch64", memory_mib);
    // This CPU has 16 KiB pages, and no pointer authentication, which is slow to emulate.
    qemu.args([
        "-M",
        "virt",
        "-accel",
        "tcg,thread=multi",
        "-cpu",
        "cortex-a76",
    ]);
    qemu
}

fn bare(emulator: &str, memory_mib: u64) -> Command {
    // However xtask dies, its guest must not outlive it.
    let mut qemu = Command::new("setpriv");
    qemu.args(["--pdeathsig", "TERM", emulator]);
    qemu.args(["-smp", "2", "-nodefaults", "-display", "none", "-no-reboot"]);
    qemu.args(["-nic", "none", "-m", &format!("{memory_mib}M")]);
    qemu
}

pub fn command(
    kernel: &Kernel,
    kvm: bool,
    options: &VmOptions,
    job: &Path,
    products: Option<&Path>,
    images: &[PathBuf],
) -> Result<Command> {
    let mut memory_mib = options.memory_mib;
    if options.bus == Bus::ScsiDebug {
        memory_mib += options.disks as u64 * options.disk_mib.of(0);
    }
    let mut qemu = match kernel.arm64 {
        Some(_) => arm64_machine(memory_mib),
        None => machine(kvm, kernel.memory_mib(memory_mib)),
    };
    qemu.arg("-kernel").arg(kernel.image()?);
    qemu.arg("-initrd").arg(kernel.initramfs()?);

    add_folder(&mut qemu, "root", &kernel.guest_root(), "on");
    add_folder(&mut qemu, "repo", host::checkout(), "on");
    add_folder(&mut qemu, "job", job, "off");
    // Each flag tells qemu/init.sh to mount one more folder.
    let mut parameters = PARAMETERS.to_owned();
    if let Some(products) = products {
        add_folder(&mut qemu, "products", products, "on");
        parameters += " paraid_products";
    }
    if let Some(share) = &options.share {
        add_folder(&mut qemu, "share", share, "off");
        parameters += " paraid_share";
    }
    if let Some(modules) = kernel.debug_modules() {
        add_folder(&mut qemu, "modules", &modules, "on");
        parameters += " paraid_debug";
    }
    qemu.args(["-append", &parameters]);

    add_file_chardev(&mut qemu, job, KERNEL_LOG);
    if options.script.is_some() {
        add_file_chardev(&mut qemu, job, OUTPUT);
        qemu.stdin(Stdio::null());
    } else {
        qemu.args(["-chardev", &format!("stdio,id={OUTPUT},signal=off")]);
    }
    if kernel.arm64.is_some() {
        // The board has one serial port of its own. These become ttyS0 and ttyS1, as on a PC.
        qemu.arg("-device");
        qemu.arg(format!(
            "pci-serial-2x,chardev1={KERNEL_LOG},chardev2={OUTPUT}"
        ));
    } else {
        for name in [KERNEL_LOG, OUTPUT] {
            qemu.args(["-serial", &format!("chardev:{name}")]);
        }
    }
    add_disks(&mut qemu, options, images);
    Ok(qemu)
}

pub fn add_disks(qemu: &mut Command, options: &VmOptions, images: &[PathBuf]) {
    for (index, image) in images.iter().enumerate() {
        // A disk keeps its serial number wherever it is plugged in.
        let serial = image.file_stem().unwrap_or_default().to_string_lossy();
        // Only the guest crashes in a test, so the host need not honour flushes.
        qemu.arg("-drive").arg(format!(
            "if=none,id={serial},format=raw,cache=unsafe,discard=unmap,\
             throttling.iops-total={},throttling.bps-total={},file={}",
            options.iops.of(index),
            options.mib_per_s.of(index) << 20,
            escape(image)
        ));
        for device in disk_devices(options.bus, options.sectors.of(index), index, &serial) {
            qemu.args(["-device", &device]);
        }
    }
}

/// The device for one disk, after its controller if the disk is the first on it.
fn disk_devices(bus: Bus, sectors: Sectors, index: usize, serial: &str) -> Vec<String> {
    let (logical, physical) = sectors.bytes();
    let drive = format!(
        "drive={serial},serial={serial},\
         logical_block_size={logical},physical_block_size={physical}"
    );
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

fn add_file_chardev(qemu: &mut Command, job: &Path, name: &str) {
    let path = escape(&job.join(name));
    qemu.args(["-chardev", &format!("file,id={name},path={path}")]);
}

pub fn add_serial_file(qemu: &mut Command, job: &Path, name: &str) {
    add_file_chardev(qemu, job, name);
    qemu.args(["-serial", &format!("chardev:{name}")]);
}

/// QEMU splits its options at commas, unless they are doubled.
pub fn escape(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}
