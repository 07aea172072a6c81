// SPDX-License-Identifier: GPL-2.0

//! The commands that stop and start a disk, for the module and for `pdadm probe`.

const TEST_UNIT_READY: u8 = 0x00;
const REQUEST_SENSE: u8 = 0x03;
const START_STOP_UNIT: u8 = 0x1b;
const ATA_PASS_THROUGH: u8 = 0x85;
const IMMEDIATE: u8 = 1;
/// The modifier and action bytes of START STOP UNIT.
const STOP: [u8; 2] = [0, 0];
const START: [u8; 2] = [0, 1];
const IDLE_C: [u8; 2] = [2, 0x20];
const STANDBY: [u8; 2] = [0, 0x30];
const ATA_NON_DATA: u8 = 3 << 1;
const ATA_RETURN_REGISTERS: u8 = 0x20;
const ATA_STANDBY_IMMEDIATE: u8 = 0xe0;
const ATA_IDLE_IMMEDIATE: u8 = 0xe1;
const ATA_CHECK_POWER_MODE: u8 = 0xe5;
const NOT_READY: u8 = 2;
const UNIT_ATTENTION: u8 = 6;
const LOW_POWER_CONDITION: u8 = 0x5e;
const MEDIUM_NOT_PRESENT: u8 = 0x3a;
/// As much sense data as Linux keeps.
pub const SENSE_BYTES: usize = 96;

/// Sense data, in the fixed or the descriptor format.
pub struct Sense(pub [u8; SENSE_BYTES]);

impl Sense {
    /// What a command leaves if the disk did not answer.
    pub const NONE: Self = Self([0; SENSE_BYTES]);

    fn has_descriptors(&self) -> bool {
        self.0[0] & 0x7e == 0x72
    }

    /// The key, code and qualifier.
    pub fn cause(&self) -> [u8; 3] {
        match self.has_descriptors() {
            true => [self.0[1] & 0xf, self.0[2], self.0[3]],
            false => [self.0[2] & 0xf, self.0[12], self.0[13]],
        }
    }

    /// The count register that an ATA command left.
    fn ata_count(&self) -> Option<u8> {
        let count = self.0[if self.has_descriptors() { 13 } else { 6 }];
        matches!(self.cause(), [_, 0, 0x1d]).then_some(count)
    }
}

/// Carries commands to one disk.
pub trait Transport {
    /// Sends a command of at most 16 bytes, which may fill `reply`, and waits for its end.
    fn send(&self, cdb: &[u8], reply: &mut [u8]) -> Result<(), Sense>;

    /// Whether the disk is known to be an ATA one.
    fn is_ata(&self) -> bool;
}

/// A command that stops a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// START STOP UNIT with the standby condition, from which even a SAS disk wakes by itself.
    Standby,
    /// START STOP UNIT with neither a condition nor the start bit.
    Unit,
    /// ATA's STANDBY IMMEDIATE, passed through.
    Ata,
}

impl Stop {
    /// In the order in which they are tried.
    pub const ALL: [Self; 3] = [Self::Standby, Self::Unit, Self::Ata];
}

/// A command that tells whether a disk is stopped, without waking it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Probe {
    /// TEST UNIT READY.
    Readiness,
    /// REQUEST SENSE.
    Condition,
    /// ATA's CHECK POWER MODE.
    AtaMode,
}

/// A disk's spindle.
pub struct Unit<T>(pub T);

impl<T: Transport> Unit<T> {
    /// Success means only that the command was accepted.
    pub fn stop_by(&self, command: Stop) -> Result<(), Sense> {
        match command {
            Stop::Standby => self.start_stop(0, STANDBY),
            Stop::Unit => self.start_stop(0, STOP),
            Stop::Ata => self.ata(ATA_STANDBY_IMMEDIATE, 0),
        }
    }

    /// It may return before the disk spins.
    pub fn start(&self) -> Result<(), Sense> {
        self.start_stop(IMMEDIATE, START)
            .or_else(|_| self.start_and_wait())
    }

    /// Returns when the disk spins.
    pub fn start_and_wait(&self) -> Result<(), Sense> {
        self.start_stop(0, START)
    }

    /// Undoes [`Stop::Ata`].
    pub fn start_ata(&self) -> Result<(), Sense> {
        self.ata(ATA_IDLE_IMMEDIATE, 0)
    }

    /// Asks for a reduced speed.
    pub fn slow(&self) -> Result<(), Sense> {
        self.start_stop(0, IDLE_C)
    }

    /// Whether the disk is stopped or still spinning up. A broken one is neither.
    pub fn is_unready(&self) -> bool {
        self.is_stopped(Probe::Readiness) == Some(true)
    }

    /// The first probe by which the disk reports that it is stopped.
    pub fn confirming_probe(&self, by_ata: bool) -> Option<Probe> {
        let second = match by_ata || self.0.is_ata() {
            true => Probe::AtaMode,
            false => Probe::Condition,
        };
        [Probe::Readiness, second]
            .into_iter()
            .find(|&probe| self.is_stopped(probe) == Some(true))
    }

    /// Gives `None` if the disk does not answer.
    pub fn is_stopped(&self, probe: Probe) -> Option<bool> {
        match probe {
            Probe::Readiness => match self.readiness() {
                Ok(()) => Some(false),
                Err([NOT_READY, code, _]) if code != MEDIUM_NOT_PRESENT => Some(true),
                Err(_) => None,
            },
            Probe::Condition => {
                let mut reply = Sense::NONE;
                let cdb = [REQUEST_SENSE, 0, 0, 0, SENSE_BYTES as u8, 0];
                self.0.send(&cdb, &mut reply.0).ok()?;
                let [key, code, qualifier] = reply.cause();
                (key == 0).then_some(matches!(
                    (code, qualifier),
                    (LOW_POWER_CONDITION, 2 | 4 | 9 | 0xa)
                ))
            }
            Probe::AtaMode => {
                let registers = self.ata(ATA_CHECK_POWER_MODE, ATA_RETURN_REGISTERS).err()?;
                Some(registers.ata_count()? <= 1)
            }
        }
    }

    fn readiness(&self) -> Result<(), [u8; 3]> {
        let test = || {
            let answer = self.0.send(&[TEST_UNIT_READY, 0, 0, 0, 0, 0], &mut []);
            answer.map_err(|sense| sense.cause())
        };
        match test() {
            // A unit attention reports an earlier event, and is cleared by being reported.
            Err([UNIT_ATTENTION, ..]) => test(),
            first => first,
        }
    }

    fn start_stop(&self, flags: u8, [modifier, action]: [u8; 2]) -> Result<(), Sense> {
        let cdb = [START_STOP_UNIT, flags, 0, modifier, action, 0];
        self.0.send(&cdb, &mut [])
    }

    fn ata(&self, command: u8, flags: u8) -> Result<(), Sense> {
        let mut cdb = [0; 16];
        (cdb[0], cdb[1], cdb[2], cdb[14]) = (ATA_PASS_THROUGH, ATA_NON_DATA, flags, command);
        self.0.send(&cdb, &mut [])
    }
}
