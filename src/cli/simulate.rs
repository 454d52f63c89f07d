//! `multidrop simulate`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::flags::faults::Faults;
use crate::ask::format_and_mode::FormatAndMode;
use crate::ask::target::check_device_address;
use crate::config::address;
use crate::config::{FarEnd, Line, profile, value};
use crate::console::output::{self, counted, remark, say};
use crate::console::{Done, Failure};
use crate::device::{Point, reads_for};
use crate::gateway::service::StopSignals;
use crate::settings::EchoMode;
use crate::sim::{
    Device, Limits, LineReport, Master, Segment, Service, SharedSegment, Simulation, catalogue,
};
use crate::system::clock;
use crate::wire::{Address, Pdu, Span, Table};

const EXAMPLES: &str = "\
Prints the path or address of each line, and at Ctrl-C what each device saw. SIGUSR1 sets the DIP switch
of every WRF04 that was given an extended address to 0, so that it answers at that address.

Models: generic (every address exists, and each register holds its own address), wrf04,
wrf04-co2, wrf06, wrf07, wrf08; any other name from `multidrop profiles`, with or without
its maker; or a profile's file.

Examples:
  multidrop simulate --link /tmp/line --device 1-4 --max-read-registers 16
  multidrop simulate --link /tmp/line --baud 57600 --mode ascii --device 2=wrf08 --device 4=wrf04
  multidrop simulate --link /tmp/line --device 1=eastron-sdm630 --device 2=my-device.toml
  multidrop simulate --link /tmp/line --device 1-3 --fault checksum:10 --fault silence@3
  multidrop simulate --link /tmp/line --device 1=eastron-sdm120 --master 1s
  multidrop simulate --listen 127.0.0.1:4001 --mode rtu --baud 19200 --device 1-4
  multidrop simulate --listen 127.0.0.1:1502 --mode tcp --device 0,255";

/// Simulate devices on a line that spends real wire time, or a Modbus TCP device
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Addresses and their model or profile, like 1-4, 2=wrf08 or 3=eastron-sdm630. May be repeated
    #[arg(long = "device", value_name = "ADDRESSES[=MODEL]", default_value = "1", value_parser = parse_devices)]
    devices: Vec<(Vec<Span>, String)>,
    /// [default: 9600]
    #[arg(long, value_parser = value::baud)]
    baud: Option<u32>,
    #[command(flatten)]
    format_and_mode: FormatAndMode,
    #[arg(long, default_value = "1", value_parser = value::number(1usize, 2))]
    address_bytes: usize,
    /// Make a symbolic link to the line. With several lines, their number is added to the name
    #[arg(long, value_name = "PATH")]
    link: Option<PathBuf>,
    /// In place of a pseudo-terminal: a Modbus TCP device, or with --mode rtu or ascii a transparent serial server
    #[arg(long, value_name = "IP:PORT", conflicts_with_all = ["link", "lines", "check_parity"], value_parser = address::socket_address)]
    listen: Option<SocketAddr>,
    /// Simulate this many lines, all alike
    #[arg(long, default_value = "1", value_parser = value::number(1usize, 256))]
    lines: usize,
    /// Telegram limits, instead of the models' own
    #[arg(long, value_name = "N", value_parser = value::number(1u16, 125))]
    max_read_registers: Option<u16>,
    #[arg(long, value_name = "N", value_parser = value::number(1u16, 123))]
    max_write_registers: Option<u16>,
    #[arg(long, value_name = "N", value_parser = value::number(1u16, 2000))]
    max_read_coils: Option<u16>,
    #[arg(long, value_name = "N", value_parser = value::number(1u16, 1968))]
    max_write_coils: Option<u16>,
    /// The time before each reply, instead of the models' own. Never less than t3.5
    #[arg(long, value_name = "DURATION", value_parser = value::pause)]
    delay: Option<Duration>,
    #[command(flatten)]
    faults: Faults,
    /// Send the master's own bytes back, as some two-wire adapters do
    #[arg(long)]
    echo: bool,
    /// Add a master that reads each device at this interval, as a PLC does. The line is then one to listen to
    #[arg(long, value_name = "INTERVAL", conflicts_with = "echo", value_parser = value::pause)]
    master: Option<Duration>,
    /// Ignore a master with the wrong parity. One with the wrong baud rate is always ignored
    #[arg(long)]
    check_parity: bool,
    /// Print JSON: one line at the start, and one at the end
    #[arg(long)]
    json: bool,
}

fn parse_devices(text: &str) -> Result<(Vec<Span>, String), String> {
    let (addresses, model) = text.split_once(['=', ':']).unwrap_or((text, "generic"));
    Ok((value::spans(addresses, 0, u16::MAX)?, model.to_owned()))
}

/// A symbolic link that goes when the simulation does.
struct Symlink(PathBuf);

impl Symlink {
    /// Replaces only a link to a pseudo-terminal, as a killed simulation leaves behind.
    fn new(path: PathBuf, line: &Path) -> io::Result<Self> {
        if fs::read_link(&path).is_ok_and(|old| old.starts_with("/dev/pts")) {
            fs::remove_file(&path)?;
        }
        std::os::unix::fs::symlink(line, &path).map(|()| Self(path))
    }
}

impl Drop for Symlink {
    fn drop(&mut self) {
        let _already_gone = fs::remove_file(&self.0);
    }
}

pub async fn run(args: Args) -> Done {
    let (mut stop, mut switch) = (StopSignals::new()?, signal(SignalKind::user_defined1())?);
    let mut hangup = signal(SignalKind::hangup())?;
    let config = settings(&args)?;
    let makers = makers(&args, &config)?;
    let simulation = Simulation::start()?;
    let (mut lines, mut links, mut paths) = (Vec::new(), Vec::new(), Vec::new());
    for number in 1..=args.lines {
        let segment = segment(&args, &config, &makers)?;
        if let Some(bind) = args.listen {
            let segment = SharedSegment::new(segment);
            let service = if config.bus.is_modbus_tcp() {
                Service::ModbusTcp
            } else {
                Service::SerialServer
            };
            let address = simulation
                .listen(bind, service, segment.clone())
                .map_err(|error| Failure::Other(format!("cannot listen on {bind}: {error}")))?;
            paths.push(address.to_string());
            lines.push(segment);
            continue;
        }
        let line = simulation.add(segment)?;
        let mut path = args.link.clone().unwrap_or_else(|| line.path.clone());
        if args.link.is_some() {
            if args.lines > 1 {
                path.as_mut_os_string().push(number.to_string());
            }
            let link = Symlink::new(path.clone(), &line.path);
            links.push(link.map_err(|error| {
                Failure::Other(format!("cannot link {}: {error}", path.display()))
            })?);
        }
        paths.push(path.display().to_string());
        lines.push(line.segment);
    }
    if args.json {
        output::json(&json!({ "ports": paths }))?;
    } else {
        let devices = counted(lines[0].lock().devices.len(), "device");
        remark(format!(
            "simulating {devices} at {}; Ctrl-C ends it",
            config.summary()
        ));
        say!("{}", paths.join("\n"));
    }
    loop {
        tokio::select! {
            () = stop.next() => return report(&args, &paths, &lines),
            _ = hangup.recv() => return Ok(()),
            _ = switch.recv() => {
                lines.iter().for_each(|line| line.lock().devices.iter_mut().for_each(Device::switch_to_extended_address));
                remark("extended addresses are in effect");
            }
        }
    }
}

fn settings(args: &Args) -> Done<Line> {
    let mut line = match args.listen {
        Some(bind) => {
            // Only the line's settings are used, so the port need not be the one that is bound.
            let own: FarEnd = bind.ip().to_string().parse().map_err(Failure::Usage)?;
            let echo = args.echo.then_some(EchoMode::Present);
            args.format_and_mode
                .line_to_far_end(&own, args.baud, echo, None)?
        }
        None => args
            .format_and_mode
            .line(Path::new("simulated"), args.baud)?,
    };
    if line.bus.is_modbus_tcp()
        && (args.faults.damage_bytes() || args.address_bytes > 1 || args.master.is_some())
    {
        return Err(Failure::Usage(
            "Modbus TCP has no noise, checksum, two-byte address or second master; for a serial server add --mode rtu".into(),
        ));
    }
    line.bus.framing.address_bytes = args.address_bytes;
    Ok(line)
}

/// Makes a device for an address.
type Maker = Box<dyn Fn(u16) -> Result<Device, String>>;

/// One for each model, so that its profile is read and warned of once.
fn makers<'a>(args: &'a Args, line: &Line) -> Done<BTreeMap<&'a str, Maker>> {
    let mut makers = BTreeMap::new();
    for (_, model) in &args.devices {
        if !makers.contains_key(model.as_str()) {
            makers.insert(model.as_str(), maker(model, line)?);
        }
    }
    Ok(makers)
}

/// A hand-written model goes before the profile of the same name.
fn maker(model: &str, line: &Line) -> Done<Maker> {
    let mode = line.bus.framing.mode;
    let models = match catalogue::named(model) {
        Ok(model) => return Ok(Box::new(move |address| Device::new(model, address, mode))),
        Err(models) => models,
    };
    let source = profile::find(model, Path::new(model))
        .map_err(|(cause, fix)| Failure::Usage(format!("{cause}; {fix}. Besides, {models}")))?;
    let settings = profile::read(&source, &line.bus)?;
    for warning in profile::warnings::of(&settings) {
        remark(format!("warning: {warning}"));
    }
    Ok(Box::new(move |address| {
        Device::playing(&settings, address, mode)
    }))
}

fn segment(args: &Args, line: &Line, makers: &BTreeMap<&str, Maker>) -> Done<Segment> {
    let mut devices = BTreeMap::new();
    for (spans, model) in &args.devices {
        let make = &makers[model.as_str()];
        for number in spans.iter().flat_map(|span| span.addresses()) {
            let mut device = make(number).map_err(Failure::Usage)?;
            let own = device.limits;
            device.limits = Limits::new(
                args.max_read_registers.unwrap_or(own.read_registers),
                args.max_write_registers.unwrap_or(own.write_registers),
                args.max_read_coils.unwrap_or(own.read_coils),
                args.max_write_coils.unwrap_or(own.write_coils),
            );
            device.fixed_delay = args.delay;
            if devices
                .insert(check_device_address(line, number)?, device)
                .is_some()
            {
                return Err(Failure::Usage(format!(
                    "there are two devices at address {number}"
                )));
            }
        }
    }
    let mut segment = Segment::new(
        line.bus.speed,
        line.bus.framing,
        devices.into_values().collect(),
        clock::now(),
    );
    args.faults.apply(&mut segment)?;
    segment.master = args
        .master
        .map(|period| Master::new(reads(args, line), period, clock::now()));
    (segment.echo, segment.checks_parity) = (args.echo, args.check_parity);
    Ok(segment)
}

/// All that reading does not clear of each device's profile, or else its first ten registers.
fn reads(args: &Args, line: &Line) -> Vec<(Address, Pdu, Duration)> {
    let mut all = Vec::new();
    for (spans, model) in &args.devices {
        let source = profile::find(model, Path::new(model)).ok();
        let device = source.and_then(|it| profile::read(&it, &line.bus).ok());
        let of_points = device.as_ref().and_then(|device| {
            let (points, rules) = (device.points()?, &device.rules);
            let is_harmless =
                |it: &&Point| it.is_readable() && !rules.reading_clears(it.table, it.span);
            Some(reads_for(
                points,
                rules,
                &Vec::from_iter(points.list.iter().filter(is_harmless)),
            ))
        });
        let reads = of_points.unwrap_or(vec![(Table::Holding, Span::between(0, 9))]);
        let pause = device.map(|it| it.request_interval).unwrap_or_default();
        for address in spans
            .iter()
            .flat_map(|span| span.addresses())
            .map(Address::new)
        {
            all.extend(
                reads
                    .iter()
                    .map(|(table, span)| (address, table.read(*span), pause)),
            );
        }
    }
    all
}

fn report(args: &Args, paths: &[String], lines: &[SharedSegment]) -> Done {
    let reports: Vec<LineReport> = lines.iter().map(|line| line.lock().report()).collect();
    if args.json {
        return output::json(&json!({ "lines": reports }));
    }
    for (path, line) in paths.iter().zip(reports) {
        say!(
            "{path}: {} telegrams, {} after less than t3.5 of silence",
            line.telegrams,
            line.short_gaps
        );
        for device in line.devices.iter().filter(|device| device.requests > 0) {
            say!(
                "  device {} ({}): {} requests, {} EEPROM writes",
                device.address,
                device.model,
                device.requests,
                device.eeprom_writes
            );
        }
    }
    Ok(())
}
