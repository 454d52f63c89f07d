//! How soon a device answers, and which reads it has answered at their exact size.
//!
//! `timeout = "auto"` is learnt for each address and quantity by itself, since a device may be slow for some reads only.
//! Only the wait is shortened. The guard lasts as with the whole timeout, so a wrong guess costs a read and never gives
//! a wrong value.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::contract::{Attempt, Outgoing};
use crate::settings::DeviceSettings;
use crate::time::Moment;
use crate::wire::{Pdu, Request, Span, Table};

const READS_KEPT: usize = 1024;
const RECENT: usize = 16;
/// Replies to one read before its timeout is shortened.
const SAMPLES: u8 = 3;
/// With this many different reads known, a new one that is no longer than they are is taken to be like them.
const PRECEDENTS: usize = 8;
/// One slow reply is remembered for some thousand others.
const FADING: u32 = 1024;
/// For the adapter, and a busy processor.
const MARGIN: Duration = Duration::from_millis(25);
const JITTER: Duration = Duration::from_millis(5);

#[derive(Default)]
struct Timing {
    slowest: Duration,
    samples: u8,
}

#[derive(Default)]
pub struct Pace {
    has_answered: bool,
    last_timeout: Option<Moment>,
    /// It may be slow until it has stored a write.
    follows_change: bool,
    recent: VecDeque<Duration>,
    /// By heading.
    reads: BTreeMap<u64, Timing>,
}

impl Pace {
    pub fn knows(&self, request: &Pdu) -> bool {
        self.reads.contains_key(&request.heading())
    }

    /// The time by which a reply that is neither lost nor late has begun.
    pub fn usual_limit(&self) -> Option<Duration> {
        self.recent
            .iter()
            .max()
            .map(|slowest| 2 * *slowest + JITTER)
    }

    pub fn is_well_known(&self) -> bool {
        self.recent.len() >= RECENT / 2
    }

    /// The time before which its replies do not begin.
    pub fn usual_start(&self) -> Option<Duration> {
        self.recent.iter().min().map(|fastest| *fastest * 3 / 4)
    }

    pub fn is_usual(&self, after: Duration) -> bool {
        self.usual_start().is_some_and(|start| after >= start) && Some(after) <= self.usual_limit()
    }

    /// Only what can be asked again without harm is ever given less than the whole timeout. Less must be known
    /// for an attempt that is not the last. After a timeout that goes only if it `may_hurry_again`.
    pub fn learnt_timeout(
        &self,
        outgoing: &Outgoing,
        device: &DeviceSettings,
        may_hurry_again: impl FnOnce() -> bool,
    ) -> Option<Duration> {
        let (read, is_last) = (&outgoing.telegram.pdu, outgoing.attempt == Attempt::Last);
        let is_plain_read =
            || Table::read_by(read.function()).is_some() && outgoing.telegram.is_harmless();
        let may_be_slow = || {
            self.follows_change || self.last_timeout.is_some() && (is_last || !may_hurry_again())
        };
        let (samples, precedents) = if is_last {
            (SAMPLES, PRECEDENTS)
        } else {
            (1, 1)
        };
        let own = || self.reads.get(&read.heading());
        let slowest = if outgoing.attempt == Attempt::Resync {
            self.recent.iter().copied().max()?
        } else if !device.learns_timeout || !is_plain_read() || may_be_slow() {
            return None;
        } else if let Some(timing) = own().filter(|timing| timing.samples >= samples) {
            timing.slowest
        } else {
            let own = own().map(|timing| timing.slowest).unwrap_or_default();
            self.slowest_like(read, precedents)?.max(own)
        };
        Some(device.timeout.min(2 * slowest + MARGIN))
    }

    /// The reads of one table that it has answered at their exact size.
    pub fn known_reads(&self) -> impl Iterator<Item = (Table, Span)> {
        self.reads.keys().filter_map(|heading| {
            let span = Span::counted((heading >> 16) as u16, (*heading as u16).into());
            Table::read_by((heading >> 32) as u8).zip(span)
        })
    }

    /// Some devices stay silent for registers that they lack.
    pub fn may_ignore(&self, request: &Pdu) -> bool {
        request.is_read() && !self.knows(request)
    }

    /// For a device that has ever answered: when it last timed out, unless it has answered since.
    pub fn silent_at(&self) -> Option<Option<Moment>> {
        self.has_answered.then_some(self.last_timeout)
    }

    pub fn note_timeout(&mut self, now: Moment) {
        self.last_timeout = Some(now);
    }

    /// `after` is `None` if the reply may have been a late one.
    pub fn note_reply(&mut self, after: Option<Duration>) {
        (self.has_answered, self.last_timeout) = (true, None);
        let Some(after) = after else { return };
        if self.recent.len() == RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back(after);
    }

    pub fn note_change(&mut self) {
        self.follows_change = true;
    }

    pub fn note_exact_reply(&mut self, request: &Pdu, after: Duration) {
        self.follows_change = !request.is_read();
        if Request::registers_read_by(request).is_none()
            && Table::read_by(request.function()).is_none()
        {
            return;
        }
        if self
            .reads
            .get(&request.heading())
            .is_some_and(|timing| after > 2 * timing.slowest + MARGIN)
        {
            self.learn_anew();
        }
        if self.reads.len() == READS_KEPT && !self.knows(request) {
            self.reads.pop_last();
        }
        let timing = self.reads.entry(request.heading()).or_default();
        timing.slowest = after.max(timing.slowest - timing.slowest / FADING);
        timing.samples = timing.samples.saturating_add(1);
    }

    /// The device may have turned slow for other reads too.
    pub fn learn_anew(&mut self) {
        self.reads
            .values_mut()
            .for_each(|timing| timing.samples = 0);
    }

    fn slowest_like(&self, read: &Pdu, precedents: usize) -> Option<Duration> {
        let (function, quantity) = (read.heading() >> 32, read.heading() as u16);
        let same_function = self.reads.range(function << 32..(function + 1) << 32);
        let alike = || {
            same_function
                .clone()
                .filter(|(heading, timing)| **heading as u16 >= quantity && timing.samples > 0)
        };
        alike()
            .nth(precedents - 1)
            .and_then(|_| alike().map(|(_, timing)| timing.slowest).max())
    }
}
