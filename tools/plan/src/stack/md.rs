// SPDX-License-Identifier: GPL-2.0

//! Where md puts each chunk.

use super::{Access, Span};
use anyhow::{bail, Result};
use std::ops::Range;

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
pub enum Level {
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

impl Level {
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
        let (near, far) = (layout & 0xff, (layout >> 8) & 0xff);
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
}

#[derive(Clone, Debug)]
pub struct Array {
    pub level: Level,
    /// Above 0, unless the level is `Mirrored`.
    pub chunk_bytes: u64,
    /// How much of each member holds data.
    pub component_bytes: u64,
    /// For each of md's roles, its member's data area. `None` if it is missing.
    pub roles: Vec<Option<Span>>,
    /// Where md keeps its superblocks and bitmaps.
    pub metadata: Vec<Span>,
}

impl Array {
    /// Visits the member bytes under some of the array's, each with its offset in the array.
    pub fn map(&self, bytes: Range<u64>, access: Access, mut visit: impl FnMut(u64, Span)) {
        let chunk_bytes = match self.level {
            Level::Mirrored => u64::MAX,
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
        let whole = |row| (0..roles).map(|role| (role, row)).collect();
        match self.level {
            Level::Striped => vec![(chunk % roles, chunk / roles)],
            Level::Mirrored => whole(0),
            Level::Parity {
                rotating,
                fixed,
                rotation,
                symmetric,
            } => {
                let circle = roles - fixed;
                let (row, nth) = (chunk / (circle - rotating), chunk % (circle - rotating));
                let parity = match rotation {
                    Rotation::First => 0,
                    Rotation::Last => circle - rotating,
                    Rotation::Left => circle - 1 - row % circle,
                    Rotation::Right => row % circle,
                };
                // Data starts after the parity if that is asked for, or if Q has wrapped to role 0.
                let role = if symmetric || parity + rotating > circle {
                    (parity + rotating + nth) % circle
                } else if nth < parity {
                    nth
                } else {
                    nth + rotating
                };
                match (access, self.roles[role as usize]) {
                    (Access::Write, _) | (Access::Read, None) => whole(row),
                    _ => vec![(role, row)],
                }
            }
            Level::Copies {
                near,
                far,
                offset,
                set,
            } => {
                let (spread, section) = match offset {
                    true => (far, 1),
                    false => (1, self.component_bytes / self.chunk_bytes / far),
                };
                // The last set also has the roles that are too few for one of their own.
                let last_set = (roles / set - 1) * set;
                let mut places = Vec::new();
                for copy in 0..near {
                    let column = chunk * near % roles + copy;
                    let row = chunk * near / roles * spread + column / roles;
                    let mut role = column % roles;
                    for nth in 0..far {
                        places.push((role, row + nth * section));
                        let (first, size) = match roles - last_set > set && role + near > last_set {
                            true => (last_set, roles - last_set),
                            false => (role / set * set, set),
                        };
                        role = first + (role + near - first) % size;
                    }
                }
                places
            }
        }
    }
}
