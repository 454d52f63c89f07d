//! A frame in the traffic.

use serde::Serialize;

use super::since_1970;
use crate::config::Line;
use crate::observe::capture::Captured;
use crate::settings::DeviceSettings;
use crate::wire::{Address, Mode, hex};

const POINTS_NAMED: usize = 8;

#[derive(Serialize)]
pub struct FrameStatus<'a> {
    number: u64,
    /// Seconds since 1970.
    time: f64,
    line: &'a str,
    kind: &'static str,
    address: Option<u16>,
    /// Of a request, unless it is the gateway's own.
    client: Option<String>,
    /// The device's.
    name: Option<String>,
    text: String,
    /// The first few that it holds, like "temperature" or "temperature = 21.3 °C", and how many it holds besides.
    points: Vec<String>,
    more_points: usize,
    hex: String,
    /// The bytes as characters, where frames are ASCII.
    ascii: Option<String>,
}

impl<'a> FrameStatus<'a> {
    pub fn on_line(line: &'a Line, frame: &Captured) -> Self {
        let mut status = Self::of(&line.name, line.bus.framing.mode == Mode::Ascii, frame);
        if let Some(address) = frame.traffic.address {
            status.name = line.bus.name_of(address);
            (status.points, status.more_points) =
                points_in(frame, &line.bus.device(address)).unwrap_or_default();
        }
        status
    }

    pub fn of(line: &'a str, is_ascii: bool, frame: &Captured) -> Self {
        Self {
            number: frame.number,
            time: since_1970(frame.time),
            line,
            kind: frame.kind(),
            address: frame.traffic.address.map(Address::number),
            client: frame.client.as_deref().map(String::from),
            name: None,
            text: frame.describe(),
            points: Vec::new(),
            more_points: 0,
            hex: hex(&frame.traffic.raw),
            ascii: is_ascii.then(|| frame.traffic.raw.escape_ascii().to_string()),
        }
    }
}

fn points_in(frame: &Captured, device: &DeviceSettings) -> Option<(Vec<String>, usize)> {
    let mut held = frame.points(device)?;
    let named = held
        .by_ref()
        .take(POINTS_NAMED)
        .map(|(point, value)| match value {
            Some(value) => format!("{} = {}", point.name, point.describe(&value)),
            None => point.name.clone(),
        });
    Some((named.collect(), held.count()))
}
