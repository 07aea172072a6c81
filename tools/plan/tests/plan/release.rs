// SPDX-License-Identifier: GPL-2.0

//! A program written against release 25c5a5a, which must go on compiling.
//!
//! It names what needs a running set. The other files here were written against that release too.

use anyhow::Result;
use paraid_plan::hint::{Gear, Hint, Hints, Window};
use paraid_plan::planner::{Refusal, Step, MAX_TASKS, MAX_WORKERS};
use paraid_plan::power::{Call, Cost, Model};
use paraid_plan::stack::{coalesce, Access, Array, Extent, FileMap, Level, Span, Stack};
use paraid_plan::{study, Disks, Placement};
use paraid_profile::Profile;
use std::{path::Path, rc::Rc, time::Duration};

fn use_a_running_set(path: &Path, args: &study::Args) -> Result<Disks> {
    let Stack { set, .. } = Stack::under(path)?;
    let hints = Hints::open(&set)?;
    for hint in [
        Hint::Gear(Gear::Of(3)),
        Hint::Up(1),
        Hint::Down(2),
        Hint::Slow(3),
    ] {
        hints.give(hint, Duration::ZERO, Duration::from_secs(60))?;
        let _ready: bool = hints.wait(hint)?;
    }
    let mut windows: Vec<Window> = hints.windows()?;
    windows.push(Window {
        start_minute: 120u32,
        minutes: 60u32,
        gear: Gear::Top,
        weekdays: 1u8,
    });
    hints.set_windows(&windows)?;
    hints.release()?;
    let _rows: Vec<study::Row> = study::compare(args, Profile::load("es3")?)?;
    study::run(args, Profile::SSD)?;
    Ok(FileMap::open(path)?.disks(0..1))
}

#[test]
fn the_interface_of_the_release_stands() {
    let _: fn(&Path, &study::Args) -> Result<Disks> = use_a_running_set;
    let _: (Option<(Refusal, Step, Call)>, [usize; 2]) = (None, [MAX_TASKS, MAX_WORKERS]);
    let Cost { seconds, .. } = Model::spin_down(Profile::ES3).shift(0, 1);
    assert_eq!(seconds, Profile::ES3.spin_up_s);

    let area = |slot| {
        Some(Span {
            slot,
            offset: 0,
            len: 64,
        })
    };
    let whole = vec![Extent {
        start: 0,
        len: 128,
        target: 0,
    }];
    let stack = Stack {
        set: "nas".into(),
        device: "md0".into(),
        array: Array {
            level: Level::new("raid5", 2, 3).unwrap(),
            chunk_bytes: 4,
            component_bytes: 64,
            roles: (0..3).map(area).collect(),
            metadata: Vec::new(),
        },
        extents: whole.clone(),
    };
    assert!(matches!(
        stack.array.level,
        Level::Parity { rotating: 1, .. }
    ));
    let file = FileMap {
        stack: Rc::new(stack),
        extents: whole,
    };
    assert_eq!(file.disks_for(8..12, Access::Locate), Disks(0b100));
    let mut spans = file.spans(0..4, Access::Write);
    coalesce(&mut spans);
    assert_eq!(
        spans.iter().map(Span::to_string).collect::<Vec<_>>(),
        ["0:0:4", "1:0:4", "2:0:4"]
    );
}
