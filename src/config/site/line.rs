//! `[[line]]`: a serial port or a far end, its timing and its devices.

use std::collections::BTreeSet;
use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::device_entry::{self, Profiles};
use super::dial_in::DialIn;
use super::far_end::{FarEnd, Way};
use super::port::{self, Direction, Port};
use super::way;
use crate::config::reader::error::shortened;
use crate::config::reader::section::{Section, closest};
use crate::config::value::{self, boolean, number};
use crate::config::{device_keys, keys};
use crate::settings::{DeviceSettings, Settings, Transport};
use crate::wire::{CharFormat, Mode, Speed};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Port(Port),
    FarEnd(FarEnd),
}

impl Endpoint {
    pub fn dial_in(&self) -> Option<&DialIn> {
        match self {
            Self::Port(_) => None,
            Self::FarEnd(far_end) => far_end.dial_in(),
        }
    }

    /// The same for every path that leads to one port.
    pub fn place(&self) -> String {
        match self {
            Self::Port(port) => port.real_path().display().to_string(),
            Self::FarEnd(far_end) => far_end.to_string(),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Port(port) => port.path.display().fmt(f),
            Self::FarEnd(far_end) => far_end.fmt(f),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    pub name: String,
    pub endpoint: Endpoint,
    pub bus: Settings,
    pub realtime_priority: Option<u8>,
}

impl AsRef<Line> for Line {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl Line {
    pub const DEFAULT_BAUD: u32 = port::DEFAULT_BAUD;

    /// A line with defaults, named after its port. Fails with the reason if the mode rules the format out.
    pub fn new(
        path: &Path,
        baud: u32,
        format: Option<CharFormat>,
        mode: Mode,
    ) -> Result<Self, String> {
        let format = format.unwrap_or(mode.default_format());
        let port = Port {
            path: path.into(),
            speed: port::check_speed(Speed { baud, format }, mode)?,
            direction: Direction::default(),
            low_latency: true,
            is_read_only: false,
        };
        Ok(Self::on_port(port, mode))
    }

    fn on_port(port: Port, mode: Mode) -> Self {
        let name = port.path.file_name().unwrap_or(port.path.as_os_str());
        Self {
            name: name.to_string_lossy().replace(char::is_control, "?"),
            bus: Settings::new(port.speed, mode),
            endpoint: Endpoint::Port(port),
            realtime_priority: None,
        }
    }

    /// A line with defaults, named after its far end: a serial server, or without `mode` a Modbus TCP device.
    pub fn to_far_end(
        far_end: FarEnd,
        baud: u32,
        format: Option<CharFormat>,
        mode: Option<Mode>,
    ) -> Result<Self, String> {
        let serial = Self::new(Path::new(""), baud, format, mode.unwrap_or(Mode::Rtu))?.bus;
        Ok(Self::behind_socket(far_end, serial.speed, mode))
    }

    fn behind_socket(far_end: FarEnd, speed: Speed, mode: Option<Mode>) -> Self {
        let transport = mode.map_or(Transport::ModbusTcp { max_in_flight: 1 }, |_| {
            Transport::SerialServer
        });
        Self {
            name: far_end.to_string(),
            bus: Settings {
                is_udp: far_end.way == Way::Udp,
                ..Settings::for_far_end(transport, speed, mode.unwrap_or(Mode::Rtu))
            },
            endpoint: Endpoint::FarEnd(far_end),
            realtime_priority: None,
        }
    }

    pub fn port(&self) -> Option<&Port> {
        match &self.endpoint {
            Endpoint::Port(port) => Some(port),
            Endpoint::FarEnd(_) => None,
        }
    }

    /// Moves a serial line to another port, such as a simulated one.
    pub fn set_path(&mut self, path: PathBuf) {
        if let Endpoint::Port(port) = &mut self.endpoint {
            port.path = path;
        }
    }

    /// Fails with the reason if there is no serial line to listen to.
    pub fn only_listen(&mut self) -> Result<(), &'static str> {
        match &mut self.endpoint {
            _ if self.bus.is_modbus_tcp() => {
                return Err("Modbus TCP carries no other master's frames");
            }
            _ if self.bus.is_udp => {
                return Err("a far end on UDP sends only to those who have sent to it");
            }
            Endpoint::Port(port) => port.is_read_only = true,
            Endpoint::FarEnd(far_end) => far_end.idle_timeout = None,
        }
        self.bus.listen_only = true;
        Ok(())
    }

    pub fn edit_devices(&mut self, edit: impl Fn(&mut DeviceSettings)) {
        let entries = self.bus.devices.iter_mut().map(|(_, device)| device);
        entries
            .chain([&mut self.bus.other_devices])
            .for_each(|device| edit(Arc::make_mut(device)));
    }

    /// Fails if the line is known to lead to this listener of the gateway's own.
    pub fn note_listener(&mut self, bind: SocketAddr) -> Result<(), String> {
        let title = self.title();
        let Endpoint::FarEnd(far_end) = &mut self.endpoint else {
            return Ok(());
        };
        far_end.note_listener(bind);
        if far_end.is_known_to_lead_back() {
            return Err(format!(
                "{title} connects to {far_end}, which leads back to the gateway's own listener"
            ));
        }
        Ok(())
    }

    pub fn is_called(&self, name: &str) -> bool {
        self.name.to_lowercase() == name.to_lowercase()
    }

    /// For a complaint, which may come while its name is in doubt.
    pub(super) fn title(&self) -> String {
        match self.name.as_str() {
            "" => "a line".into(),
            name => format!("line \"{name}\""),
        }
    }

    /// Like "9600 baud 8E1 rtu".
    pub fn summary(&self) -> String {
        let way = match &self.endpoint {
            Endpoint::Port(_) => "",
            Endpoint::FarEnd(far_end) => match far_end.way {
                Way::Tcp => "",
                Way::Tls(_) => " over TLS",
                Way::Udp => " over UDP",
                Way::DialIn(_) => ", dialling in",
            },
        };
        let role = if self.bus.listen_only {
            ", only listening"
        } else {
            ""
        };
        if self.bus.is_modbus_tcp() {
            format!("Modbus TCP{way}")
        } else {
            format!("{}{way}{role}", self.bus.describe_framing())
        }
    }

    /// What carries its frames to a far end.
    pub fn carrier(&self) -> &'static str {
        match self.bus.is_udp {
            true => "UDP",
            false if self.has_tls() => "TLS",
            false => "TCP",
        }
    }

    pub fn has_tls(&self) -> bool {
        matches!(&self.endpoint, Endpoint::FarEnd(far_end) if matches!(far_end.way, Way::Tls(_)))
    }
}

/// A line with mistakes is still one that routes can lead to. Its name is empty if that is in doubt.
pub fn read(section: &Section<'_>, earlier: &[Line], profiles: &mut Profiles) -> Line {
    section.allow_only(&[keys::LINE, keys::PORT, keys::TIMING]);
    let may_connect = !section.has("port") && !section.is_sure(&["connect", "accept"]);
    let mut line = match section.has("connect") || section.has("accept") || may_connect {
        true => read_far_end(section),
        false => read_port(section),
    };
    section.set(&mut line.name, "name", value::name);
    check_is_new(section, &line, earlier);
    if !section.is_sure(name_keys(section)) {
        line.name.clear();
    }
    line.realtime_priority = section.get("realtime_priority", number(1, 99));
    if section.get("listen_only", boolean) == Some(true)
        && let Err(cause) = line.only_listen()
    {
        let fix = "listen on a `port`, or to a serial server over TCP with mode = \"rtu\"";
        let carrier = section.given(&["port", "mode", "udp"]);
        carrier.report_at(
            "listen_only",
            format!("the line cannot only listen: {cause}"),
            fix,
        );
    }
    read_bus(section, &mut line.bus);
    read_devices(section, &mut line.bus, profiles);
    line
}

/// The keys that a line's name comes from.
fn name_keys(section: &Section<'_>) -> &'static [&'static str] {
    match section.has("name") {
        true => &["name"],
        false => &["name", "port", "connect", "accept", "registration"],
    }
}

fn read_port(section: &Section<'_>) -> Line {
    let (port, mode) = port::read(section, "write connect = \"HOST:PORT\" in place of `port`");
    let of_far_ends = [
        "connect_delay",
        "idle_timeout",
        "max_in_flight",
        "check_transaction_ids",
        "tls",
        "udp",
        "registration",
        "heartbeat",
    ];
    section
        .given(&["port", "mode"])
        .refuse(&of_far_ends, "on a serial port", "remove it");
    let fix = "move it into [[listener]]";
    section
        .given(&["port"])
        .refuse(&["allow"], "on a serial port", fix);
    Line::on_port(port, mode)
}

fn read_far_end(section: &Section<'_>) -> Line {
    let (mut far_end, markers) = way::read(section);
    let beside = if far_end.dial_in().is_some() {
        "accept"
    } else {
        "connect"
    };
    let fix = format!("keep one of the two; a TCP port goes into {beside} = \"HOST:PORT\"");
    section.refuse(&["port"], &format!("beside `{beside}`"), &fix);
    let remote = section.given(&["connect", "accept", "port"]);
    let fix = "remove it, and set it in the serial server";
    remote.refuse(keys::PORT, &format!("with `{beside}`"), fix);
    let mode = section.get("mode", value::line_mode).flatten();
    match mode {
        Some(_) => remote.refuse(
            &["max_in_flight", "check_transaction_ids"],
            "through a serial server",
            "remove it",
        ),
        None => remote.given(&["mode"]).refuse(
            &["baud", "format", "echo", "address_bytes"],
            "with Modbus TCP",
            "remove it, or for a serial server write mode = \"rtu\"",
        ),
    }
    section.set(
        &mut far_end.idle_timeout,
        "idle_timeout",
        value::optional_duration,
    );
    let speed = port::read_speed(section, mode.unwrap_or(Mode::Rtu));
    let mut line = Line::behind_socket(far_end, speed, mode);
    line.bus.markers = markers;
    section.set(&mut line.bus.connect_delay, "connect_delay", value::pause);
    if let Transport::ModbusTcp { max_in_flight } = &mut line.bus.transport {
        section.set(max_in_flight, "max_in_flight", number(1, 16));
        if section.get("check_transaction_ids", boolean) == Some(false) {
            if *max_in_flight > 1 {
                let cause = "without transaction ids only one telegram can be in flight";
                section.report_at("max_in_flight", cause, "remove it");
            }
            line.bus.ignore_transaction_ids();
        }
    }
    line
}

fn check_is_new(section: &Section<'_>, line: &Line, earlier: &[Line]) {
    let place = line.endpoint.place();
    if let Some(dial_in) = line.endpoint.dial_in() {
        way::check_is_told_apart(section, dial_in, earlier);
    } else if let Some(other) = earlier.iter().find(|other| other.endpoint.place() == place) {
        let (key, noun) = if line.port().is_some() {
            ("port", "port")
        } else {
            ("connect", "far end")
        };
        let cause = format!("the {noun} {place} is already used by {}", other.title());
        let fix = format!("give each line its own {noun}");
        section.given(&[key]).report_at(key, cause, fix);
    }
    if earlier.iter().any(|other| other.is_called(&line.name)) {
        let cause = format!("there is already a line \"{}\"", line.name);
        let named = section.given(name_keys(section));
        named.report_at("name", cause, "give each line its own name");
    }
}

fn read_bus(section: &Section<'_>, bus: &mut Settings) {
    section.set(&mut bus.piece_timeout, "piece_timeout", value::timeout);
    section.set(&mut bus.broadcast_delay, "broadcast_delay", value::pause);
    section.set(&mut bus.echo, "echo", value::echo);
    section.set(
        &mut bus.framing.address_bytes,
        "address_bytes",
        number(1, 2),
    );
    if !section.is_sure(&["address_bytes"]) {
        // So that no entry or route is blamed for an address that may be right.
        bus.framing.address_bytes = 2;
    }
    section.set(&mut bus.queue_limit, "queue_limit", number(1, 65536));
    section.set(&mut bus.queue_timeout, "queue_timeout", value::timeout);
    let mut defaults = Arc::clone(&bus.other_devices);
    device_keys::apply_timing(section, Arc::make_mut(&mut defaults), bus, false);
    bus.other_devices = defaults;
}

fn read_devices(section: &Section<'_>, bus: &mut Settings, profiles: &mut Profiles) {
    let mut taken = BTreeSet::new();
    profiles.begin_line();
    for entry in section.sections("device", "[[line.device]]") {
        let (addresses, settings) = device_entry::read(&entry, bus, profiles);
        let settings = Arc::new(settings);
        for span in addresses.merged() {
            if let Some(address) = taken.range(span.first()..=span.last()).next() {
                let cause = format!("address {address} already has an entry on this line");
                entry.report_at("address", cause, "give each address one [[line.device]]");
            } else {
                taken.extend(span.addresses());
                bus.devices.push((span, Arc::clone(&settings)));
            }
        }
    }
}

/// The index of the line that another section names with `line`.
pub fn read_reference(section: &Section<'_>, lines: &[Line]) -> Option<usize> {
    let Some(name) = section.get("line", value::text) else {
        if let [first, _, ..] = lines {
            section.report_missing("line", &format!("\"{}\"", first.name));
        }
        return (lines.len() == 1 && section.is_sure(&["line"])).then_some(0);
    };
    let found = lines.iter().position(|line| line.is_called(&name));
    let names = || lines.iter().map(|line| line.name.as_str());
    if found.is_none() && names().all(|name| !name.is_empty()) {
        let fix = match closest(&name, names()) {
            Some(meant) => format!("did you mean \"{meant}\"?"),
            None => format!("the lines are {}", names().collect::<Vec<_>>().join(", ")),
        };
        let cause = format!("there is no line \"{}\"", shortened(&name));
        section.given(&["line"]).report_at("line", cause, fix);
    }
    found
}
