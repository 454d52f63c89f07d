//! The options that say where the devices are.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::Args;

use super::client::Client;
use super::connection::Gateway;
use super::far_end::FarEndOptions;
use super::format_and_mode::FormatAndMode;
use super::http::{self, Resource};
use super::lookup::{self, Wanted};
use super::tls::TlsOptions;
use crate::config::address::{MODBUS_PORT, MODBUS_TLS_PORT, host_and_port};
use crate::config::{Endpoint, Line, Site, profile, spell_marker, value};
use crate::console::{Done, Failure};
use crate::server::make_trust;
use crate::settings::{DeviceSettings, EchoMode, Timeout};
use crate::wire::{Address, Span};

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Connection")]
pub struct Target {
    /// A serial port that nothing else is using
    #[arg(long, value_name = "PATH", group = "way", value_parser = value::serial_port)]
    pub port: Option<PathBuf>,
    #[command(flatten)]
    pub far_end: FarEndOptions,
    /// How long to stay silent after connecting
    #[arg(long, value_name = "DURATION", requires = "way", conflicts_with_all = ["port", "gateway", "config"], value_parser = value::pause)]
    pub connect_delay: Option<Duration>,
    /// A running Modbus TCP gateway. The port defaults to 502
    #[arg(long, value_name = "HOST:PORT", group = "way", value_parser = Gateway::checked_name)]
    pub gateway: Option<String>,
    /// Take a line and all its settings from a site file, while the gateway is stopped
    #[arg(long, value_name = "FILE", group = "way", conflicts_with_all = ["baud", "format", "mode"])]
    pub config: Option<PathBuf>,
    /// Which line of that file, if it has several
    #[arg(long, value_name = "NAME", requires = "config", conflicts_with_all = ["port", "connect", "accept", "gateway"])]
    pub line: Option<String>,
    #[command(flatten)]
    pub format_and_mode: FormatAndMode,
    /// Whether the adapter hears what it sends [default: auto]
    #[arg(long, value_name = "true|false|auto", value_parser = value::echo, conflicts_with = "gateway")]
    pub echo: Option<EchoMode>,
    /// How long to wait for a reply, like 500ms. "auto" learns it from the device's replies
    #[arg(long, value_name = "DURATION", value_parser = value::device_timeout)]
    pub timeout: Option<Timeout>,
    /// The longest pause inside a reply [default: 50ms for RTU, 1s for ASCII]
    #[arg(long, value_name = "DURATION", value_parser = value::timeout, conflicts_with = "gateway")]
    pub piece_timeout: Option<Duration>,
    #[command(flatten)]
    pub tls: TlsOptions,
}

impl Target {
    pub fn is_given(&self) -> bool {
        let is_direct = self.port.is_some() || self.far_end.is_given() || self.config.is_some();
        is_direct || self.gateway.is_some()
    }

    /// For uses that have nothing to learn a timeout from.
    pub fn fixed_timeout(&self) -> Done<Option<Duration>> {
        match self.timeout {
            None => Ok(None),
            Some(Timeout::Fixed(timeout)) => Ok(Some(timeout)),
            Some(Timeout::Auto) => Err(Failure::Usage(
                "--timeout auto has no effect in a scan or through a gateway; give a duration"
                    .into(),
            )),
        }
    }

    /// The line: the one to open, or the one that is taken to be behind the gateway.
    pub fn line(&self, baud: Option<u32>, profile: Option<&str>) -> Done<Line> {
        let mut line = match (&self.config, self.far_end.far_end(|| self.tls.client())?) {
            (Some(path), _) => self.line_in(Site::load(path, make_trust)?)?,
            (None, Some(far_end)) => {
                let speech = &self.format_and_mode;
                let mut line =
                    speech.line_to_far_end(&far_end, baud, self.echo, self.connect_delay)?;
                line.bus.markers = self.far_end.markers().map(|(_, it)| it.clone()).collect();
                line
            }
            (None, None) => self
                .format_and_mode
                .line(self.port.as_deref().unwrap_or(Path::new("line")), baud)?,
        };
        if let Some(name) = profile {
            apply_profile(&mut line, name)?;
        }
        line.bus.echo = self.echo.unwrap_or(line.bus.echo);
        line.bus.piece_timeout = self.piece_timeout.unwrap_or(line.bus.piece_timeout);
        // Whoever types a command wants each request tried, on the line, however long that takes.
        line.bus.queue_timeout = Duration::from_secs(3600);
        if let Endpoint::FarEnd(far_end) = &mut line.endpoint {
            far_end.awaits_connection = true;
        }
        line.edit_devices(|device| {
            if let Some(timeout) = self.timeout {
                device.set_timeout(timeout);
            }
            (device.offline_after, device.cache, device.prefetch) = (0, None, false);
            device.poll = None;
        });
        Ok(line)
    }

    /// The `key = value` lines for a site file that the line itself does not tell.
    pub fn site_keys(&self) -> Vec<String> {
        let markers = self.far_end.markers();
        let markers = markers.map(|(key, bytes)| format!("{key} = {}", spell_marker(bytes)));
        markers.chain(self.tls.site_key()).collect()
    }

    fn line_in(&self, mut site: Site) -> Done<Line> {
        let index = match &self.line {
            Some(name) => site.lines.iter().position(|line| line.is_called(name)),
            None => Some(0).filter(|_| site.lines.len() == 1),
        };
        let names: Vec<&str> = site.lines.iter().map(|line| line.name.as_str()).collect();
        let index = index.ok_or_else(|| {
            Failure::Usage(format!("choose a line with --line: {}", names.join(", ")))
        })?;
        Ok(site.lines.swap_remove(index))
    }

    pub async fn connect(&self, line: &Line) -> Done<Client> {
        match &self.gateway {
            Some(name) => {
                let gateway = Gateway {
                    name: name.clone(),
                    tls: self.tls.client()?,
                    patience: self.fixed_timeout()?,
                };
                Ok(Client::Gateway(gateway.connect().await?))
            }
            None if line.bus.listen_only => Err(Failure::Usage(format!(
                "line \"{}\" only listens, so nothing may be sent on it; use `multidrop sniff`, or ask the running gateway with --gateway",
                line.name
            ))),
            None if self.is_given() => Client::to_line(line.clone()),
            None => Err(Failure::Usage(
                "say where the devices are, with --port, --connect, --gateway or --config".into(),
            )),
        }
    }
}

/// Gives every device on the line this profile.
pub fn apply_profile(line: &mut Line, name: &str) -> Done {
    let source = profile::find(name, Path::new(name))
        .map_err(|(cause, fix)| Failure::Usage(format!("{cause}; {fix}")))?;
    let device = Arc::new(profile::read(&source, &line.bus)?);
    let lowest = u16::from(!line.bus.is_modbus_tcp());
    line.bus.devices = vec![(
        Span::between(lowest, line.bus.framing.highest_address()),
        device,
    )];
    Ok(())
}

pub fn check_address(line: &Line, number: u16) -> Done<Address> {
    match line.bus.framing.highest_address() {
        highest if number > highest => Err(Failure::Usage(format!(
            "address {number} is above {highest}; this address is the device's, not a register's"
        ))),
        _ => Ok(line.bus.address(number)),
    }
}

/// The address of a device that can answer.
pub fn check_device_address(line: &Line, number: u16) -> Done<Address> {
    let address = check_address(line, number)?;
    if address.is_broadcast() {
        return Err(Failure::Usage(
            "address 0 is the broadcast, which no device answers".into(),
        ));
    }
    Ok(address)
}

/// One device.
#[derive(Args)]
pub struct DeviceTarget {
    /// The device's address on the line; through a gateway, its unit id. With --config or --http, also its name
    #[arg(long = "address", short = 'a', visible_aliases = ["unit", "device"], value_name = "ADDRESS", value_parser = Wanted::parse)]
    wanted: Wanted,
    /// Known after `find`.
    #[arg(skip)]
    pub address: u16,
    /// A running gateway's HTTP listener, which tells the device's profile and name. --gateway can then be left out
    #[arg(long, value_name = "IP:PORT", value_parser = http::address, conflicts_with_all = ["port", "connect", "accept", "config", "baud", "echo", "piece_timeout"])]
    http: Option<SocketAddr>,
    #[arg(skip)]
    known_to_gateway: Option<Arc<DeviceSettings>>,
    /// A built-in profile or a file. Its limits and protections apply. With --config, the site names it
    #[arg(long, conflicts_with = "config")]
    pub profile: Option<String>,
    #[command(flatten)]
    pub target: Target,
    /// [default: 9600]
    #[arg(long, conflicts_with = "gateway", value_parser = value::baud)]
    pub baud: Option<u32>,
}

impl DeviceTarget {
    pub fn line(&self) -> Done<Line> {
        let mut line = self.target.line(self.baud, self.profile.as_deref())?;
        if let Some(device) = self.known_to_gateway.clone() {
            line.bus.devices = vec![(Span::one(self.address.max(1)), device)];
        }
        Ok(line)
    }

    /// Comes before anything else.
    pub async fn find(&mut self) -> Done {
        self.address = match (&self.wanted, self.http, &self.target.config) {
            (_, Some(http), _) => return self.ask_gateway(http).await,
            (Wanted::Number(number), ..) => *number,
            (Wanted::Name(name), _, Some(path)) => {
                let (line, address) = lookup::in_site(
                    &Site::load(path, make_trust)?,
                    self.target.line.as_deref(),
                    name,
                )?;
                self.target.line = Some(line);
                address
            }
            (Wanted::Name(name), ..) => {
                return Err(Failure::Usage(format!(
                    "{name:?} is no address; to find a device by its name, add --http IP:PORT or --config FILE"
                )));
            }
        };
        Ok(())
    }

    async fn ask_gateway(&mut self, address: SocketAddr) -> Done {
        let directory = Resource {
            address,
            path: "/api/devices",
        }
        .json()
        .await?;
        let tls = self.target.tls.client()?.is_some();
        let usual_port = if tls { MODBUS_TLS_PORT } else { MODBUS_PORT };
        let chosen = self
            .target
            .gateway
            .as_ref()
            .and_then(|it| host_and_port(it, usual_port).ok());
        let reached =
            lookup::in_gateway(&directory, &self.wanted, chosen.map(|(_, port)| port), tls)?;
        self.address = reached.unit;
        if self.target.gateway.is_none() {
            self.target.gateway = Some(reached.gateway(address)?.to_string());
        }
        if self.profile.is_none() {
            self.known_to_gateway = reached.settings(&directory, &self.line()?)?.map(Arc::new);
        }
        Ok(())
    }

    /// Nothing is opened.
    pub fn settings(&self) -> Done<Arc<DeviceSettings>> {
        let bus = self.line()?.bus;
        // A broadcast has no profile of its own, but --profile says what it reaches.
        Ok(
            match bus
                .devices
                .first()
                .filter(|_| self.profile.is_some() || self.http.is_some())
            {
                Some((_, named)) => Arc::clone(named),
                None => bus.device(bus.address(self.address)),
            },
        )
    }
}
