//! Who was asked for what, how often, and how full the line is. Its field names are a promise to users.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::{Value, json};

use super::row::milliseconds;
use crate::device::table_name;
use crate::event::{End, Event, LineError, Traffic, TrafficKind, Usage};
use crate::settings::Settings;
use crate::time::Moment;
use crate::wire::{Address, Pdu, Request, Span, Table, describe_function};

/// Different ones. Further requests are only counted.
const REQUESTS_LISTED: usize = 1024;

/// Writes of different values to one place are the same request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Asked {
    address: Address,
    function: u8,
    place: Option<(Table, Span)>,
}

impl Asked {
    fn of(address: Address, request: &Pdu) -> Self {
        let place = match Request::parse(request) {
            Ok(Request::Read { table, span }) => Some((table, span)),
            _ => Request::written_by(request),
        };
        let function = request.function();
        Self {
            address,
            function,
            place,
        }
    }

    fn describe(self) -> String {
        let place = self.place.map(|(_, span)| format!(" {span}"));
        describe_function(self.function) + &place.unwrap_or_default()
    }
}

#[derive(Default)]
struct Tally {
    asked: u64,
    answered: u64,
    exceptions: u64,
    unanswered: u64,
    first: Moment,
    last: Moment,
    /// Of the replies and exceptions.
    total_response: Duration,
    slowest: Duration,
}

impl Tally {
    fn period(&self) -> Option<Duration> {
        (self.asked > 1).then(|| self.last.since(self.first).div_f64((self.asked - 1) as f64))
    }

    fn mean_response(&self) -> Option<Duration> {
        let replies = self.answered + self.exceptions;
        (replies > 0).then(|| self.total_response.div_f64(replies as f64))
    }
}

pub struct Summary {
    settings: Settings,
    has_times: bool,
    tallies: BTreeMap<Asked, Tally>,
    requests: u64,
    frames: u64,
    errors: [u64; LineError::ALL.len()],
    /// Up to the last request, so that it holds whole rounds of the master.
    usage: Usage,
    usage_since_request: Usage,
    first_and_last_request: Option<(Moment, Moment)>,
    response: Duration,
}

impl Summary {
    pub(super) fn new(settings: &Settings, has_times: bool) -> Self {
        Self {
            settings: settings.clone(),
            has_times,
            tallies: BTreeMap::new(),
            requests: 0,
            frames: 0,
            errors: Default::default(),
            usage: Usage::default(),
            usage_since_request: Usage::default(),
            first_and_last_request: None,
            response: Duration::ZERO,
        }
    }

    pub fn has_frames(&self) -> bool {
        self.frames > 0
    }

    pub(super) fn note(&mut self, event: &Event) {
        match event {
            Event::Traffic(traffic) => self.note_traffic(traffic),
            Event::Used(usage) => self.usage_since_request += *usage,
            Event::Replied { after, .. } => self.response = *after,
            Event::Ended {
                address,
                request,
                end,
            } => {
                let Some(tally) = self.tallies.get_mut(&Asked::of(*address, request)) else {
                    return;
                };
                match end {
                    End::Reply(reply) if reply.exception().is_some() => tally.exceptions += 1,
                    End::Reply(_) => tally.answered += 1,
                    End::Silence | End::Damage => return tally.unanswered += 1,
                    End::Other => return,
                }
                tally.total_response += self.response;
                tally.slowest = tally.slowest.max(self.response);
            }
            _ => {}
        }
    }

    fn note_traffic(&mut self, traffic: &Traffic) {
        self.frames += u64::from(traffic.pdu.is_some());
        match (traffic.kind, traffic.address, &traffic.pdu) {
            (TrafficKind::Error(error), ..) => self.errors[error as usize] += 1,
            (TrafficKind::Request, Some(address), Some(request)) => {
                self.note_request(traffic.at, Asked::of(address, request));
            }
            _ => {}
        }
    }

    fn note_request(&mut self, at: Moment, asked: Asked) {
        self.requests += 1;
        self.usage += std::mem::take(&mut self.usage_since_request);
        self.first_and_last_request.get_or_insert((at, at)).1 = at;
        if self.tallies.len() < REQUESTS_LISTED || self.tallies.contains_key(&asked) {
            let first = || Tally {
                first: at,
                ..Tally::default()
            };
            let tally = self.tallies.entry(asked).or_insert_with(first);
            (tally.asked, tally.last) = (tally.asked + 1, at);
        }
    }

    fn timed(&self, duration: Option<Duration>) -> Option<Duration> {
        duration.filter(|_| self.has_times)
    }

    /// From the first request to the last.
    fn duration(&self) -> Option<Duration> {
        let duration = self
            .first_and_last_request
            .map(|(first, last)| last.since(first));
        self.timed(duration).filter(|it| !it.is_zero())
    }

    /// The shares of the line's time: in all, for bytes, for the gaps between frames, and for devices.
    fn load(&self) -> Option<[f64; 4]> {
        let Usage {
            wire,
            silence,
            device,
        } = self.usage;
        let whole = self
            .duration()
            .filter(|_| self.settings.has_known_speed())?;
        // A pseudo-terminal carries more than its baud rate allows.
        let whole = whole.max(wire + silence + device);
        Some([wire + silence + device, wire, silence, device].map(|it| it.div_duration_f64(whole)))
    }

    fn errors(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let all = LineError::ALL.iter().map(|it| it.label()).zip(self.errors);
        all.filter(|(_, count)| *count > 0)
    }

    fn unlisted(&self) -> u64 {
        self.requests - self.tallies.values().map(|it| it.asked).sum::<u64>()
    }

    pub fn to_json(&self, line: &str) -> Value {
        let request = |(asked, tally): (&Asked, &Tally)| {
            let response = self.timed(tally.mean_response());
            json!({
                "address": asked.address.number(),
                "name": self.settings.name_of(asked.address),
                "function": asked.function,
                "table": asked.place.map(|(table, _)| table_name(table)),
                "start": asked.place.map(|(_, span)| span.first()),
                "count": asked.place.map(|(_, span)| span.len()),
                "text": asked.describe(),
                "asked": tally.asked,
                "answered": tally.answered,
                "exceptions": tally.exceptions,
                "unanswered": tally.unanswered,
                "period_ms": self.timed(tally.period()).map(milliseconds),
                "response_ms": response.map(milliseconds),
                "slowest_response_ms": response.map(|_| milliseconds(tally.slowest)),
            })
        };
        let speed = Some(self.settings.speed).filter(|_| self.settings.has_known_speed());
        json!({
            "kind": "summary",
            "line": line,
            "baud": speed.map(|it| it.baud),
            "format": speed.map(|it| it.format.to_string()),
            "mode": self.settings.mode_name(),
            "seconds": self.duration().map(|it| milliseconds(it) / 1000.0),
            "load": self.load().map(|[all, ..]| (all * 1000.0).round() / 1000.0),
            "request_count": self.requests,
            "requests": Vec::from_iter(self.tallies.iter().map(request)),
            "errors": BTreeMap::from_iter(self.errors()),
        })
    }

    pub fn describe(&self) -> String {
        let mut lines = table(
            self.tallies
                .iter()
                .map(|(asked, tally)| self.cells(*asked, tally)),
        );
        let requests = match self.requests {
            1 => "There was 1 request".into(),
            count => format!("There were {count} requests"),
        };
        let within = self
            .duration()
            .map(|it| format!(" in {:.1} s", it.as_secs_f64()));
        lines.push(format!("{requests}{}.", within.unwrap_or_default()));
        if self.unlisted() > 0 {
            lines.push(format!("Of those, {} are not listed.", self.unlisted()));
        }
        lines.extend(self.load().map(|shares| {
            let [all, wire, silence, device] = shares.map(|it| 100.0 * it);
            format!(
                "The line is {all:.0}% full: {wire:.0}% bytes, {silence:.0}% gaps between frames, and {device:.0}% waiting for devices."
            )
        }));
        let errors = Vec::from_iter(
            self.errors()
                .map(|(kind, count)| format!("{count} {}", kind.replace('_', " "))),
        );
        lines.extend((!errors.is_empty()).then(|| format!("Errors: {}.", errors.join(", "))));
        lines.join("\n")
    }

    fn cells(&self, asked: Asked, tally: &Tally) -> [String; HEADINGS.len()] {
        let period = self.timed(tally.period());
        let response = self.timed(tally.mean_response());
        let in_ms = |it: Duration| format!("{:.1} ms", milliseconds(it));
        let unless_zero = |count: u64| (count > 0).then(|| count.to_string());
        [
            Some(self.settings.title_of(asked.address)),
            Some(asked.describe()),
            Some(tally.asked.to_string()),
            period.map(|it| format!("{:.2} s", it.as_secs_f64())),
            Some(tally.answered.to_string()),
            unless_zero(tally.exceptions),
            unless_zero(tally.unanswered),
            response.map(in_ms),
            response.map(|_| in_ms(tally.slowest)),
        ]
        .map(Option::unwrap_or_default)
    }
}

const HEADINGS: [&str; 9] = [
    "device",
    "request",
    "asked",
    "every",
    "answered",
    "exceptions",
    "unanswered",
    "response",
    "slowest",
];
const TEXT_COLUMNS: usize = 2;

/// Columns that are empty throughout are left out.
fn table(rows: impl Iterator<Item = [String; HEADINGS.len()]>) -> Vec<String> {
    let mut rows = Vec::from_iter(rows);
    let is_used = |column: &usize| rows.iter().any(|row| !row[*column].is_empty());
    let width = |column: usize| {
        let cells = rows.iter().map(|row| row[column].chars().count());
        (column, cells.fold(HEADINGS[column].len(), Ord::max))
    };
    let columns = Vec::from_iter((0..HEADINGS.len()).filter(is_used).map(width));
    rows.splice(
        ..0,
        (!columns.is_empty()).then(|| HEADINGS.map(String::from)),
    );
    let line = |row: &[String; HEADINGS.len()]| {
        let cell = |&(column, width): &(usize, usize)| match column < TEXT_COLUMNS {
            true => format!("{:<width$}", row[column]),
            false => format!("{:>width$}", row[column]),
        };
        Vec::from_iter(columns.iter().map(cell))
            .join("  ")
            .trim_end()
            .into()
    };
    rows.iter().map(line).collect()
}
