//! One request to a virtual device, from its parts to its answer.
//!
//! All parts are handed to their lines at once, in this order:
//!
//! 1. Those whose device is failing and has no `missing` marker. If the read must fail, it does so early.
//! 2. Those of devices that are expected to answer.
//! 3. Those whose device is failing and has a marker. One that is offline is not waited for: its part only
//!    lets it show that it is back.
//!
//! Registers that clear are read only when all the rest has come, so that a failure there loses no counts.

use super::map::Map;
use super::parts::{self, Devices, Part, Read};
use crate::event::{Health, Outcome};
use crate::wire::{Exception, Pdu};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// It clears registers, and waits for the others.
    Held,
    Due,
    Awaited,
    /// Its device is offline, and its marker is in the answer already.
    TrialDue,
    Succeeded,
    /// The device may have carried it out.
    Unconfirmed,
    /// It is not sent, was refused, or is not waited for.
    Over,
}

pub struct Gathering {
    request: Pdu,
    read: Option<Read>,
    parts: Vec<Part>,
    states: Vec<State>,
    /// So many of the first parts would fail the read, and their devices are failing.
    likely_to_fail: usize,
    failure: Option<(Outcome, Exception)>,
    markers: u64,
}

impl Gathering {
    /// Fails with the client's exception.
    pub fn new(map: &Map, request: &Pdu, devices: &impl Devices) -> Result<Self, Exception> {
        let (mut parts, read) = parts::of(map, request, devices)?;
        let health = |part: &Part| devices.health(part.line, part.address);
        if read.is_some() {
            parts.sort_by_cached_key(|part| {
                match (health(part).is_failing(), part.may_be_missing()) {
                    (true, false) => 1,
                    (false, _) => 2,
                    (true, true) => 3,
                }
            });
        }
        let has_live_part = parts.iter().any(|part| health(part) != Health::Offline);
        let state = |part: &Part| match (&read, part.changes_device) {
            (None, _) => State::Due,
            (_, true) => State::Held,
            _ if has_live_part && part.may_be_missing() && health(part) == Health::Offline => {
                State::TrialDue
            }
            _ => State::Due,
        };
        let states = parts.iter().map(state).collect();
        let is_likely_to_fail = |part: &&Part| health(part).is_failing() && !part.may_be_missing();
        let mut gathering = Self {
            likely_to_fail: parts.iter().take_while(is_likely_to_fail).count(),
            request: request.clone(),
            read,
            parts,
            states,
            failure: None,
            markers: 0,
        };
        for index in 0..gathering.parts.len() {
            if gathering.states[index] == State::TrialDue {
                gathering.mark_missing(index);
            }
        }
        Ok(gathering)
    }

    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    /// The index of a part to submit now, and whether its answer is awaited.
    pub fn poll_part(&mut self) -> Option<(usize, bool)> {
        let holds_counters_back = |(index, (part, state)): (usize, (&Part, &State))| {
            *state == State::Awaited && (!part.changes_device || index < self.likely_to_fail)
        };
        let index = self
            .states
            .iter()
            .position(|it| matches!(it, State::Due | State::TrialDue));
        let index = index.or_else(|| {
            let held = self.states.iter().position(|it| *it == State::Held)?;
            let mut all = self.parts.iter().zip(&self.states).enumerate();
            (!all.any(holds_counters_back)).then_some(held)
        })?;
        let is_awaited = self.states[index] != State::TrialDue;
        self.states[index] = if is_awaited {
            State::Awaited
        } else {
            State::Over
        };
        Some((index, is_awaited))
    }

    pub fn handle_answer(&mut self, index: usize, outcome: Outcome, reply: &Pdu) {
        if self.states[index] != State::Awaited {
            return;
        }
        let outcome = match outcome {
            Outcome::Ok if !self.take_values(index, reply) => Outcome::Corrupt,
            outcome => outcome,
        };
        self.states[index] = match outcome {
            Outcome::Ok => State::Succeeded,
            Outcome::Timeout | Outcome::Corrupt | Outcome::PortDown => State::Unconfirmed,
            _ => State::Over,
        };
        let is_silent = self.states[index] == State::Unconfirmed
            || matches!(outcome, Outcome::Offline | Outcome::NotOverheard);
        if is_silent && self.parts[index].may_be_missing() {
            self.mark_missing(index);
        } else if outcome != Outcome::Ok {
            self.fail(outcome, reply.exception().unwrap_or(Exception::NO_REPLY));
        }
    }

    /// Its reads that are not sent yet are then of no use.
    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// After a failure, only parts that change a device are waited for: the answer depends on how they end.
    pub fn answer(&self) -> Option<(Outcome, Pdu)> {
        let matters = |part: &Part| part.changes_device || !self.has_failed();
        let is_open = |state: &State| matches!(state, State::Held | State::Due | State::Awaited);
        let all = || self.parts.iter().zip(&self.states);
        if all().any(|(part, state)| matters(part) && is_open(state)) {
            return None;
        }
        let has_changed =
            || all().any(|(part, state)| part.changes_device && *state != State::Over);
        Some(match (self.failure, &self.read) {
            // Exception 06 promises that nothing was carried out.
            (Some((outcome, Exception::BUSY)), _) if has_changed() => {
                (outcome, self.request.refusal(Exception::NO_REPLY))
            }
            (Some((outcome, exception)), _) => (outcome, self.request.refusal(exception)),
            (None, Some((table, words))) => (Outcome::Ok, table.read_reply(words)),
            (None, None) => (Outcome::Ok, self.request.confirmation()),
        })
    }

    /// The parts that have written, or have taken counts from their devices.
    pub fn changes(&self) -> impl Iterator<Item = &Part> {
        let all = self.parts.iter().zip(&self.states);
        all.filter(|(part, state)| part.changes_device && **state == State::Succeeded)
            .map(|(part, _)| part)
    }

    /// How many parts a marker stands in for.
    pub fn markers(&self) -> u64 {
        self.markers
    }

    fn fail(&mut self, outcome: Outcome, exception: Exception) {
        self.failure.get_or_insert((outcome, exception));
        for state in self.states.iter_mut().filter(|it| **it == State::Held) {
            *state = State::Over;
        }
    }

    /// False if the reply does not hold what the part asked for.
    fn take_values(&mut self, index: usize, reply: &Pdu) -> bool {
        let part = &self.parts[index];
        let Some((_, words)) = &mut self.read else {
            return true;
        };
        let Some(values) = part.table.values_in(reply, part.span.len()) else {
            return false;
        };
        for share in &part.shares {
            words[share.offset..][..share.span.len()]
                .copy_from_slice(&values[share.span.within(part.span)]);
        }
        true
    }

    fn mark_missing(&mut self, index: usize) {
        self.markers += 1;
        for share in &self.parts[index].shares {
            if let (Some((_, words)), Some(marker)) = (&mut self.read, share.missing) {
                words[share.offset..][..share.span.len()].fill(marker);
            }
        }
    }
}
