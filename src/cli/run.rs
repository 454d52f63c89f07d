//! `multidrop run`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::ArgGroup;

use crate::ask::format_and_mode::FormatAndMode;
use crate::config::address;
use crate::config::{Allow, FarEnd, Http, Site, Way, value};
use crate::console::{Done, Failure};
use crate::gateway::Gateway;
use crate::gateway::service::Service;
use crate::server::make_trust;
use crate::settings::{EchoMode, Timeout};

const EXAMPLES: &str = "\
SIGHUP loads the site file again. SIGTERM and Ctrl-C finish what is on the wire, and exit.
A flag that is not given is taken from its variable, as --http-hosts from MULTIDROP_HTTP_HOSTS.

Examples:
  multidrop run site.toml
  multidrop run --port /dev/ttyUSB0 --baud 9600 --format 8E1 --mode rtu --listen 0.0.0.0:502
  multidrop run --connect 192.0.2.7:4001 --mode rtu --baud 9600 --timeout auto --retries 2";

/// The flags that describe a site of one line.
pub const LINE_FLAGS: [&str; 14] = [
    "port",
    "connect",
    "connect_delay",
    "baud",
    "format",
    "mode",
    "echo",
    "listen",
    "http",
    "http_hosts",
    "timeout",
    "retries",
    "resync",
    "udp",
];

/// Run the gateway, from a site file or from flags for one line
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = ArgGroup::new("site").args(["file", "config", "port", "connect"]).required(true))]
pub struct Args {
    /// The site file
    #[arg(conflicts_with_all = LINE_FLAGS)]
    file: Option<PathBuf>,
    /// The same, as a flag
    #[arg(long, value_name = "FILE", conflicts_with_all = LINE_FLAGS)]
    config: Option<PathBuf>,
    /// The serial port
    #[arg(long, value_name = "PATH", value_parser = value::serial_port)]
    port: Option<PathBuf>,
    /// A Modbus TCP device, or with --mode rtu or ascii a transparent serial server
    #[arg(long, value_name = "HOST:PORT")]
    connect: Option<FarEnd>,
    /// Reach it by UDP
    #[arg(long, num_args = 0..=1, default_value = "false", default_missing_value = "true", conflicts_with = "port", value_parser = value::boolean, action = clap::ArgAction::Set)]
    udp: bool,
    /// How long to stay silent after connecting
    #[arg(long, value_name = "DURATION", conflicts_with = "port", value_parser = value::pause)]
    connect_delay: Option<Duration>,
    /// [default: 9600]
    #[arg(long, value_parser = value::baud)]
    baud: Option<u32>,
    #[command(flatten)]
    format_and_mode: FormatAndMode,
    /// Whether the adapter hears what it sends [default: auto]
    #[arg(long, value_name = "true|false|auto", value_parser = value::echo)]
    echo: Option<EchoMode>,
    /// Where Modbus TCP clients connect
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:502", value_parser = address::socket_address)]
    listen: SocketAddr,
    /// Serve the status page and metrics there
    #[arg(long, value_name = "IP:PORT", value_parser = address::socket_address)]
    http: Option<SocketAddr>,
    /// Serve those only under these names, IP addresses and localhost [default: under any name]
    #[arg(long, value_name = "NAMES", requires = "http", value_delimiter = ',', value_parser = address::host_name)]
    http_hosts: Option<Vec<String>>,
    /// How long a device may take to begin its reply, or "auto" [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = value::device_timeout)]
    timeout: Option<Timeout>,
    /// Further attempts at a read that fails
    #[arg(long, default_value = "0", value_parser = value::number(0u8, 15))]
    retries: u8,
    /// After a lost reply, ask an extra read instead of waiting for a late one. For devices that answer in order
    #[arg(long, num_args = 0..=1, default_value = "false", default_missing_value = "true", value_parser = value::boolean, action = clap::ArgAction::Set)]
    resync: bool,
}

pub async fn run(args: Args) -> Done {
    let service = Service::new()?;
    let file = args.file.as_deref().or(args.config.as_deref());
    let site = match file {
        Some(path) => Site::load(path, make_trust)?,
        None => site_from_flags(&args)?,
    };
    let gateway = Gateway::start(site).await.map_err(Failure::Other)?;
    service.run(gateway, file).await;
    Ok(())
}

fn site_from_flags(args: &Args) -> Done<Site> {
    let mut line = match &args.connect {
        Some(far_end) => args.format_and_mode.line_to_far_end(
            &FarEnd {
                way: if args.udp { Way::Udp } else { Way::Tcp },
                ..far_end.clone()
            },
            args.baud,
            args.echo,
            args.connect_delay,
        )?,
        None => args
            .format_and_mode
            .line(&args.port.clone().unwrap_or_default(), args.baud)?,
    };
    if !args.udp {
        line.note_listener(args.listen)
            .map_err(|cause| Failure::Usage(format!("{cause}; change --connect or --listen")))?;
    }
    line.bus.echo = args.echo.unwrap_or(line.bus.echo);
    line.edit_devices(|device| {
        (device.retries, device.resync) = (args.retries, args.resync);
        if let Some(timeout) = args.timeout {
            device.set_timeout(timeout);
        }
    });
    Ok(Site {
        http: args.http.map(|bind| Http {
            bind,
            allow: Allow::default(),
            hosts: args.http_hosts.clone(),
        }),
        ..Site::single(line, args.listen)
    })
}
