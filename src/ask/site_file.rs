//! A site file for the devices that `scan` or `doctor` has examined.

use std::path::Path;
use std::time::Duration;

use humantime::format_duration;

use super::doctor::Diagnosis;
use crate::config::{Endpoint, Line};
use crate::findings::{Finding, Kind, Section};
use crate::settings::{DEFAULT_TIMEOUT, EchoMode, Transport};

/// Slower devices get a timeout of their own. Under `ANSWER_WITHIN` they would fail whenever the line is in use.
const SLOW: Duration = Duration::from_millis(675);
/// Leaves a client that waits one second time for its network.
const ANSWER_WITHIN: Duration = Duration::from_millis(900);
const DEFAULT_QUEUE_TIMEOUT: Duration = Duration::from_secs(5);
const RETRIES: u8 = 2;
const RESYNC: &str = "\
# After a lost reply, one short extra read spares the wait for a late one. This assumes that each device answers in
# the order in which it is asked, as nearly all do, and that reading changes nothing in it but `clears_on_read`.
resync = true
";

pub struct Entry<'a> {
    pub address: u16,
    /// `key = value` lines that were known beforehand, such as its profile.
    pub known: Vec<String>,
    /// `None` if there was no time for it.
    pub diagnosis: Option<&'a Diagnosis>,
}

impl Entry<'_> {
    fn findings(&self) -> impl Iterator<Item = &Finding> {
        self.diagnosis.iter().flat_map(|it| &it.findings)
    }
}

/// One section's `key = value` lines and comments.
#[derive(Default)]
struct Keys(Vec<String>);

impl Keys {
    /// Takes the place of an earlier line for the same key.
    fn set(&mut self, line: impl Into<String>) {
        let line = line.into();
        let key = line.split_inclusive(" = ").next().unwrap_or_default();
        match self.0.iter().position(|it| it.starts_with(key)) {
            Some(index) => self.0[index] = line,
            None => self.0.push(line),
        }
    }

    fn cure(&mut self, section: Section, finding: &Finding) {
        let keys = finding.keys().filter(|(its, _)| *its == section);
        for key in keys.iter().flat_map(|(_, keys)| keys.lines()) {
            self.set(format!("{key} # {}", finding.cause()));
        }
    }

    fn value(&self, key: &str) -> Option<&str> {
        let mut lines = self.0.iter();
        let rest = lines.find_map(|line| line.strip_prefix(key)?.strip_prefix(" = "))?;
        Some(rest.split(" #").next()?.trim_matches('"'))
    }

    fn duration(&self, key: &str) -> Option<Duration> {
        humantime::parse_duration(self.value(key)?).ok()
    }

    fn text(&self) -> String {
        self.0.iter().map(|line| format!("{line}\n")).collect()
    }
}

/// A JSON string is a TOML string too.
pub fn quoted_path(path: &Path) -> String {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    serde_json::Value::from(path.to_string_lossy()).to_string()
}

/// `known` holds `key = value` lines for the line, beside those of its port or far end.
pub fn text(command: &str, line: &Line, known: &[String], entries: &[Entry<'_>]) -> String {
    let mut keys = line_keys(line);
    known.iter().for_each(|key| keys.set(key));
    for finding in entries.iter().flat_map(Entry::findings) {
        keys.cure(Section::Line, finding);
    }
    let devices: Vec<Keys> = entries.iter().map(device_keys).collect();
    keys.0.extend(queue_timeout(&keys, &devices));
    let answer_within = answer_within(&keys, entries, &devices);
    let keys = keys.text();
    let devices: String = devices
        .iter()
        .map(|keys| format!("\n[[line.device]]\n{}", keys.text()))
        .collect();
    // Transaction ids do its job.
    let has_ids = matches!(line.bus.transport, Transport::ModbusTcp { .. })
        && !keys.contains("\ncheck_transaction_ids = false");
    let resync = if has_ids { "" } else { RESYNC };
    format!(
        r#"# Written by `multidrop {command}`. Reading reveals few models, and no write limits:
# give each other device its `profile` (see `multidrop profiles`) or its limits.

[http]
bind = "127.0.0.1:9502"
hosts = [] # the names that it is served under, besides IP addresses and localhost

[[line]]
name = "main"
{keys}{resync}
# For a device whose reads change nothing in it, these spare the line:
#   share_reads = true   clients that wait for the same registers share one telegram
#   cache = "1s"         reads are answered from values up to this old
#   prefetch = true      with `cache`: repeated reads are fetched just before they are due
# These show it on the status page and in Prometheus:
#   name = "Boiler"      beside its address
#   poll = "10s"         with a `profile`: its values are read in idle time, with no client
#   point_metrics = "1m" with a `profile`: its values are gauges
{devices}
# This machine only. For other machines use "0.0.0.0:502", with `allow`.
[[listener]]
bind = "127.0.0.1:5020"
# For clients that wait one second, such as mbpoll. If yours wait longer, raise it: long reads on a slow line need that.
{answer_within}
"#
    )
}

fn answer_within(line: &Keys, entries: &[Entry<'_>], devices: &[Keys]) -> String {
    let key = format!("answer_within = \"{}\"", format_duration(ANSWER_WITHIN));
    let is_too_slow = |(entry, keys): &(&Entry<'_>, &Keys)| {
        let timeout = keys.duration("timeout").or(line.duration("timeout"));
        entry.diagnosis.map(|it| it.longest_wait) > Some(SLOW) || timeout >= Some(ANSWER_WITHIN)
    };
    match entries.iter().zip(devices).find(is_too_slow) {
        Some((entry, _)) => format!("# {key} # device {} needs longer", entry.address),
        None => key,
    }
}

/// A request must be able to wait out the connection's delay, and all tries at another request.
fn queue_timeout(line: &Keys, devices: &[Keys]) -> Option<String> {
    let time_lost = |device: &Keys| {
        let timeout = device.duration("timeout").or(line.duration("timeout"));
        let interval = device.duration("request_interval").unwrap_or_default();
        let retries = device.value("retries").and_then(|it| it.parse().ok());
        let tries = u32::from(retries.unwrap_or(RETRIES)) + 1;
        (timeout.unwrap_or(DEFAULT_TIMEOUT) + interval) * tries
    };
    let delay = line.duration("connect_delay").unwrap_or_default();
    let longest = devices.iter().map(time_lost).fold(delay, Ord::max);
    let seconds = longest.as_secs() + 1;
    (longest >= DEFAULT_QUEUE_TIMEOUT).then(|| format!("queue_timeout = \"{seconds}s\""))
}

fn line_keys(line: &Line) -> Keys {
    let (mut keys, bus) = (Keys::default(), &line.bus);
    keys.set(match &line.endpoint {
        Endpoint::Port(port) => format!("port = {}", quoted_path(&port.path)),
        Endpoint::FarEnd(far_end) => match far_end.dial_in() {
            Some(dial_in) => format!("accept = \"{}\"", dial_in.bind),
            None => format!("connect = \"{}:{}\"", far_end.host, far_end.port),
        },
    });
    if bus.is_udp {
        keys.set("udp = true");
    }
    if !bus.connect_delay.is_zero() {
        let delay = format_duration(bus.connect_delay);
        keys.set(format!("connect_delay = \"{delay}\""));
    }
    if !bus.is_modbus_tcp() {
        let remark = match line.port() {
            Some(_) => "",
            None => " # this and `format` should be those of the server's serial side",
        };
        keys.set(format!("baud = {}{remark}", bus.speed.baud));
        keys.set(format!("format = \"{}\"", bus.speed.format));
    }
    keys.set(format!("mode = \"{}\"", bus.mode_name()));
    if !bus.is_modbus_tcp() && bus.echo != EchoMode::Auto {
        keys.set(format!("echo = {}", bus.echo == EchoMode::Present));
    }
    keys.set(
        "timeout = \"auto\" # a lost reply costs little more than the device's usual response time",
    );
    keys.set(format!(
        "retries = {RETRIES} # reads only. If reading clears a register, name it in its device's `clears_on_read`"
    ));
    keys
}

fn device_keys(entry: &Entry<'_>) -> Keys {
    let mut keys = Keys(vec![format!("address = {}", entry.address)]);
    entry.known.iter().for_each(|key| keys.set(key));
    let has_profile = entry.known.iter().any(|key| key.starts_with("profile"));
    let diagnosis = entry.diagnosis;
    if let Some(time) = diagnosis.and_then(|it| it.response_time)
        && time > SLOW
        && keys.duration("timeout").is_none()
    {
        let millis = time.as_millis();
        keys.set(format!(
            "timeout = \"{}ms\" # it answers after {millis} ms",
            3 * millis
        ));
    }
    for finding in entry.findings() {
        keys.cure(Section::Device, finding);
        if finding.keys().is_none() {
            keys.0.push(format!("# {finding}"));
        }
        // The line's are more.
        if finding.kind == Kind::SecondTry && !has_profile {
            keys.0.retain(|key| !key.starts_with("retries = 1 "));
        }
    }
    if diagnosis.is_some_and(|it| !it.is_cured) {
        keys.set("# It does not answer every time. `multidrop doctor` says what was tried.");
    } else if !has_profile && diagnosis.is_none_or(|it| it.read_limit.is_none()) {
        keys.set("# Its read limit was not found.");
    }
    keys
}
