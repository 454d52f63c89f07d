//! `multidrop doctor`.

use std::path::Path;

use humantime::format_duration;
use serde_json::json;

use crate::ask::client::Client;
use crate::ask::doctor::{self, Case, Diagnosis, LiveRig, Reach, Read, Reads};
use crate::ask::format_and_mode::LineMode;
use crate::ask::probe::identify::Catalogue;
use crate::ask::site_file::{self, Entry};
use crate::ask::target::{DeviceTarget, apply_profile, check_address, check_device_address};
use crate::ask::values::{Start, table_parser};
use crate::config::{Endpoint, Line, profile, value};
use crate::console::output::{self, remark, say};
use crate::console::{Done, Failure};
use crate::gateway::service::StopSignals;
use crate::settings::Timeout;
use crate::wire::{Address, Mode, Span, Table};

const EXAMPLES: &str = "\
It tries the cures in turn until the device answers every time, and keeps those that are needed. That takes up to a minute.
Nothing is written. It reads from a point of the profile, or else from register 0, up to 125 registers, and never what
`clears_on_read` lists. If reading those could clear something, name a range that is safe: no other register is then read.
On a serial line it also asks two neighbouring addresses for discrete input 0.

Examples:
  multidrop doctor --port /dev/ttyUSB0 --baud 19200 --address 7
  multidrop doctor --connect 192.0.2.7:502 --address 1 --site > site.toml
  multidrop doctor --config site.toml --address 7 --table input 0x0100 40";

const NEIGHBOURS_ASKED: usize = 2;
/// Serial 2.2: those above are reserved.
const HIGHEST_USUAL_ADDRESS: u16 = 247;

/// Find out by experiment why a device fails, and which settings cure it
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The first address of a range that is safe to read, counted from 0
    start: Option<String>,
    /// Its length. The read limit is looked for up to this
    #[arg(default_value_t = 1, value_parser = value::number(1usize, 65536))]
    count: usize,
    /// That range's table [default: holding]
    #[arg(long, value_parser = table_parser(), requires = "start")]
    table: Option<Table>,
    /// Another device on the line, after whose replies this one may fail [default: from the site file, or the next addresses]
    #[arg(long, value_name = "ADDRESS", conflicts_with = "gateway", value_parser = value::number(1, u16::MAX))]
    neighbour: Option<u16>,
    /// Print a site file with the cures
    #[arg(long, conflicts_with_all = ["json", "gateway", "config"])]
    site: bool,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    device: DeviceTarget,
}

pub async fn run(mut args: Args) -> Done {
    args.device.find().await?;
    assume_serial_server(&mut args.device);
    let case = case(&args)?;
    let (mut client, mut stop) = (None::<Client>, StopSignals::new()?);
    let announce = |step: &str| remark(format!("trying: {step}"));
    let mut rig = LiveRig::new(&args.device.target, &mut client, &announce).await;
    let diagnosis = tokio::select! {
        diagnosis = doctor::examine(&case, &mut rig) => diagnosis,
        () = stop.next() => Err(Failure::Other("interrupted".into())),
    };
    if let Some(client) = client {
        client.close().await;
    }
    report(&args, &diagnosis?)
}

/// Only a serial server has a baud rate, a format or an echo.
fn assume_serial_server(device: &mut DeviceTarget) {
    let (target, has_baud) = (&mut device.target, device.baud.is_some());
    let format = target.format_and_mode.format;
    if target.far_end.is_given() && (has_baud || format.is_some() || target.echo.is_some()) {
        let is_ascii = format.is_some_and(|it| it.data_bits == 7);
        let mode = if is_ascii { Mode::Ascii } else { Mode::Rtu };
        let given = &mut target.format_and_mode.mode;
        given.get_or_insert(LineMode::Serial(mode));
    }
}

fn case(args: &Args) -> Done<Case> {
    let (device, is_direct) = (&args.device, args.device.target.gateway.is_none());
    let line = device.line()?;
    if is_direct {
        check_device_address(&line, device.address)?;
    } else {
        check_address(&line, device.address)?;
    }
    let settings = device.settings()?;
    let reads = match &args.start {
        Some(start) => Reads::named(named_read(args, start)?, &settings.rules).ok_or(
            "nothing was sent: reading that range clears a register (`clears_on_read`), or no telegram holds its first value; name another",
        ),
        None => Reads::chosen(&settings, &Catalogue::load(&line.bus)?)
            .ok_or("nothing was sent: reading register 0 clears it; name a range that is safe to read"),
    };
    Ok(Case {
        other_framings: other_framings(device, &line)?,
        address: device.address,
        reads: reads.map_err(|cause| Failure::Usage(cause.into()))?,
        neighbours: if is_direct {
            neighbours(args, &line)?
        } else {
            Vec::new()
        },
        reach: if is_direct {
            Reach::Line
        } else {
            Reach::Gateway
        },
        line,
    })
}

fn named_read(args: &Args, start: &str) -> Done<Read> {
    let table = args.table.unwrap_or(Table::Holding);
    let start = Start::parse(start)?;
    start.question(table);
    let span = Span::counted(start.address, args.count)
        .ok_or_else(|| Failure::Usage("that range runs past address 65535".into()))?;
    Ok(Read { table, span })
}

/// The far end as each other kind that could reach this address.
fn other_framings(device: &DeviceTarget, given: &Line) -> Done<Vec<Line>> {
    let Endpoint::FarEnd(far_end) = &given.endpoint else {
        return Ok(Vec::new());
    };
    let baud = match given.bus.is_modbus_tcp() {
        true => Line::DEFAULT_BAUD,
        false => given.bus.speed.baud,
    };
    let mut lines = Vec::new();
    for mode in [None, Some(Mode::Rtu), Some(Mode::Ascii)] {
        let format = device
            .target
            .format_and_mode
            .format
            .filter(|_| mode.is_some());
        let Ok(mut line) = Line::to_far_end(far_end.clone(), baud, format, mode) else {
            continue;
        };
        // On a serial line, unit 0 would be a broadcast.
        let reaches = check_device_address(&line, device.address).is_ok();
        if !reaches || line.bus.mode_name() == given.bus.mode_name() {
            continue;
        }
        let bus = &mut line.bus;
        bus.devices = given.bus.devices.clone();
        (bus.is_udp, bus.markers) = (given.bus.is_udp, given.bus.markers.clone());
        (bus.connect_delay, bus.queue_timeout) = (given.bus.connect_delay, given.bus.queue_timeout);
        bus.piece_timeout = device.target.piece_timeout.unwrap_or(bus.piece_timeout);
        bus.echo = device.target.echo.unwrap_or(bus.echo);
        let least_gap = bus.other_devices.frame_gap;
        // A profile may have other limits for each mode.
        if let Some(name) = &device.profile {
            apply_profile(&mut line, name)?;
        }
        let timeout = given.bus.device(given.bus.address(device.address)).timeout;
        line.edit_devices(|it| (it.timeout, it.frame_gap) = (timeout, it.frame_gap.max(least_gap)));
        lines.push(line);
    }
    Ok(lines)
}

fn neighbours(args: &Args, line: &Line) -> Done<Vec<(Address, Read)>> {
    let own = args.device.address;
    let named = args
        .neighbour
        .map(|it| check_address(line, it))
        .transpose()?;
    let has_site = args.device.target.config.is_some();
    let entries = line.bus.devices.iter().filter(|_| has_site);
    let listed = entries.flat_map(|(span, _)| span.addresses());
    let adjacent = [own.saturating_add(1), own.saturating_sub(1)];
    let adjacent = adjacent
        .into_iter()
        .filter(|it| *it <= HIGHEST_USUAL_ADDRESS);
    let mut addresses = Vec::new();
    for number in named
        .map(Address::number)
        .into_iter()
        .chain(listed)
        .chain(adjacent)
    {
        let neighbour = (Address::new(number), Read::one_bit(0));
        let is_new = ![0, own].contains(&number) && !addresses.contains(&neighbour);
        if is_new && addresses.len() < NEIGHBOURS_ASKED {
            addresses.push(neighbour);
        }
    }
    Ok(addresses)
}

fn report(args: &Args, diagnosis: &Diagnosis) -> Done {
    let (address, findings) = (args.device.address, &diagnosis.findings);
    diagnosis.left_out.iter().for_each(remark);
    if args.json {
        let millis = |time: std::time::Duration| (time.as_secs_f64() * 1e4).round() / 10.0;
        output::json(&json!({
            "address": address,
            "answers": diagnosis.is_cured,
            "findings": findings,
            "response_ms": diagnosis.response_time.map(millis),
            "tried": diagnosis.tried,
        }))?;
    } else if args.site {
        findings.iter().for_each(remark);
        if diagnosis.is_cured {
            say!("{}", site(&args.device, diagnosis).trim_end());
        }
    } else {
        for finding in findings {
            say!("{finding}");
        }
        match (
            diagnosis.is_cured,
            findings.iter().any(|it| it.keys().is_some()),
        ) {
            (true, true) => say!("With these settings, device {address} answered every time."),
            (true, false) => say!("Device {address} answered every time."),
            (false, _) => {}
        }
    }
    if diagnosis.is_cured {
        return Ok(());
    }
    let hint = match diagnosis.response_time {
        None => {
            "\nSome devices ignore reads of registers that they lack: name one that it has. \
             `multidrop scan` looks for other addresses and serial settings."
        }
        Some(_) => "",
    };
    Err(Failure::Other(format!(
        "nothing made device {address} answer every time. This was tried:\n  {}{hint}",
        diagnosis.tried.join("\n  ")
    )))
}

/// The cures were found with the flags that were given, so the file has those too.
fn site(device: &DeviceTarget, diagnosis: &Diagnosis) -> String {
    let profile = device.profile.as_ref().map(|name| {
        let is_file = profile::find(name, Path::new(name)).is_ok_and(|it| it.path().is_file());
        match is_file {
            true => format!("profile = {}", site_file::quoted_path(Path::new(name))),
            false => format!("profile = \"{}\"", name.to_lowercase()),
        }
    });
    let timeout = match device.target.timeout {
        Some(Timeout::Fixed(time)) => Some(format!("timeout = \"{}\"", format_duration(time))),
        _ => None,
    };
    let piece_timeout = device.target.piece_timeout;
    let piece_timeout =
        piece_timeout.map(|it| format!("piece_timeout = \"{}\"", format_duration(it)));
    let entry = Entry {
        address: device.address,
        known: profile.into_iter().chain(timeout).collect(),
        diagnosis: Some(diagnosis),
    };
    site_file::text(
        "doctor",
        &diagnosis.line,
        &[device.target.site_keys(), Vec::from_iter(piece_timeout)].concat(),
        &[entry],
    )
}
