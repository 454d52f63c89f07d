//! A frame, or a reply that did not come, as text and as JSON. Its field names are a promise to users.

use std::time::Duration;

use serde::Serialize;

use crate::config::printable;
use crate::device::table_name;
use crate::event::TrafficKind;
use crate::observe::{Captured, PointJson};
use crate::settings::Settings;
use crate::wire::function::EXCEPTION_BIT;
use crate::wire::{Address, Mode, Pdu, hex};

const SECONDS_PER_DAY: u64 = 86_400;

#[derive(Default, Serialize)]
pub struct Row {
    /// Seconds since 1970. In a hex dump, since midnight.
    time: Option<f64>,
    pub line: String,
    kind: &'static str,
    address: Option<u16>,
    name: Option<String>,
    function: Option<u8>,
    table: Option<&'static str>,
    start: Option<u16>,
    count: Option<usize>,
    values: Option<Vec<u16>>,
    exception: Option<u8>,
    response_ms: Option<f64>,
    text: String,
    points: Vec<PointJson>,
    hex: String,
    #[serde(skip)]
    pub frame: Option<Captured>,
    #[serde(skip)]
    clock: Option<Duration>,
    #[serde(skip)]
    point_texts: Vec<String>,
    #[serde(skip)]
    is_ascii: bool,
}

pub fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

impl Row {
    fn new(line: &Settings, time: Option<Duration>, address: Option<Address>) -> Self {
        Self {
            time: time.map(|it| it.as_micros() as f64 / 1e6),
            clock: time,
            address: address.map(Address::number),
            name: address.and_then(|it| line.name_of(it)),
            is_ascii: line.framing.mode == Mode::Ascii,
            ..Self::default()
        }
    }

    /// `time` is that of the request.
    pub(super) fn without_reply(line: &Settings, time: Option<Duration>, address: Address) -> Self {
        Self {
            kind: "no_reply",
            text: "no usable reply".into(),
            ..Self::new(line, time, Some(address))
        }
    }

    pub(super) fn of(
        line: &Settings,
        time: Option<Duration>,
        frame: Captured,
        response: Option<Duration>,
    ) -> Self {
        let (traffic, pdu) = (&frame.traffic, frame.traffic.pdu.as_ref());
        let mut row = Self {
            kind: frame.kind(),
            function: pdu.map(|it| it.function() & !EXCEPTION_BIT),
            exception: pdu.and_then(Pdu::exception).map(|it| it.0),
            response_ms: response.map(milliseconds),
            text: frame.describe(),
            hex: hex(&traffic.raw),
            ..Self::new(line, time, traffic.address)
        };
        if let Some((table, span, values)) = frame.data() {
            (row.table, row.start) = (Some(table_name(table)), Some(span.first()));
            (row.count, row.values) = (Some(span.len()), values);
        }
        if let Some(values) = row
            .values
            .as_ref()
            .filter(|_| traffic.kind == TrafficKind::Reply)
        {
            let numbers = Vec::from_iter(values.iter().map(u16::to_string));
            row.text = format!("values {}", numbers.join(" "));
        }
        let device = traffic.address.map(|it| line.device(it));
        for (point, value) in device.iter().filter_map(|it| frame.points(it)).flatten() {
            if let Some(value) = value {
                row.points.push(PointJson::of(&point, &value));
                row.point_texts
                    .push(format!("{} = {}", point.name, point.describe(&value)));
            }
        }
        Self {
            frame: Some(frame),
            ..row
        }
    }

    /// One line, and one more for each point. Bytes that are no frame are always shown.
    pub fn describe(&self, shows_line: bool, shows_bytes: bool) -> String {
        let clock = self.clock.map(|it| format!("{} ", time_of_day(it)));
        let mut text = clock.unwrap_or_default();
        text.extend(shows_line.then(|| format!("line {} ", self.line)));
        let address = self.address.map_or(String::new(), |it| it.to_string());
        let name = self
            .name
            .as_ref()
            .map_or(String::new(), |it| format!(" ({it})"));
        let arrow = match self.kind {
            "request" => "->",
            "reply" => "<-",
            _ => "!!",
        };
        text += &format!("{address:>3}{name} {arrow} ");
        let indent = " ".repeat(text.chars().count());
        text += &self.text;
        text.extend(self.response_ms.map(|it| format!(", after {it:.1} ms")));
        let traffic = self.frame.as_ref().map(|it| &it.traffic);
        match traffic.filter(|it| shows_bytes || it.pdu.is_none()) {
            Some(it) if self.is_ascii && it.raw.is_ascii() => {
                text += &format!("  [{}]", it.raw.escape_ascii())
            }
            Some(_) => text += &format!("  [{}]", self.hex),
            None => {}
        }
        text.extend(
            self.point_texts
                .iter()
                .map(|it| format!("\n{indent}{}", printable(it))),
        );
        text
    }
}

/// In UTC.
fn time_of_day(time: Duration) -> String {
    let seconds = time.as_secs() % SECONDS_PER_DAY;
    let (hours, minutes) = (seconds / 3600, seconds / 60 % 60);
    format!(
        "{hours:02}:{minutes:02}:{:02}.{:03}",
        seconds % 60,
        time.subsec_millis()
    )
}
