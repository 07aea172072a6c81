// SPDX-License-Identifier: GPL-2.0

//! Tasks from affine loop nests over disk-resident arrays.
//!
//! Each iteration becomes a task, so let an element be a tile or a panel. The iterations are
//! enumerated, which makes the dependences exact.
//!
//! ```
//! use paraid::disks::Striping;
//! use paraid::plan::{loops::*, planner};
//!
//! let mut program = Program::default();
//! let a = program.array("A", &[8, 8], 4096, Striping::new(0, 4, 4096, 4)?);
//! let b = program.array("B", &[8, 8], 4096, Striping::new(0, 4, 4096, 4)?);
//! let (i, j) = (Affine::index(0), Affine::index(1));
//! let transpose = Nest::new(0.5).over(0, 7).over(0, 7).read(a, [i, j]).write(b, [j, i]);
//! program.push(&transpose, 2)?;
//! let options = planner::Options { workers: 2, ..Default::default() };
//! for step in planner::plan(program.tasks(), options)?.steps {
//!     println!("{:?} on worker {}", program.iterations()[step.task].indices, step.worker);
//! }
//! # anyhow::Ok(())
//! ```

use super::planner::{Task, MAX_TASKS};
use crate::disks::{Disks, Placement};
use anyhow::{ensure, Context, Result};
use std::collections::{BTreeMap, HashMap};
use std::ops;

pub const MAX_DEPTH: usize = 6;

/// A constant plus multiples of loop indices, built with `+`, `-` and `*`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Affine {
    constant: i64,
    factors: [i64; MAX_DEPTH],
}

impl Affine {
    /// The index of the loop at `depth`; the outermost is 0.
    ///
    /// # Panics
    ///
    /// If `depth` is not below [`MAX_DEPTH`].
    pub fn index(depth: usize) -> Self {
        let mut index = Self::default();
        index.factors[depth] = 1;
        index
    }

    fn at(&self, indices: &[i64]) -> Result<i64> {
        let mut inner = self.factors.iter().skip(indices.len());
        ensure!(
            inner.all(|&factor| factor == 0),
            "an expression uses the index of a loop that is not around it"
        );
        let add =
            |sum: i64, (factor, index): (&i64, &i64)| sum.checked_add(factor.checked_mul(*index)?);
        let mut terms = self.factors.iter().zip(indices);
        terms
            .try_fold(self.constant, add)
            .context("an expression overflows")
    }
}

impl From<i64> for Affine {
    fn from(constant: i64) -> Self {
        Self {
            constant,
            ..Self::default()
        }
    }
}

impl<T: Into<Affine>> ops::Add<T> for Affine {
    type Output = Self;

    fn add(self, other: T) -> Self {
        let other = other.into();
        Self {
            constant: self.constant + other.constant,
            factors: std::array::from_fn(|depth| self.factors[depth] + other.factors[depth]),
        }
    }
}

impl<T: Into<Affine>> ops::Sub<T> for Affine {
    type Output = Self;

    fn sub(self, other: T) -> Self {
        self + other.into() * -1
    }
}

impl ops::Mul<i64> for Affine {
    type Output = Self;

    fn mul(self, by: i64) -> Self {
        Self {
            constant: self.constant * by,
            factors: self.factors.map(|factor| factor * by),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ArrayId(usize);

struct Array {
    name: String,
    shape: Vec<u64>,
    element_bytes: u64,
    placement: Box<dyn Placement>,
}

impl Array {
    fn bytes(&self, subscripts: &[Affine], indices: &[i64]) -> Result<ops::Range<u64>> {
        let Self { name, shape, .. } = self;
        ensure!(
            subscripts.len() == shape.len(),
            "{name} takes {} subscripts",
            shape.len()
        );
        let mut element = Some(0u64);
        for (subscript, &size) in subscripts.iter().zip(shape) {
            let value = subscript.at(indices)?;
            let inside = u64::try_from(value).ok().filter(|&value| value < size);
            let value = inside.with_context(|| format!("{value} is outside {name}{shape:?}"))?;
            element = element.and_then(|outer| outer.checked_mul(size)?.checked_add(value));
        }
        let end = element.and_then(|at| at.checked_add(1)?.checked_mul(self.element_bytes));
        let end = end.with_context(|| format!("{name} is too large"))?;
        Ok(end - self.element_bytes..end)
    }
}

struct Reference {
    array: ArrayId,
    subscripts: Vec<Affine>,
    writes: bool,
}

/// Perfectly nested loops, and what their body reads and writes.
pub struct Nest {
    seconds: f64,
    bounds: Vec<(Affine, Affine)>,
    references: Vec<Reference>,
}

impl Nest {
    /// A nest whose body takes `seconds`.
    pub fn new(seconds: f64) -> Self {
        Self {
            seconds,
            bounds: Vec::new(),
            references: Vec::new(),
        }
    }

    /// Adds an inner loop from `first` to `last`, both included.
    pub fn over(mut self, first: impl Into<Affine>, last: impl Into<Affine>) -> Self {
        self.bounds.push((first.into(), last.into()));
        self
    }

    pub fn read(self, array: ArrayId, subscripts: impl Into<Vec<Affine>>) -> Self {
        self.refer(array, subscripts.into(), false)
    }

    pub fn write(self, array: ArrayId, subscripts: impl Into<Vec<Affine>>) -> Self {
        self.refer(array, subscripts.into(), true)
    }

    fn refer(mut self, array: ArrayId, subscripts: Vec<Affine>, writes: bool) -> Self {
        self.references.push(Reference {
            array,
            subscripts,
            writes,
        });
        self
    }

    /// Every iteration's indices, in order.
    fn space(&self, limit: usize) -> Result<Vec<Vec<i64>>> {
        ensure!(self.bounds.len() <= MAX_DEPTH, "over {MAX_DEPTH} loops");
        let mut points = vec![Vec::new()];
        for (first, last) in &self.bounds {
            let mut deeper = Vec::new();
            for outer in &points {
                let (first, last) = (first.at(outer)?, last.at(outer)?);
                ensure!(
                    i128::from(last) - i128::from(first) < (limit - deeper.len()) as i128,
                    "over {MAX_TASKS} iterations: use larger elements"
                );
                deeper.extend((first..=last).map(|index| [outer, &[index][..]].concat()));
            }
            points = deeper;
        }
        Ok(points)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Iteration {
    /// Which nest, counted as they were pushed.
    pub nest: usize,
    pub indices: Vec<i64>,
    /// The disks of each reference.
    pub accesses: Vec<Disks>,
}

/// Who last wrote an element, and who has read it since.
#[derive(Default)]
struct History {
    writer: Option<usize>,
    readers: Vec<usize>,
}

/// Nests that run one after another. Task `n` is iteration `n`.
#[derive(Default)]
pub struct Program {
    arrays: Vec<Array>,
    nests: usize,
    tasks: Vec<Task>,
    iterations: Vec<Iteration>,
    histories: HashMap<(ArrayId, u64), History>,
}

impl Program {
    /// Declares a row-major array, with subscripts from 0, in a file of its own. The placement is
    /// a [`crate::Striping`], or a [`crate::stack::FileMap`] for a real file.
    pub fn array(
        &mut self,
        name: &str,
        shape: &[u64],
        element_bytes: u64,
        placement: impl Placement + 'static,
    ) -> ArrayId {
        self.arrays.push(Array {
            name: name.into(),
            shape: shape.into(),
            element_bytes,
            placement: Box::new(placement),
        });
        ArrayId(self.arrays.len() - 1)
    }

    /// Appends a nest, whose outermost loop is shared among `workers` in blocks.
    /// If it is refused, the program is as it was.
    pub fn push(&mut self, nest: &Nest, workers: usize) -> Result<()> {
        let number = self.nests;
        let space = nest.space(MAX_TASKS.saturating_sub(self.tasks.len()));
        let space = space.with_context(|| format!("nest {number}"))?;
        let locate = |indices: &Vec<i64>| {
            let bytes = |reference: &Reference| {
                let array = self.arrays.get(reference.array.0);
                let array = array.context("an array belongs to another program")?;
                let bytes = array.bytes(&reference.subscripts, indices)?;
                Ok((bytes.start, array.placement.disks(bytes)))
            };
            let places = nest
                .references
                .iter()
                .map(bytes)
                .collect::<Result<Vec<_>>>();
            places.with_context(|| format!("nest {number}, iteration {indices:?}"))
        };
        let places = space.iter().map(locate).collect::<Result<Vec<_>>>()?;

        let outer = |indices: Option<&Vec<i64>>| indices.and_then(|all| all.first().copied());
        let first = outer(space.first()).unwrap_or(0);
        let rows = outer(space.last()).unwrap_or(0).abs_diff(first) as usize + 1;
        for (indices, places) in space.into_iter().zip(places) {
            let row = outer(Some(&indices)).unwrap_or(0).abs_diff(first) as usize;
            let (offsets, accesses): (Vec<_>, Vec<_>) = places.into_iter().unzip();
            let after = self.record(&nest.references, &offsets);
            self.tasks.push(Task {
                disks: accesses.iter().copied().sum(),
                seconds: nest.seconds,
                worker: Some(row.saturating_mul(workers) / rows),
                after,
            });
            self.iterations.push(Iteration {
                nest: number,
                indices,
                accesses,
            });
        }
        self.nests += 1;
        Ok(())
    }

    /// Notes the next task's accesses, and gives its flow, anti and output dependences.
    fn record(&mut self, references: &[Reference], offsets: &[u64]) -> Vec<usize> {
        let task = self.tasks.len();
        let mut after = Vec::new();
        for (reference, &offset) in references.iter().zip(offsets) {
            let history = self.histories.entry((reference.array, offset)).or_default();
            after.extend(history.writer);
            if reference.writes {
                after.append(&mut history.readers);
                history.writer = Some(task);
            } else {
                history.readers.push(task);
            }
        }
        after.retain(|&before| before != task);
        after.sort_unstable();
        after.dedup();
        after
    }

    pub fn tasks(&self) -> &[Task] {
        &self.tasks
    }

    pub fn iterations(&self) -> &[Iteration] {
        &self.iterations
    }

    /// One worker's iterations, by tag.
    pub fn classes(&self, worker: usize) -> BTreeMap<Disks, Vec<&Iteration>> {
        let mut classes = BTreeMap::<_, Vec<_>>::new();
        for (task, iteration) in self.tasks.iter().zip(&self.iterations) {
            if task.worker == Some(worker) {
                classes.entry(task.disks).or_default().push(iteration);
            }
        }
        classes
    }
}
