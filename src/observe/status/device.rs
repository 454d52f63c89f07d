//! A device in the status.

use std::borrow::Cow;
use std::collections::BTreeSet;

use serde::Serialize;

use crate::device::{Point, Value};

use super::{Counts, counts, milliseconds, rounded};
use crate::config::Line;
use crate::event::{LineError, Outcome, Tally};
use crate::observe::latest::DeviceValues;
use crate::observe::line_stats::{DeviceStats, Occurrences};
use crate::observe::{LineStats, PointJson};
use crate::time::Moment;
use crate::wire::Address;

#[derive(Serialize)]
pub struct DeviceStatus {
    address: u16,
    name: Option<String>,
    /// The ids under which the listeners serve it.
    units: BTreeSet<u8>,
    profile: Option<String>,
    state: &'static str,
    /// Why the state is unknown.
    state_reason: Option<&'static str>,
    last_reply_seconds_ago: Option<f64>,
    response_ms: Option<f64>,
    slowest_response_ms: Option<f64>,
    learnt_timeout_ms: Option<f64>,
    /// These two are null without a `request_interval`.
    interval_load: Option<f64>,
    interval_demand: Option<f64>,
    requests: Counts,
    errors: Counts,
    /// `requests` and `errors` may each have the same fault. Here it counts once.
    faults: Counts,
    last_fault_seconds_ago: Option<f64>,
    counters: Counts,
    values: Vec<ValueStatus>,
}

#[derive(Serialize)]
pub struct ValueStatus {
    #[serde(flatten)]
    point: PointJson,
    age_seconds: f64,
}

impl ValueStatus {
    pub fn all(values: &DeviceValues, now: Moment) -> Vec<Self> {
        let status = |(point, value, at): (Cow<'_, Point>, Value, Moment)| Self {
            point: PointJson::of(&point, &value),
            age_seconds: rounded(now.since(at).as_secs_f64()),
        };
        values.latest().map(status).collect()
    }
}

impl DeviceStatus {
    pub fn is_online(&self) -> bool {
        self.state == "online"
    }

    pub fn of(
        line: &Line,
        stats: &LineStats,
        is_stuck: bool,
        address: Address,
        device: &DeviceStats,
        units: BTreeSet<u8>,
    ) -> Self {
        let failed = [Outcome::Timeout, Outcome::Corrupt].map(|outcome| device.outcome(outcome));
        let last_failure = failed
            .iter()
            .filter_map(|failure: &Occurrences| failure.last)
            .max();
        let state = match device.last_reply {
            _ if device.offline => "offline",
            _ if !stats.is_up => "unknown",
            last_reply if last_failure > last_reply => "failing",
            Some(_) => "online",
            None => "unknown",
        };
        let is_polled = line.bus.device(address).poll.is_some();
        let why_unknown = || match line.port() {
            _ if is_stuck => "Its line is stuck.",
            Some(_) if !stats.is_up => "The port of its line is not open.",
            None if !stats.is_up => "Its line is not connected.",
            _ if line.bus.listen_only => "Its line only listens, and has not heard it answer yet.",
            _ if device.tally(Tally::Telegram) > 0 => {
                "It has been asked, and has not answered yet."
            }
            _ if is_polled => "Its first poll is still to come.",
            _ if units.is_empty() => "No listener leads to it, and it has no `poll`.",
            _ => "No request has been sent to it yet, and it has no `poll`.",
        };
        let values = stats.values.get(&address);
        let interval = stats.interval_use(&line.bus, address, device);
        Self {
            interval_load: interval.map(|it| rounded(it.load)),
            interval_demand: interval.map(|it| rounded(it.demand)),
            values: values.map_or(Vec::new(), |it| ValueStatus::all(it, stats.now)),
            address: address.number(),
            name: line.bus.name_of(address),
            state_reason: (state == "unknown").then(why_unknown),
            units,
            profile: line
                .bus
                .device(address)
                .profile
                .as_ref()
                .map(|profile| profile.name.clone()),
            state,
            last_reply_seconds_ago: device
                .last_reply
                .map(|at| rounded(stats.now.since(at).as_secs_f64())),
            response_ms: device.response_time.map(milliseconds),
            slowest_response_ms: device.slowest_response.map(milliseconds),
            learnt_timeout_ms: device
                .learnt_timeout
                .filter(|_| line.bus.device(address).learns_timeout)
                .map(milliseconds),
            requests: counts(Outcome::ALL, Outcome::label, |outcome| {
                device.outcome(outcome).count
            }),
            errors: counts(LineError::ALL, LineError::label, |error| {
                device.error(error).count
            }),
            faults: device.faults.counts().collect(),
            last_fault_seconds_ago: device
                .faults
                .last
                .map(|at| rounded(stats.now.since(at).as_secs_f64())),
            counters: counts(Tally::ALL, Tally::label, |tally| device.tally(tally)),
        }
    }
}
