// SPDX-License-Identifier: GPL-2.0

//! A two-level segregated fit allocator over one arena, in constant time.
//!
//! It deals in offsets. A block starts with its own size and its left neighbour's, and a free
//! block goes on with the links of its size class. No two free blocks are ever neighbours.

use super::budget::{Budget, Bytes};
use super::slices::{put, span, span_mut};
use super::{Error, Result};
use crate::engine::common::{codec::Reader, memory::Table};

/// The largest arena.
pub const MAX_ARENA_BYTES: usize = 1 << 30;

const GRAIN: u32 = 16;
const CLASS_BITS: u32 = 5;
const CLASSES: u32 = 1 << CLASS_BITS;
/// Level 0 has one class for each size below this. Each later level spans a power of two.
const LINEAR_BYTES: u32 = GRAIN * CLASSES;
const LEVELS: usize = (MAX_ARENA_BYTES.ilog2() - LINEAR_BYTES.ilog2() + 2) as usize;

const SIZE: u32 = 0;
const LEFT_SIZE: u32 = 4;
const HEADER_BYTES: u32 = 8;
const NEXT: u32 = 8;
const PREVIOUS: u32 = 12;
const FREE: u32 = 1;
const NONE: u32 = u32::MAX;

/// The level and class of a block of this size.
fn classify(size: u32) -> (u32, u32) {
    if size < LINEAR_BYTES {
        return (0, size / GRAIN);
    }
    let top = size.ilog2();
    let class = (size >> (top - CLASS_BITS)) - CLASSES;
    (top - LINEAR_BYTES.ilog2() + 1, class)
}

/// An arena and its free lists.
pub struct Tlsf {
    arena: Bytes,
    heads: Table<u32>,
    levels_in_use: u32,
    classes_in_use: [u32; LEVELS],
    used_bytes: usize,
}

impl Tlsf {
    /// An arena that is all free.
    pub fn new(budget: Budget, bytes: usize) -> Result<Self> {
        if !(GRAIN as usize..=MAX_ARENA_BYTES).contains(&bytes) {
            return Err(Error::Internal);
        }
        let size = bytes as u32 / GRAIN * GRAIN;
        let mut tlsf = Self {
            arena: budget.bytes(size as usize)?,
            heads: budget.table(LEVELS * CLASSES as usize, || Ok(NONE))?,
            levels_in_use: 0,
            classes_in_use: [0; LEVELS],
            used_bytes: 0,
        };
        tlsf.release(0, size)?;
        Ok(tlsf)
    }

    /// The whole arena.
    pub fn arena(&self) -> &[u8] {
        &self.arena
    }

    /// What is allocated, headers included.
    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    /// The bytes of an allocation.
    pub fn get(&self, offset: u32, len: u32) -> Result<&[u8]> {
        span(&self.arena, offset as usize, len as usize)
    }

    /// Copies `bytes` into a new allocation, and gives its offset.
    pub fn store(&mut self, bytes: &[u8]) -> Result<u32> {
        if bytes.len() >= self.arena.len() {
            return Err(Error::NoMemory);
        }
        let size = (bytes.len() as u32 + HEADER_BYTES).next_multiple_of(GRAIN);
        let block = self.find(size).ok_or(Error::NoMemory)?;
        let found = self.claim(block)?;
        self.resize(block, size, 0)?;
        if found > size {
            self.release(block + size, found - size)?;
        }
        self.used_bytes += size as usize;
        let offset = block + HEADER_BYTES;
        span_mut(&mut self.arena, offset as usize, bytes.len())?.copy_from_slice(bytes);
        Ok(offset)
    }

    /// Frees what `store` gave, merging it with its free neighbours.
    pub fn free(&mut self, offset: u32) -> Result {
        let mut block = offset.checked_sub(HEADER_BYTES).ok_or(Error::Internal)?;
        let mut size = self.field(block, SIZE);
        if size & FREE != 0 || size as usize > self.used_bytes {
            return Err(Error::Internal);
        }
        self.used_bytes -= size as usize;
        if self.is_free(block + size) {
            size += self.claim(block + size)?;
        }
        let left = block.saturating_sub(self.field(block, LEFT_SIZE));
        if left != block && self.is_free(left) {
            size += self.claim(left)?;
            block = left;
        }
        self.release(block, size)
    }

    fn field(&self, block: u32, field: u32) -> u32 {
        Reader::at(&self.arena, (block + field) as usize).u32()
    }

    fn set(&mut self, block: u32, field: u32, value: u32) -> Result {
        let at = (block + field) as usize;
        put(&mut self.arena, at, &value.to_le_bytes())
    }

    fn is_free(&self, block: u32) -> bool {
        self.field(block, SIZE) & FREE != 0
    }

    fn resize(&mut self, block: u32, size: u32, flags: u32) -> Result {
        if ((block + size) as usize) < self.arena.len() {
            self.set(block + size, LEFT_SIZE, size)?;
        }
        self.set(block, SIZE, size | flags)
    }

    fn head(&self, (level, class): (u32, u32)) -> Option<u32> {
        let head = self.heads.get((level * CLASSES + class) as usize);
        head.copied().filter(|&head| head != NONE)
    }

    fn set_head(&mut self, (level, class): (u32, u32), block: u32) -> Result {
        let head = self.heads.get_mut((level * CLASSES + class) as usize);
        *head.ok_or(Error::Internal)? = block;
        let classes = self.classes_in_use.get_mut(level as usize);
        let classes = classes.ok_or(Error::Internal)?;
        *classes = *classes & !(1 << class) | (u32::from(block != NONE) << class);
        self.levels_in_use &= !(1 << level);
        self.levels_in_use |= u32::from(*classes != 0) << level;
        Ok(())
    }

    fn find(&self, size: u32) -> Option<u32> {
        // Equal sizes are common, so the head of the request's own class is worth one look.
        let (mut level, class) = classify(size);
        let own = self.head((level, class));
        if own.is_some_and(|block| self.field(block, SIZE) >= size) {
            return own;
        }
        let mut classes = self.classes_in_use.get(level as usize)? & (!1 << class);
        if classes == 0 {
            level = (self.levels_in_use & (!1 << level)).trailing_zeros();
            classes = *self.classes_in_use.get(level as usize)?;
        }
        self.head((level, classes.trailing_zeros()))
    }

    /// Puts a block on its free list.
    fn release(&mut self, block: u32, size: u32) -> Result {
        let next = self.head(classify(size));
        self.resize(block, size, FREE)?;
        self.set(block, NEXT, next.unwrap_or(NONE))?;
        self.set(block, PREVIOUS, NONE)?;
        if let Some(next) = next {
            self.set(next, PREVIOUS, block)?;
        }
        self.set_head(classify(size), block)
    }

    /// Takes a block off its free list, and gives its size.
    fn claim(&mut self, block: u32) -> Result<u32> {
        let size = self.field(block, SIZE) & !FREE;
        let (next, previous) = (self.field(block, NEXT), self.field(block, PREVIOUS));
        if next != NONE {
            self.set(next, PREVIOUS, previous)?;
        }
        match previous {
            NONE => self.set_head(classify(size), next)?,
            _ => self.set(previous, NEXT, next)?,
        }
        Ok(size)
    }
}
