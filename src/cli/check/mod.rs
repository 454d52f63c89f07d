//! `multidrop check`.

mod register_map;
mod write_rules;

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::config::{Line, Listener, Site};
use crate::console::Done;
use crate::console::output::{self, remark, say};
use crate::device::Ranges;
use crate::event::Priority;
use crate::server::make_trust;
use crate::settings::{DeviceSettings, Polling};

/// Check a site file, and show its routes, write rules and virtual devices. Opens no port
#[derive(clap::Args)]
#[command(
    after_help = "Lists all mistakes at once. Exits with 2 on an error, and with 0 if there are only warnings.\n\nExample:\n  multidrop check site.toml"
)]
pub struct Args {
    /// The site file
    #[arg(required_unless_present = "config")]
    file: Option<PathBuf>,
    /// The same, as a flag
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print the virtual devices' registers as CSV, for a SCADA's tag list
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

#[derive(serde::Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    rest: Value,
    /// As a `Value`, a large map would take ten times the memory.
    virtual_devices: Vec<register_map::Listing<'a>>,
}

pub fn run(args: &Args) -> Done {
    let site = Site::load(
        &args
            .file
            .clone()
            .or(args.config.clone())
            .unwrap_or_default(),
        make_trust,
    )?;
    if args.csv {
        return register_map::print_csv(&site);
    }
    if args.json {
        let rest = json!({
            "lines": site.lines.iter().map(line_json).collect::<Value>(),
            "listeners": site.listeners.iter().map(|listener| listener_json(listener, &site)).collect::<Value>(),
            "http": site.http.as_ref().map(|http| http.bind),
            "warnings": site.warnings(),
        });
        return output::json(&Report {
            rest,
            virtual_devices: register_map::listings(&site),
        });
    }
    for line in &site.lines {
        let timeout = line.bus.other_devices.describe_timeout();
        say!(
            "line {}: {}, {}, timeout {timeout}",
            line.name,
            line.endpoint,
            line.summary()
        );
        for text in capacity(&line.bus.other_devices) {
            say!("  each device without an entry: {text}");
        }
        for (addresses, device) in &line.bus.devices {
            let profile = device
                .profile
                .as_ref()
                .map(|profile| format!("{}, ", profile.name))
                .unwrap_or_default();
            let (read, write) = (&device.rules.max_read, &device.rules.max_write);
            say!(
                "  device {addresses}: {profile}per telegram {}/{} registers and {}/{} coils read/written",
                read.registers,
                write.registers,
                read.coils,
                write.coils
            );
            if let Some(name) = line.bus.name_of(line.bus.address(addresses.first())) {
                let last = line
                    .bus
                    .name_of(line.bus.address(addresses.last()))
                    .filter(|last| *last != name);
                say!(
                    "    called {name:?}{}",
                    last.map(|it| format!(" to {it:?}")).unwrap_or_default()
                );
            }
            if line.bus.listen_only {
                match device.cache.map(humantime::format_duration) {
                    Some(age) => say!("    clients get what was overheard within {age}"),
                    None => say!("    clients get 0B, since it has no `cache`"),
                }
                continue;
            }
            match &device.poll {
                Some(Polling { period, reads }) => say!(
                    "    polled every {} with {}",
                    humantime::format_duration(*period),
                    output::counted(reads.len(), "read")
                ),
                None if device.point_metrics.is_some() => say!(
                    "    `point_metrics` stays empty until a client reads its points; `poll` would read them"
                ),
                None => {}
            }
            if device.check_values {
                say!(
                    "    every client's writes are held to the profile's access, limits and states"
                );
            }
            for text in capacity(device) {
                say!("    {text}");
            }
        }
    }
    register_map::print(&site)?;
    for listener in &site.listeners {
        say!("listener {}{}", listener.place, restrictions(listener));
        for route in &listener.routes.to_lines {
            say!(
                "  units {:<8} -> line {}, addresses {}",
                route.units.to_string(),
                site.lines[route.line].name,
                route.addresses
            );
        }
        for route in &listener.routes.to_virtual {
            say!(
                "  units {:<8} -> virtual device {}",
                route.units.to_string(),
                route.map.name
            );
        }
        for sentence in write_rules::describe(listener, &site.lines) {
            say!("  {sentence}");
        }
        if let Some(tls) = &listener.tls {
            for role in &tls.roles {
                let (read, write) = (units(&role.read).join(", "), units(&role.write).join(", "));
                say!(
                    "  role {:?}: reads units [{read}], writes units [{write}]",
                    role.name
                );
            }
            if tls.roles.is_empty() {
                say!("  no roles: all trusted certificates have the same access");
            }
        }
    }
    if let Some(http) = &site.http {
        say!("http {}", http.bind);
    }
    site.warnings()
        .iter()
        .for_each(|warning| remark(format!("warning: {warning}")));
    Ok(())
}

/// The most that `request_interval` allows. The telegrams' own time comes on top.
fn requests_per_second(device: &DeviceSettings) -> Option<f64> {
    let interval = device.request_interval;
    (!interval.is_zero()).then(|| 1.0 / interval.as_secs_f64())
}

/// What `request_interval` leaves to the clients, and how they get more out of it.
fn capacity(device: &DeviceSettings) -> Vec<String> {
    let Some(rate) = requests_per_second(device) else {
        return Vec::new();
    };
    let interval = humantime::format_duration(device.request_interval);
    let decimals = (1.0 - rate.log10().floor()).max(0.0) as usize;
    let mut texts = vec![format!(
        "at most {rate:.decimals$} requests a second for all clients together (request_interval {interval})"
    )];
    let keys = sparing_keys(device);
    if !keys.is_empty() {
        texts.push(format!(
            "for several clients, add {} to its [[line.device]], if reading changes nothing in it",
            keys.join(" and ")
        ));
    }
    texts
}

/// The keys that would spare a device with a `request_interval`, as far as they are off.
fn sparing_keys(device: &DeviceSettings) -> Vec<String> {
    // Long enough for two different reads to take turns.
    let seconds = (device.request_interval * 2)
        .as_millis()
        .div_ceil(1000)
        .max(1);
    let cache = device
        .cache
        .is_none()
        .then(|| format!("cache = \"{seconds}s\""));
    let sharing = (!device.share_reads).then(|| "share_reads = true".into());
    let keys = cache.into_iter().chain(sharing);
    keys.filter(|_| !device.request_interval.is_zero())
        .collect()
}

fn units(ranges: &Ranges) -> Vec<String> {
    ranges.merged().iter().map(ToString::to_string).collect()
}

fn networks(listener: &Listener) -> Option<Vec<String>> {
    listener
        .allow
        .0
        .as_ref()
        .map(|networks| networks.iter().map(ToString::to_string).collect())
}

fn restrictions(listener: &Listener) -> String {
    let flags = [
        (listener.tls.is_some(), ", TLS"),
        (listener.read_only, ", read-only"),
        (listener.log_writes, ", writes are logged"),
        (listener.priority == Priority::High, ", high priority"),
    ];
    let framing = match listener.framing.is_some() || listener.is_udp() {
        true => format!(", {}", listener.summary()),
        false => String::new(),
    };
    let text: String = flags
        .iter()
        .filter(|(is_set, _)| *is_set)
        .map(|(_, word)| *word)
        .collect();
    framing
        + &text
        + &networks(listener)
            .map(|networks| format!(", only from [{}]", networks.join(", ")))
            .unwrap_or_default()
}

fn line_json(line: &Line) -> Value {
    let devices = line.bus.devices.iter().map(|(addresses, device)| {
        json!({
            "addresses": addresses.to_string(),
            "profile": device.profile.as_ref().map(|profile| &profile.name),
            "max_read_registers": device.rules.max_read.registers,
            "max_write_registers": device.rules.max_write.registers,
            "max_read_coils": device.rules.max_read.coils,
            "max_write_coils": device.rules.max_write.coils,
            "max_requests_per_second": requests_per_second(device),
            "name": device.name,
            "poll_seconds": device.poll.as_ref().map(|it| it.period.as_secs_f64()),
            "check_values": device.check_values,
            "suggested_keys": sparing_keys(device),
        })
    });
    json!({
        "name": line.name,
        "port": line.endpoint.to_string(),
        "baud": line.bus.speed.baud,
        "format": line.bus.speed.format.to_string(),
        "mode": line.bus.mode_name(),
        "listen_only": line.bus.listen_only,
        "udp": line.bus.is_udp,
        "dials_in": line.endpoint.dial_in().is_some(),
        "tls": line.has_tls(),
        "timeout_ms": line.bus.other_devices.timeout.as_secs_f64() * 1000.0,
        "timeout_auto": line.bus.other_devices.learns_timeout,
        "max_requests_per_second_per_device": requests_per_second(&line.bus.other_devices),
        "devices": devices.collect::<Value>(),
    })
}

fn listener_json(listener: &Listener, site: &Site) -> Value {
    let routes = listener.routes.to_lines.iter().map(|route| {
        json!({ "units": route.units.to_string(), "line": site.lines[route.line].name, "addresses": route.addresses.to_string() })
    });
    let roles = listener.tls.iter().flat_map(|tls| &tls.roles).map(
        |role| json!({ "name": role.name, "read": units(&role.read), "write": units(&role.write) }),
    );
    json!({
        "bind": listener.place.to_string(),
        "mode": listener.mode(),
        "baud": listener.port().map(|port| port.speed.baud),
        "format": listener.port().map(|port| port.speed.format.to_string()),
        "udp": listener.is_udp(),
        "tls": listener.tls.is_some(),
        "roles": roles.collect::<Value>(),
        "read_only": listener.read_only,
        "allow": networks(listener),
        "routes": routes.collect::<Value>(),
        "virtual_routes": listener.routes.to_virtual.iter().map(|it| json!({ "units": it.units.to_string(), "name": it.map.name })).collect::<Value>(),
        "write_rules": write_rules::describe(listener, &site.lines),
        "log_writes": listener.log_writes,
    })
}
