// SPDX-License-Identifier: GPL-2.0

use paraid_plan::loops::{Affine, Nest, Program};
use paraid_plan::planner::{plan, Options};
use paraid_plan::{Disks, Placement, Striping};

/// Section 5.4 of Son et al.: U and half of V are on disk 0, and the rest of V on disk 1. Their
/// subscripts start at 1 and ours at 0.
#[test]
fn the_papers_worked_example() {
    let mut program = Program::default();
    let u = program.array("U", &[30], 1, Striping::new(0, 1, 30, 2).unwrap());
    let v = program.array("V", &[30], 1, Striping::new(0, 2, 15, 2).unwrap());
    let i = Affine::index(0);
    let nest = Nest::new(1.0).over(1, 29).write(u, [i - 1]);
    program
        .push(&nest.read(v, [Affine::from(31) - i - 1]), 1)
        .unwrap();
    let classes = program.classes(0);
    let class = |disks: &[usize]| -> Vec<_> {
        let members = classes.get(&disks.iter().copied().collect()).into_iter();
        members.flatten().map(|it| it.indices[0]).collect()
    };
    assert_eq!(class(&[0]), Vec::from_iter(16..=29));
    assert_eq!(class(&[1]), [0; 0]);
    assert_eq!(class(&[0, 1]), Vec::from_iter(1..=15));
}

/// The oracle knows nothing of dependences: it runs the loops in both orders.
#[test]
fn a_reordered_program_computes_the_same_values() {
    const SIZE: usize = 40;
    let mut reordered = 0;
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let workers = random.usize(1..4);
        let mut program = Program::default();
        let arrays = [0, 1].map(|disk| {
            let striping = Striping::new(disk, 3, 8 * random.u64(1..5), 4).unwrap();
            program.array("A", &[SIZE as u64], 8, striping)
        });
        let (i, j) = (Affine::index(0), Affine::index(1));
        // Each nest is `A[x] = mix(B[y], C[z])`, for subscripts `a i + b j + c`.
        let mut bodies = Vec::new();
        for _ in 0..3 {
            let body = [(); 3].map(|()| (random.usize(0..2), [(); 3].map(|()| random.i64(0..4))));
            let [x, y, z] = body.map(|(array, [a, b, c])| (arrays[array], [i * a + j * b + c]));
            let nest = Nest::new(1.0).over(0, 5).over(i, 6);
            let nest = nest.read(y.0, y.1).read(z.0, z.1).write(x.0, x.1);
            program.push(&nest, workers).unwrap();
            bodies.push(body);
        }
        let execute = |order: &[usize]| {
            let mut values: Vec<_> = (0..2 * SIZE as u64).collect();
            for iteration in order.iter().map(|&task| &program.iterations()[task]) {
                let [x, y, z] = bodies[iteration.nest].map(|(array, [a, b, c])| {
                    array * SIZE
                        + (a * iteration.indices[0] + b * iteration.indices[1] + c) as usize
                });
                values[x] = fastrand::Rng::with_seed(values[y] ^ values[z].rotate_left(7)).u64(..);
            }
            values
        };
        let options = Options {
            workers,
            ..Options::default()
        };
        let steps = plan(program.tasks(), options).unwrap().steps;
        let planned: Vec<_> = steps.iter().map(|step| step.task).collect();
        let given = Vec::from_iter(0..program.tasks().len());
        assert_eq!(execute(&planned), execute(&given), "seed {seed}");
        reordered += usize::from(planned != given);
    }
    assert!(reordered > 200, "{reordered}");
}

#[test]
fn a_bad_nest_is_refused_with_its_place() {
    let mut program = Program::default();
    let a = program.array("A", &[4], 1, Striping::new(0, 1, 1, 1).unwrap());
    let (i, j) = (Affine::index(0), Affine::index(1));
    let over = |last: i64| Nest::new(1.0).over(0, last);
    for (nest, words) in [
        (over(4).read(a, [i]), "iteration [4]: 4 is outside A[4]"),
        (over(3).read(a, [j]), "not around it"),
        (over(3).read(a, [i, i]), "A takes 1 subscripts"),
        (over(i64::MAX), "iterations: use larger elements"),
    ] {
        let error = format!("{:#}", program.push(&nest, 1).unwrap_err());
        assert!(error.contains(words), "{error}");
    }
    assert!(program.tasks().is_empty());
}

#[test]
fn striping_wraps_round() {
    let striping = Striping::new(3, 3, 10, 4).unwrap();
    assert_eq!(striping.disks(9..11), Disks(0b1001));
    assert_eq!(striping.disks(30..40), Disks(0b1000));
    assert_eq!(striping.disks(0..u64::MAX), Disks(0b1011));
    assert_eq!(striping.disks(5..5), Disks::NONE);
}
