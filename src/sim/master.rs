//! A master on the simulated line, as a PLC is: it asks the same reads round after round.

use std::time::Duration;

use crate::time::Moment;
use crate::wire::{Address, Pdu};

const TIMEOUT: Duration = Duration::from_millis(500);
const TURNAROUND: Duration = Duration::from_millis(10);

pub struct Master {
    /// Each with the pause that its device needs afterwards.
    reads: Vec<(Address, Pdu, Duration)>,
    period: Duration,
    next: usize,
    round_began: Moment,
    due: Moment,
}

impl Master {
    pub fn new(reads: Vec<(Address, Pdu, Duration)>, period: Duration, now: Moment) -> Self {
        Self {
            reads,
            period,
            next: 0,
            round_began: now,
            due: now,
        }
    }

    pub fn due(&self) -> Option<Moment> {
        (!self.reads.is_empty()).then_some(self.due)
    }

    /// Follow with `wait`.
    pub fn ask(&mut self, now: Moment) -> Option<(Address, Pdu)> {
        let (address, read, _) = self.reads.get(self.next).filter(|_| self.due <= now)?;
        if self.next == 0 {
            self.round_began = now;
        }
        Some((*address, read.clone()))
    }

    /// The request ends at `asked`. `reply` is when the next frame begins and ends, if one is coming.
    pub fn wait(&mut self, asked: Moment, reply: Option<(Moment, Moment)>) {
        let ended = match reply {
            Some((began, ended)) if began <= asked + TIMEOUT => ended,
            _ => asked + TIMEOUT,
        };
        self.due = ended + TURNAROUND.max(self.reads[self.next].2);
        self.next = (self.next + 1) % self.reads.len();
        if self.next == 0 {
            self.due = self.due.max(self.round_began + self.period);
        }
    }
}
