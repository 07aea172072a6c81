// SPDX-License-Identifier: GPL-2.0

//! The system calls that std lacks. All of this crate's `unsafe` is here.

use std::ffi::c_int;
use std::os::fd::AsRawFd;
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicI32, Ordering};
use std::{fs::File, io, mem::MaybeUninit, ops::Range};

const FS_IOC_FIEMAP: u32 = 0xC020_660B;
const FS_IOC_GETFSMAP: u32 = 0xC0C0_583B;
const XFS_IOC_GETBMAPX: u32 = 0xC020_5838;
const XFS_IOC_FSGEOMETRY: u32 = 0x8100_587E;
/// How many records one call returns.
const BATCH: usize = 32;

fn check(result: c_int) -> io::Result<()> {
    match result {
        0.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// # Safety
///
/// `request` must touch nothing outside `argument`, and any bytes must be a valid `T`.
unsafe fn ioctl<T>(file: &File, request: u32, argument: &mut T) -> io::Result<()> {
    // SAFETY: The caller vouches for the request and its argument.
    check(unsafe { libc::ioctl(file.as_raw_fd(), request as _, argument as *mut T) })
}

/// `struct fiemap_extent`
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct FileExtent {
    pub logical: u64,
    pub physical: u64,
    pub length: u64,
    reserved64: [u64; 2],
    pub flags: u32,
    reserved: [u32; 3],
}

pub fn file_extents(file: &File, sync: bool) -> io::Result<Vec<FileExtent>> {
    const LAST: u32 = 1;
    #[repr(C)]
    #[derive(Default)]
    struct Fiemap {
        start: u64,
        length: u64,
        flags: u32,
        mapped: u32,
        count: u32,
        reserved: u32,
        extents: [FileExtent; BATCH],
    }
    let mut all: Vec<FileExtent> = Vec::new();
    loop {
        let start = all.last().map_or(0, |last| last.logical + last.length);
        let mut map = Fiemap {
            start,
            length: u64::MAX - start,
            flags: sync.into(),
            count: BATCH as u32,
            ..Fiemap::default()
        };
        // SAFETY: This is a `struct fiemap` of integers, with room for `count` extents.
        unsafe { ioctl(file, FS_IOC_FIEMAP, &mut map) }?;
        let found = &map.extents[..map.mapped as usize];
        all.extend(found);
        if found.last().is_none_or(|last| last.flags & LAST != 0) {
            return Ok(all);
        }
    }
}

/// `struct fsmap`
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Owned {
    pub device: u32,
    pub flags: u32,
    pub physical: u64,
    pub owner: u64,
    offset: u64,
    pub length: u64,
    reserved: [u64; 3],
}

/// Visits every extent of the file system that `file` is on.
pub fn owners(file: &File, mut visit: impl FnMut(&Owned)) -> io::Result<()> {
    const LAST: u32 = 0x20;
    #[repr(C)]
    #[derive(Default)]
    struct Head {
        flags: [u32; 2],
        count: u32,
        entries: u32,
        reserved: [u64; 6],
        keys: [Owned; 2],
        records: [Owned; BATCH],
    }
    let mut head = Head {
        count: BATCH as u32,
        ..Head::default()
    };
    head.keys[1] = Owned {
        device: u32::MAX,
        flags: u32::MAX,
        physical: u64::MAX,
        owner: u64::MAX,
        offset: u64::MAX,
        ..Owned::default()
    };
    loop {
        // SAFETY: This is a `struct fsmap_head` of integers, with room for `count` records.
        unsafe { ioctl(file, FS_IOC_GETFSMAP, &mut head) }?;
        let found = &head.records[..head.entries as usize];
        found.iter().for_each(&mut visit);
        match found.last() {
            Some(last) if last.flags & LAST == 0 => head.keys[0] = *last,
            _ => return Ok(()),
        }
    }
}

/// The device bytes of an XFS inode's data or attribute fork. FIEMAP does not map its directories.
pub fn xfs_fork(file: &File, attributes: bool) -> io::Result<Vec<Range<u64>>> {
    const NO_HOLES: i32 = 0x10;
    #[repr(C)]
    #[derive(Clone, Copy, Default)]
    struct Bmap {
        offset: i64,
        sector: i64,
        sectors: i64,
        count: i32,
        entries: i32,
        flags: i32,
        unused: [i32; 3],
    }
    let mut map = [Bmap::default(); BATCH];
    map[0].sectors = -1;
    map[0].count = BATCH as i32;
    map[0].flags = NO_HOLES | i32::from(attributes);
    let mut all = Vec::new();
    loop {
        // SAFETY: These are `count` of `struct getbmapx`, all integers. The first is the cursor.
        unsafe { ioctl(file, XFS_IOC_GETBMAPX, &mut map) }?;
        let found = &map[1..=map[0].entries as usize];
        let placed = found.iter().filter(|extent| extent.sector >= 0);
        all.extend(placed.map(|at| at.sector as u64 * 512..(at.sector + at.sectors) as u64 * 512));
        if found.len() < BATCH - 1 {
            return Ok(all);
        }
    }
}

/// `struct xfs_fsop_geom`
#[repr(C)]
#[derive(Default)]
pub struct XfsGeometry {
    pub block_bytes: u32,
    realtime_extent: u32,
    pub group_blocks: u32,
    groups: u32,
    pub log_blocks: u32,
    pub sector_bytes: u32,
    pub inode_bytes: u32,
    inode_percent: u32,
    data_blocks: u64,
    pub realtime_blocks: u64,
    realtime_extents: u64,
    pub log_start: u64,
    uuid_stripe_version: [u32; 7],
    pub flags: u32,
    rest: [u64; 20],
}

pub fn xfs_geometry(file: &File) -> io::Result<XfsGeometry> {
    const { assert!(size_of::<XfsGeometry>() == 256) };
    let mut geometry = XfsGeometry::default();
    // SAFETY: The request fills 256 bytes, and the fields are integers.
    unsafe { ioctl(file, XFS_IOC_FSGEOMETRY, &mut geometry) }?;
    Ok(geometry)
}

pub fn file_system_magic(file: &File) -> io::Result<u32> {
    let mut facts = MaybeUninit::<libc::statfs>::uninit();
    // SAFETY: The pointer is to room for a `struct statfs`.
    check(unsafe { libc::fstatfs(file.as_raw_fd(), facts.as_mut_ptr()) })?;
    // SAFETY: The call succeeded, so it filled the structure.
    Ok(unsafe { facts.assume_init() }.f_type as u32)
}

pub fn sync_file_system(file: &File) -> io::Result<()> {
    // SAFETY: The call takes no pointer.
    check(unsafe { libc::syncfs(file.as_raw_fd()) })
}

/// Waits for an exclusive lock, which lasts until `file` is closed.
pub fn lock(file: &File) -> io::Result<()> {
    // SAFETY: The call takes no pointer.
    check(unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX) })
}

/// Runs a command as if it stood in our place: requests to terminate are passed on to it, and we
/// outlive the terminal's interrupts, which reach it anyway.
pub fn run_in_place(command: &mut Command) -> io::Result<ExitStatus> {
    static CHILD: AtomicI32 = AtomicI32::new(0);
    extern "C" fn pass_on(signal: c_int) {
        // SAFETY: `kill` takes no pointer, and may be called from a handler.
        unsafe { libc::kill(CHILD.load(Ordering::SeqCst), signal) };
    }
    let handle = |signals: &[c_int], handler| {
        for &signal in signals {
            // SAFETY: The handler is `pass_on` or one of the two built-in actions.
            unsafe { libc::signal(signal, handler) };
        }
    };
    let mut child = command.spawn()?;
    CHILD.store(child.id() as i32, Ordering::SeqCst);
    let passed_on = [libc::SIGTERM, libc::SIGHUP];
    handle(&passed_on, pass_on as *const () as libc::sighandler_t);
    handle(&[libc::SIGINT, libc::SIGQUIT], libc::SIG_IGN);
    let status = child.wait();
    handle(&passed_on, libc::SIG_DFL);
    status
}
