//! Everything that a site decides about one line and its devices.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::device::{Points, Profile, Rules};
use crate::wire::reply::longest_len;
use crate::wire::{Address, Dialect, Framing, Mode, Pdu, Span, Speed, Table};

/// A UART hands over what it received when its FIFO fills: a 16550 at most this many characters later.
/// Others wait for 128, or for the end of the frame, so the characters still `missing` count too.
const FIFO_CHARACTERS: usize = 16;
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
/// Long enough for TCP to send a lost segment again.
pub const NETWORK_DELAY: Duration = Duration::from_millis(300);
/// Longer than USB adapters hold bytes back.
const ADAPTER_DELAY: Duration = Duration::from_millis(50);
/// What FTDI's adapters hold bytes back by default.
pub const USUAL_ADAPTER_DELAY: Duration = Duration::from_millis(16);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EchoMode {
    Auto,
    Present,
    Absent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timeout {
    Fixed(Duration),
    Auto,
}

/// What the gateway reads by itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Polling {
    pub period: Duration,
    /// At least one. Each fits one telegram, and clears nothing.
    pub reads: Arc<[(Table, Span)]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeviceSettings {
    /// `{address}` in it stands for the device's.
    pub name: Option<String>,
    pub rules: Arc<Rules>,
    pub profile: Option<Arc<Profile>>,
    pub dialect: Dialect,
    /// It confirms an address change from the new address.
    pub reply_from_new_address: bool,
    pub frame_gap: Duration,
    /// As the site or a profile gave it. Unlike t3.5, it stays when the speed changes.
    pub stated_gap: Duration,
    /// From the end of one of its telegrams to the start of the next.
    pub request_interval: Duration,
    /// `None` is the line's.
    pub speed: Option<Speed>,
    pub timeout: Duration,
    /// Reads get less than `timeout`, as far as the device's replies have shown to be safe.
    pub learns_timeout: bool,
    /// `None` follows the timeout.
    pub late_reply_guard: Option<Duration>,
    /// It answers in order, and may be asked an extra read.
    pub resync: bool,
    pub retries: u8,
    pub retry_writes: bool,
    pub offline_after: u32,
    pub share_reads: bool,
    pub cache: Option<Duration>,
    pub prefetch: bool,
    pub poll: Option<Polling>,
    pub eeprom_endurance: u32,
    pub eeprom_writes_per_day: Option<u32>,
    /// Its points are gauges, until their values are this old.
    pub point_metrics: Option<Duration>,
    /// Clients' writes are held to its profile.
    pub check_values: bool,
}

impl DeviceSettings {
    /// A learnt timeout stays below the one that the device would have had otherwise, or the default if that is longer.
    pub fn set_timeout(&mut self, timeout: Timeout) {
        (self.timeout, self.learns_timeout) = match timeout {
            Timeout::Fixed(timeout) => (timeout, false),
            Timeout::Auto => (self.timeout.max(DEFAULT_TIMEOUT), true),
        };
    }

    /// Like "500ms", or "auto, up to 1s".
    pub fn describe_timeout(&self) -> String {
        let prefix = if self.learns_timeout {
            "auto, up to "
        } else {
            ""
        };
        format!("{prefix}{}", humantime::format_duration(self.timeout))
    }

    /// `None` unless its profile has some.
    pub fn points(&self) -> Option<&Points> {
        let points = self.profile.as_ref().map(|it| &it.points);
        points.filter(|it| !it.list.is_empty())
    }

    pub fn guard(&self) -> Duration {
        self.late_reply_guard.unwrap_or(self.timeout)
    }
}

/// What carries a line's telegrams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    SerialPort,
    /// A socket whose far end passes bytes to and from a serial line.
    SerialServer,
    ModbusTcp {
        max_in_flight: usize,
    },
    /// A converter that does not return our transaction ids.
    ModbusTcpWithoutIds,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub transport: Transport,
    /// Its socket's datagrams may be lost, repeated and reordered.
    pub is_udp: bool,
    /// Another master has the line, and nothing is ever sent.
    pub listen_only: bool,
    /// What its far end sends beside replies: a registration and a heartbeat.
    pub markers: Vec<Bytes>,
    /// The silence after connecting.
    pub connect_delay: Duration,
    /// These two mean nothing with Modbus TCP.
    pub speed: Speed,
    pub framing: Framing,
    pub piece_timeout: Duration,
    pub broadcast_delay: Duration,
    pub echo: EchoMode,
    pub queue_limit: usize,
    pub queue_timeout: Duration,
    /// For every address that `devices` does not cover.
    pub other_devices: Arc<DeviceSettings>,
    pub devices: Vec<(Span, Arc<DeviceSettings>)>,
}

impl Settings {
    /// The defaults.
    pub fn new(speed: Speed, mode: Mode) -> Self {
        Self {
            transport: Transport::SerialPort,
            is_udp: false,
            listen_only: false,
            markers: Vec::new(),
            connect_delay: Duration::ZERO,
            speed,
            framing: Framing {
                mode,
                address_bytes: 1,
            },
            piece_timeout: if mode == Mode::Rtu {
                ADAPTER_DELAY
            } else {
                Duration::from_secs(1)
            },
            broadcast_delay: Duration::from_millis(100),
            echo: EchoMode::Auto,
            queue_limit: 1024,
            queue_timeout: Duration::from_secs(5),
            other_devices: Arc::new(DeviceSettings {
                name: None,
                rules: Arc::default(),
                profile: None,
                dialect: Dialect::default(),
                reply_from_new_address: false,
                frame_gap: speed.t35(),
                stated_gap: Duration::ZERO,
                request_interval: Duration::ZERO,
                speed: None,
                timeout: DEFAULT_TIMEOUT,
                learns_timeout: false,
                late_reply_guard: None,
                resync: false,
                retries: 0,
                retry_writes: false,
                offline_after: 3,
                share_reads: false,
                cache: None,
                prefetch: false,
                poll: None,
                eeprom_endurance: 10_000,
                eeprom_writes_per_day: None,
                point_metrics: None,
                check_values: false,
            }),
            devices: Vec::new(),
        }
    }

    /// The defaults for a line behind a socket.
    pub fn for_far_end(transport: Transport, speed: Speed, mode: Mode) -> Self {
        let mut settings = Self {
            transport,
            ..Self::new(speed, mode)
        };
        settings.piece_timeout = settings.piece_timeout.max(NETWORK_DELAY);
        if settings.is_modbus_tcp() {
            settings.piece_timeout = DEFAULT_TIMEOUT;
            Arc::make_mut(&mut settings.other_devices).frame_gap = Duration::ZERO;
        }
        settings
    }

    /// For Modbus TCP: it gets the care of a serial line, though one with no wire time and no echo.
    pub fn ignore_transaction_ids(&mut self) {
        (self.transport, self.echo) = (Transport::ModbusTcpWithoutIds, EchoMode::Absent);
        self.forget_speed();
    }

    /// Bytes then take no time.
    pub fn forget_speed(&mut self) {
        self.speed.baud = u32::MAX;
    }

    pub fn has_known_speed(&self) -> bool {
        self.speed.baud != u32::MAX
    }

    pub fn is_modbus_tcp(&self) -> bool {
        matches!(
            self.transport,
            Transport::ModbusTcp { .. } | Transport::ModbusTcpWithoutIds
        )
    }

    /// "rtu", "ascii" or "tcp".
    pub fn mode_name(&self) -> String {
        if self.is_modbus_tcp() {
            "tcp".into()
        } else {
            self.framing.mode.to_string()
        }
    }

    /// Like "9600 baud 8E1 rtu".
    pub fn describe_framing(&self) -> String {
        format!("{} {}", self.speed, self.framing.mode)
    }

    /// What this number means on this line.
    pub fn address(&self, number: u16) -> Address {
        if number == 0 && self.is_modbus_tcp() {
            Address::UNIT_ZERO
        } else {
            Address::new(number)
        }
    }

    /// False for an address from other settings that would be cut short here, or is a 0 that meant something else.
    pub fn reaches(&self, address: Address) -> bool {
        address.number() <= self.framing.highest_address()
            && self.address(address.number()) == address
    }

    pub fn device(&self, address: Address) -> Arc<DeviceSettings> {
        if address.is_broadcast() {
            let all = || self.devices.iter().map(|(_, device)| device);
            return Arc::new(DeviceSettings {
                rules: Arc::new(Rules::for_broadcast(all().map(|device| &*device.rules))),
                request_interval: all()
                    .map(|device| device.request_interval)
                    .fold(self.other_devices.request_interval, Ord::max),
                frame_gap: all()
                    .map(|device| device.frame_gap)
                    .fold(self.other_devices.frame_gap, Ord::max),
                ..DeviceSettings::clone(&self.other_devices)
            });
        }
        let entry = self
            .devices
            .iter()
            .find(|(span, _)| span.contains(Span::one(address.number())));
        Arc::clone(entry.map_or(&self.other_devices, |(_, device)| device))
    }

    pub fn name_of(&self, address: Address) -> Option<String> {
        let number = address.number();
        let mut entries = self.devices.iter().filter(|_| !address.is_broadcast());
        let (_, device) = entries.find(|(span, _)| span.contains(Span::one(number)))?;
        Some(name_at(device.name.as_ref()?, number))
    }

    /// Like "7", or "7 (Room 107)".
    pub fn title_of(&self, address: Address) -> String {
        match self.name_of(address) {
            Some(name) => format!("{address} ({name})"),
            None => address.to_string(),
        }
    }

    /// Those that have an entry, in its order.
    pub fn configured(&self) -> impl Iterator<Item = (Address, &Arc<DeviceSettings>)> {
        let entries = self.devices.iter();
        entries.flat_map(move |(span, device)| {
            span.addresses().map(move |it| (self.address(it), device))
        })
    }

    pub fn polls(&self) -> bool {
        self.devices.iter().any(|(_, device)| device.poll.is_some())
    }

    /// Whether its devices' values come in by themselves.
    pub fn needs_no_client(&self) -> bool {
        self.listen_only || self.polls()
    }

    pub fn speed_of(&self, device: &DeviceSettings) -> Speed {
        device.speed.unwrap_or(self.speed)
    }

    /// The time that a request takes on the wire.
    pub fn request_time(&self, device: &DeviceSettings, request: &Pdu) -> Duration {
        let characters = if self.is_modbus_tcp() {
            0
        } else {
            self.framing.frame_len(request.len())
        };
        self.speed_of(device).wire_time(characters)
    }

    /// The time that a request and its reply take on the wire.
    pub fn wire_time(&self, request: &Pdu) -> Duration {
        self.wire_time_at(self.speed, request)
    }

    /// The same, at a device's own speed.
    pub fn wire_time_of(&self, device: &DeviceSettings, request: &Pdu) -> Duration {
        self.wire_time_at(self.speed_of(device), request)
    }

    fn wire_time_at(&self, speed: Speed, request: &Pdu) -> Duration {
        if self.is_modbus_tcp() {
            return Duration::ZERO;
        }
        speed.wire_time(
            self.framing.frame_len(request.len()) + self.framing.frame_len(longest_len(request)),
        )
    }

    pub fn fifo_delay(&self, missing: usize) -> Duration {
        self.speed.wire_time(missing.max(FIFO_CHARACTERS))
    }

    /// The pause that ends a frame, as seen from behind a FIFO.
    pub fn longest_pause(&self, missing: usize) -> Duration {
        self.piece_timeout + self.fifo_delay(missing)
    }

    /// How long to wait for more after a damaged reply. Less will do if it `is_usual` in size and time.
    pub fn time_after_reply(&self, is_usual: bool) -> Duration {
        let settling = self.settling_time(0);
        if is_usual && self.transport == Transport::SerialPort {
            settling.min(USUAL_ADAPTER_DELAY + self.fifo_delay(0))
        } else {
            settling
        }
    }

    /// How long until bytes that are on their way have arrived. ASCII's long pauses are not waited for.
    pub fn settling_time(&self, missing: usize) -> Duration {
        match self.framing.mode {
            Mode::Rtu => self.longest_pause(missing),
            Mode::Ascii => ADAPTER_DELAY + self.fifo_delay(missing),
        }
    }
}

/// A device's `name`, with its address filled in.
pub fn name_at(name: &str, address: u16) -> String {
    let name = name.replace("{address}", &address.to_string());
    name.replace("{address:02}", &format!("{address:02}"))
}
