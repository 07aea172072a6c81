// SPDX-License-Identifier: GPL-2.0

//! The ioctls that ask a file system where its data lies.

use std::{fs::File, io, ops::Range, os::fd::AsRawFd};

/// How many records one call returns.
const BATCH: usize = 32;

// A request's number holds the size of its header, without the records that follow it.
nix::ioctl_readwrite_bad!(fs_ioc_fiemap, 0xC020_660B_u32, Fiemap);
nix::ioctl_readwrite_bad!(fs_ioc_getfsmap, 0xC0C0_583B_u32, FsmapHead);
nix::ioctl_readwrite_bad!(xfs_ioc_getbmapx, 0xC020_5838_u32, [Bmap; BATCH]);
nix::ioctl_read!(xfs_ioc_fsgeometry, b'X', 126, XfsGeometry);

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

/// `struct fiemap`
#[repr(C)]
#[derive(Default)]
pub struct Fiemap {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    count: u32,
    reserved: u32,
    extents: [FileExtent; BATCH],
}

pub fn file_extents(file: &File, sync: bool) -> io::Result<Vec<FileExtent>> {
    const LAST: u32 = 1;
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
        unsafe { fs_ioc_fiemap(file.as_raw_fd(), &mut map) }?;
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

/// `struct fsmap_head`
#[repr(C)]
#[derive(Default)]
pub struct FsmapHead {
    flags: [u32; 2],
    count: u32,
    entries: u32,
    reserved: [u64; 6],
    keys: [Owned; 2],
    records: [Owned; BATCH],
}

/// Visits every extent of the file system that `file` is on.
pub fn owners(file: &File, mut visit: impl FnMut(&Owned)) -> io::Result<()> {
    const LAST: u32 = 0x20;
    let mut head = FsmapHead {
        count: BATCH as u32,
        ..FsmapHead::default()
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
        unsafe { fs_ioc_getfsmap(file.as_raw_fd(), &mut head) }?;
        let found = &head.records[..head.entries as usize];
        found.iter().for_each(&mut visit);
        match found.last() {
            Some(last) if last.flags & LAST == 0 => head.keys[0] = *last,
            _ => return Ok(()),
        }
    }
}

/// `struct getbmapx`
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Bmap {
    offset: i64,
    sector: i64,
    sectors: i64,
    count: i32,
    entries: i32,
    flags: i32,
    unused: [i32; 3],
}

/// The device bytes of an XFS inode's data or attribute fork. FIEMAP does not map its directories.
pub fn xfs_fork(file: &File, attributes: bool) -> io::Result<Vec<Range<u64>>> {
    const NO_HOLES: i32 = 0x10;
    let mut map = [Bmap::default(); BATCH];
    map[0].sectors = -1;
    map[0].count = BATCH as i32;
    map[0].flags = NO_HOLES | i32::from(attributes);
    let mut all = Vec::new();
    loop {
        // SAFETY: These are `count` of `struct getbmapx`, all integers. The first is the cursor.
        unsafe { xfs_ioc_getbmapx(file.as_raw_fd(), &mut map) }?;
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
    pub groups: u32,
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
    unsafe { xfs_ioc_fsgeometry(file.as_raw_fd(), &mut geometry) }?;
    Ok(geometry)
}
