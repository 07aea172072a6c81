// SPDX-License-Identifier: GPL-2.0

//! The time and energy of moving a gigabyte, plain or compressed.

use crate::power::Profile;

/// What was measured of a codec. Times are seconds of one CPU for each GB of plain data.
#[derive(Clone, Copy)]
pub struct Measured {
    pub ratio: f64,
    pub compress_s: f64,
    pub decompress_s: f64,
}

impl Measured {
    pub const PLAIN: Self = Self {
        ratio: 1.0,
        compress_s: 0.0,
        decompress_s: 0.0,
    };
}

#[derive(Clone, Copy)]
pub struct Machine {
    pub disk: Profile,
    /// What one busy CPU adds.
    pub cpu_w: f64,
    pub cpus: u32,
    /// What the rest of the machine draws for as long as the job lasts.
    pub system_w: f64,
    /// Whether the disk and the machine stay on afterwards, so that finishing early saves nothing.
    pub stays_on: bool,
}

#[derive(Clone, Copy)]
pub struct Cost {
    pub seconds: f64,
    pub joules: f64,
}

impl Cost {
    pub fn energy_delay(self) -> f64 {
        self.seconds * self.joules
    }
}

#[derive(Clone, Copy)]
pub struct Costs {
    pub write: Cost,
    pub read: Cost,
}

impl Machine {
    pub fn costs(&self, codec: Measured) -> Costs {
        let disk_s = codec.ratio * 1000.0 / self.disk.transfer_mb_s;
        let cost = |cpu_s: f64| {
            // The disk and the CPUs work at the same time.
            let seconds = disk_s.max(cpu_s / f64::from(self.cpus));
            let passive_w = if self.stays_on {
                0.0
            } else {
                self.disk.idle_w + self.system_w
            };
            let active_j = self.disk.service_w() * disk_s + self.cpu_w * cpu_s;
            Cost {
                seconds,
                joules: active_j + passive_w * seconds,
            }
        };
        Costs {
            write: cost(codec.compress_s),
            read: cost(codec.decompress_s),
        }
    }

    /// The share of the energy of one write and so many reads that a codec saves.
    pub fn saving(&self, codec: Measured, reads_per_write: f64) -> f64 {
        let joules = |codec| {
            let Costs { write, read } = self.costs(codec);
            write.joules + reads_per_write * read.joules
        };
        1.0 - joules(codec) / joules(Measured::PLAIN).max(1e-9)
    }

    pub fn break_even(&self, codec: Measured, metric: fn(Cost) -> f64) -> BreakEven {
        let (plain, packed) = (self.costs(Measured::PLAIN), self.costs(codec));
        let write_loss = metric(packed.write) - metric(plain.write);
        let read_gain = metric(plain.read) - metric(packed.read);
        match (write_loss < 0.0, read_gain > 0.0) {
            (false, true) => BreakEven::Above(write_loss / read_gain),
            (false, false) => BreakEven::Never,
            (true, _) if read_gain >= 0.0 => BreakEven::Always,
            (true, _) => BreakEven::Below(write_loss / read_gain),
        }
    }
}

/// At how many reads per write compression wins.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BreakEven {
    Always,
    Above(f64),
    Below(f64),
    Never,
}

#[test]
fn costs_match_a_worked_example() {
    let disk = Profile {
        active_w: 12.0,
        idle_w: 8.0,
        transfer_mb_s: 100.0,
        ..Profile::ES3
    };
    let machine = Machine {
        disk,
        cpu_w: 10.0,
        cpus: 2,
        system_w: 0.0,
        stays_on: false,
    };
    let codec = Measured {
        ratio: 0.5,
        compress_s: 12.0,
        decompress_s: 1.0,
    };
    // Plain: 10 s at 12 W. Write: 20 J + 120 J + 6 s at 8 W. Read: 20 J + 10 J + 5 s at 8 W.
    let Costs { write, read } = machine.costs(codec);
    assert_eq!(
        [write.seconds, write.joules, read.seconds, read.joules],
        [6.0, 188.0, 5.0, 70.0]
    );
    assert_eq!(
        machine.break_even(codec, |it| it.joules),
        BreakEven::Above(68.0 / 50.0)
    );
    assert_eq!(
        machine.break_even(codec, Cost::energy_delay),
        BreakEven::Always
    );
    assert!(machine.saving(codec, 1.0) < 0.0 && machine.saving(codec, 2.0) > 0.0);
    let noise = Measured {
        ratio: 1.0,
        ..codec
    };
    assert_eq!(machine.break_even(noise, |it| it.joules), BreakEven::Never);
    let slow_reader = Measured {
        compress_s: 1.0,
        decompress_s: 12.0,
        ..codec
    };
    assert_eq!(
        machine.break_even(slow_reader, |it| it.joules),
        BreakEven::Below(50.0 / 68.0)
    );
    assert_eq!(
        Machine {
            stays_on: true,
            ..machine
        }
        .costs(codec)
        .read
        .joules,
        30.0
    );
}
