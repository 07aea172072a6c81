// SPDX-License-Identifier: GPL-2.0

//! Where md puts each chunk.

use super::span::Span;
use anyhow::{bail, Result};
use std::ops::Range;

/// What an access does, which decides the members that it may touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The first copy alone.
    Locate,
    /// Any copy.
    Read,
    /// Every copy, the parity, and the data that md may read to compute it.
    Write,
}

/// Which roles hold the parity of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rotation {
    First,
    Last,
    /// From the last role to the first.
    Left,
    Right,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Striped,
    Mirrored,
    Parity {
        /// The parity chunks of a row that follow `rotation`.
        rotating: u64,
        /// Those that stay on the last roles, as after a change from RAID-5 to RAID-6.
        fixed: u64,
        rotation: Rotation,
        /// Whether a row's data starts after its parity, and not at role 0.
        symmetric: bool,
    },
    Copies {
        near: u64,
        far: u64,
        /// Whether far copies are in the next rows, and not in later sections of the members.
        offset: bool,
        /// Far copies stay within sets of this many roles.
        set: u64,
    },
}

/// How many near and far copies RAID-10's `layout` stands for.
pub(super) fn near_and_far(layout: u64) -> (u64, u64) {
    (layout & 0xff, (layout >> 8) & 0xff)
}

impl Layout {
    /// From the `level`, `layout` and `raid_disks` of an array in sysfs.
    pub fn new(level: &str, layout: u64, roles: u64) -> Result<Self> {
        let parity = |rotating, fixed, layout| {
            let rotation = match layout {
                0 | 2 => Rotation::Left,
                1 | 3 => Rotation::Right,
                4 => Rotation::First,
                _ => Rotation::Last,
            };
            Self::Parity {
                rotating,
                fixed,
                rotation,
                symmetric: matches!(layout, 2 | 3),
            }
        };
        let (near, far) = near_and_far(layout);
        Ok(match (level, layout) {
            ("raid0", _) => Self::Striped,
            ("raid1", _) => Self::Mirrored,
            ("raid4", _) if roles > 1 => parity(1, 0, 5),
            ("raid5", 0..=5) if roles > 1 => parity(1, 0, layout),
            ("raid6", 0..=5) if roles > 2 => parity(2, 0, layout),
            ("raid6", 16..=20) if roles > 2 => parity(1, 1, layout - 16),
            ("raid10", _)
                if matches!(layout >> 17, 0 | 2) && (1..=roles).contains(&(near * far)) =>
            {
                Self::Copies {
                    near,
                    far,
                    offset: (layout >> 16) & 1 == 1,
                    set: if layout >> 17 == 0 { roles } else { near * far },
                }
            }
            _ => bail!(
                "md's {level} with layout {layout} is not known here: only levels 0, 1, 4, 5, 6 \
                 and 10 are, without DDF's layouts"
            ),
        })
    }

    /// How many chunks of each row are parity.
    #[inline]
    pub fn parities(self) -> u64 {
        match self {
            Self::Parity {
                rotating, fixed, ..
            } => rotating + fixed,
            _ => 0,
        }
    }

    /// How many times each chunk is stored.
    #[inline]
    pub fn copies(self, roles: u64) -> u64 {
        match self {
            Self::Mirrored => roles,
            Self::Copies { near, far, .. } => near * far,
            _ => 1,
        }
    }

    /// The role that holds a row's `nth` chunk, counting its data first and then its parity.
    #[inline]
    pub fn role(self, roles: u64, row: u64, nth: u64) -> u64 {
        let Self::Parity {
            rotating,
            fixed,
            rotation,
            symmetric,
        } = self
        else {
            return nth;
        };
        let circle = roles - fixed;
        let data = circle - rotating;
        let parity = match rotation {
            Rotation::First => 0,
            Rotation::Last => data,
            Rotation::Left => circle - 1 - row % circle,
            Rotation::Right => row % circle,
        };
        // Data starts after the parity if that is asked for, or if Q has wrapped to role 0.
        let follows_parity = symmetric || parity + rotating > circle;
        match nth {
            _ if nth >= circle => nth,
            _ if nth >= data || follows_parity => (parity + rotating + nth) % circle,
            _ if nth < parity => nth,
            _ => nth + rotating,
        }
    }

    /// The role and the row of each copy of a chunk. Only far copies depend on a member's `rows`.
    #[inline]
    pub fn places(self, roles: u64, rows: u64, chunk: u64) -> impl Iterator<Item = (u64, u64)> {
        (0..self.copies(roles)).map(move |copy| match self {
            Self::Mirrored => (copy, chunk),
            Self::Striped | Self::Parity { .. } => {
                let data = roles - self.parities();
                (self.role(roles, chunk / data, chunk % data), chunk / data)
            }
            Self::Copies {
                near,
                far,
                offset,
                set,
            } => {
                let (spread, section) = if offset { (far, 1) } else { (1, rows / far) };
                let column = chunk * near % roles + copy / far;
                let row = chunk * near / roles * spread + column / roles;
                // The last set also has the roles that are too few for one of their own.
                let last_set = (roles / set - 1) * set;
                let next_far = |role: u64, _| {
                    let (first, size) = match roles - last_set > set && role + near > last_set {
                        true => (last_set, roles - last_set),
                        false => (role / set * set, set),
                    };
                    first + (role + near - first) % size
                };
                let role = (0..copy % far).fold(column % roles, next_far);
                (role, row + copy % far * section)
            }
        })
    }
}

/// One array's layout, and the members that it lies on.
#[derive(Clone, Debug)]
pub struct ArrayMap {
    pub level: Layout,
    /// Above 0, unless the level is `Mirrored`.
    pub chunk_bytes: u64,
    /// How much of each member holds data.
    pub component_bytes: u64,
    /// For each of md's roles, its member's data area. `None` if it is missing.
    pub roles: Vec<Option<Span>>,
    /// Where md keeps its superblocks and bitmaps.
    pub metadata: Vec<Span>,
}

impl ArrayMap {
    /// Visits the member bytes under some of the array's, each with its offset in the array.
    pub fn map(&self, bytes: Range<u64>, access: Access, mut visit: impl FnMut(u64, Span)) {
        let chunk_bytes = match self.level {
            Layout::Mirrored => u64::MAX,
            _ => self.chunk_bytes,
        };
        let mut at = bytes.start;
        while at < bytes.end {
            let within = at % chunk_bytes;
            let len = (chunk_bytes - within).min(bytes.end - at);
            let places = self.places(at / chunk_bytes, access).into_iter();
            let spans = places.filter_map(|(role, row)| {
                let Span { slot, offset, .. } = self.roles[role as usize]?;
                let offset = offset + row * chunk_bytes + within;
                Some(Span { slot, offset, len })
            });
            let wanted = if access == Access::Locate {
                1
            } else {
                usize::MAX
            };
            spans.take(wanted).for_each(|span| visit(at, span));
            at += len;
        }
    }

    /// The roles and rows that an access to a chunk may touch.
    fn places(&self, chunk: u64, access: Access) -> Vec<(u64, u64)> {
        let roles = self.roles.len() as u64;
        let rows = self
            .component_bytes
            .checked_div(self.chunk_bytes)
            .unwrap_or(0);
        let copies: Vec<_> = self.level.places(roles, rows, chunk).collect();
        let (role, row) = copies[0];
        let needs_row = match access {
            Access::Locate => false,
            Access::Read => self.roles[role as usize].is_none(),
            Access::Write => true,
        };
        match needs_row && self.level.parities() > 0 {
            true => (0..roles).map(|role| (role, row)).collect(),
            false => copies,
        }
    }
}
