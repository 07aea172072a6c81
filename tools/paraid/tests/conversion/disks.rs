// SPDX-License-Identifier: GPL-2.0

//! Disks in memory with a volatile cache, which record what a power cut at each write would leave.

use paraid::block::storage::Storage;
use std::{cell::RefCell, fmt, io, rc::Rc};

const SECTOR: usize = 512;
const PAGE: usize = 64 << 10;

/// Copies share their pages.
#[derive(Clone, PartialEq)]
pub struct Image {
    pages: Vec<Rc<Vec<u8>>>,
    pub len: usize,
    /// As md, whose member may refuse one unnoticed.
    pub ignores_flushes: bool,
}

impl Image {
    pub fn blank(len: usize) -> Self {
        let zeroes = Rc::new(vec![0; PAGE]);
        let pages = vec![zeroes; len.div_ceil(PAGE)];
        Self {
            pages,
            len,
            ignores_flushes: false,
        }
    }

    pub fn get(&self, offset: usize, len: usize) -> Vec<u8> {
        assert!(offset + len <= self.len, "a read past the end");
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let at = offset + bytes.len();
            let rest = &self.pages[at / PAGE][at % PAGE..];
            bytes.extend_from_slice(&rest[..rest.len().min(len - bytes.len())]);
        }
        bytes
    }

    pub fn put(&mut self, mut offset: usize, mut bytes: &[u8]) {
        assert!(offset + bytes.len() <= self.len, "a write past the end");
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(PAGE - offset % PAGE));
            let page = Rc::make_mut(&mut self.pages[offset / PAGE]);
            page[offset % PAGE..][..part.len()].copy_from_slice(part);
            (offset, bytes) = (offset + part.len(), rest);
        }
    }
}

struct Machine {
    cached: Vec<Image>,
    durable: Vec<Image>,
    cuts: Option<Vec<Vec<Image>>>,
}

impl Machine {
    /// A cut keeps all of the cached sectors, none, or some.
    fn record_cuts(&mut self) {
        let Some(cuts) = &mut self.cuts else {
            return;
        };
        let mut torn = self.durable.clone();
        for (torn, cached) in torn.iter_mut().zip(&self.cached) {
            let pages = torn.pages.iter_mut().zip(&cached.pages);
            for (old, new) in pages.filter(|(old, new)| !Rc::ptr_eq(old, new)) {
                let sectors = Rc::make_mut(old).chunks_mut(SECTOR).zip(new.chunks(SECTOR));
                for (old, new) in sectors.filter(|_| fastrand::bool()) {
                    old.copy_from_slice(new);
                }
            }
        }
        for cut in [self.durable.clone(), torn, self.cached.clone()] {
            if !cuts.iter().rev().take(3).any(|known| *known == cut) {
                cuts.push(cut);
            }
        }
    }
}

pub struct Disk<'a>(usize, &'a RefCell<Machine>);

impl fmt::Display for Disk<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "disk{}", self.0)
    }
}

impl Storage for Disk<'_> {
    fn size_bytes(&self) -> u64 {
        self.1.borrow().cached[self.0].len as u64
    }

    fn sector_bytes(&self) -> usize {
        SECTOR
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        into.copy_from_slice(&self.1.borrow().cached[self.0].get(offset as usize, into.len()));
        Ok(())
    }

    fn write_at(&self, offset: u64, from: &[u8]) -> io::Result<()> {
        assert_eq!((offset as usize | from.len()) % SECTOR, 0);
        let mut machine = self.1.borrow_mut();
        machine.cached[self.0].put(offset as usize, from);
        machine.record_cuts();
        Ok(())
    }

    fn write_through(&self, offset: u64, from: &[u8]) -> io::Result<()> {
        self.write_at(offset, from)?;
        self.1.borrow_mut().durable[self.0].put(offset as usize, from);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let machine = &mut *self.1.borrow_mut();
        if !machine.cached[self.0].ignores_flushes {
            machine.durable[self.0] = machine.cached[self.0].clone();
        }
        Ok(())
    }
}

fn operate<T>(
    images: &mut Vec<Image>,
    cuts: Option<Vec<Vec<Image>>>,
    work: impl FnOnce(Vec<Disk>) -> T,
) -> (T, Vec<Vec<Image>>) {
    let machine = RefCell::new(Machine {
        cached: images.clone(),
        durable: images.clone(),
        cuts,
    });
    let outcome = work((0..images.len()).map(|at| Disk(at, &machine)).collect());
    let machine = machine.into_inner();
    *images = machine.durable;
    (outcome, machine.cuts.unwrap_or_default())
}

/// Leaves in the images only what has been flushed.
pub fn run<T>(images: &mut Vec<Image>, work: impl FnOnce(Vec<Disk>) -> T) -> T {
    operate(images, None, work).0
}

/// The disks after a power cut at each write.
pub fn cuts(images: &[Image], work: impl FnOnce(Vec<Disk>)) -> Vec<Vec<Image>> {
    fastrand::seed(1);
    operate(&mut images.to_vec(), Some(Vec::new()), work).1
}
