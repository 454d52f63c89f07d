//! Keys that work against each other, and keys that others leave without effect.

use std::time::Duration;

use humantime::format_duration as show;

use super::line::{Endpoint, Line};
use super::listener::{AnswerWithin, Listener};
use super::listening;
use crate::config::value::LONGEST_TIMEOUT;
use crate::device::Rules;
use crate::event::Priority;
use crate::settings::{DEFAULT_TIMEOUT, DeviceSettings, Settings, Transport};
use crate::wire::{CrcOrder, LrcOver, Mode, Span, Table};

pub fn of(lines: &[Line], listeners: &[Listener]) -> Vec<String> {
    let mut warnings = Vec::new();
    for (index, line) in lines.iter().enumerate() {
        if line.bus.listen_only {
            let found = listening::warnings(line, index, listeners).into_iter();
            warnings.extend(found.map(|it| format!("line \"{}\": {it}", line.name)));
            continue;
        }
        let of_device = |device: &DeviceSettings, addresses| {
            let patience = Patience::at(listeners, index, addresses);
            let mut found = against_queue_timeout(&line.bus, device, &patience);
            if let Some((listener, time)) = patience.shortest {
                let limit = format!(
                    "`answer_within` of listener {} ({})",
                    listener.place,
                    show(time)
                );
                found.extend(against_answer_within(line, device, time, &limit));
            }
            found.extend(of_late_replies(&line.bus, device));
            found.extend(of_ages(device));
            found.extend(without_effect(&line.bus, device));
            found.extend(of_rules(&device.rules));
            found
        };
        let mut of_line = of_pauses(&line.bus);
        of_line.extend(of_device(
            &line.bus.other_devices,
            Span::between(0, u16::MAX),
        ));
        let name = &line.name;
        warnings.extend(of_line.iter().map(|it| format!("line \"{name}\": {it}")));
        for (addresses, device) in &line.bus.devices {
            let found = of_device(device, *addresses).into_iter();
            let own = found.filter(|it| !of_line.contains(it));
            warnings.extend(own.map(|it| format!("line \"{name}\": device {addresses}: {it}")));
        }
    }
    warnings.extend(of_listeners(listeners));
    warnings
}

/// How long the listeners that lead to some devices let a request take.
struct Patience<'a> {
    shortest: Option<(&'a Listener, Duration)>,
    longest: Duration,
}

impl<'a> Patience<'a> {
    fn at(listeners: &'a [Listener], line: usize, addresses: Span) -> Self {
        let leads_there = |listener: &&Listener| listener.routes.reach(line, addresses);
        let limit = |listener: &Listener| match (listener.framing, listener.answer_within) {
            (Some(framing), _) => framing.answer_within,
            (None, AnswerWithin::Stated(time)) => Some(time),
            (None, _) => None,
        };
        let all = || listeners.iter().filter(leads_there);
        let stated = all().filter_map(|it| Some((it, limit(it)?)));
        let longest = all().map(|it| limit(it).unwrap_or(Duration::MAX)).max();
        Self {
            shortest: stated.min_by_key(|(_, time)| *time),
            longest: longest.unwrap_or(Duration::MAX),
        }
    }
}

fn has_transaction_ids(line: &Settings) -> bool {
    matches!(line.transport, Transport::ModbusTcp { .. })
}

/// How long one unanswered read keeps the next request to that device waiting.
fn time_lost(line: &Settings, device: &DeviceSettings) -> Duration {
    let attempt = device.timeout + device.request_interval;
    let guard = match has_transaction_ids(line) || device.resync {
        true => Duration::ZERO,
        false => device.guard().saturating_sub(device.request_interval),
    };
    // With a learnt timeout, an attempt that a retry follows is soon given up, until one has been lost.
    let spared = match device.learns_timeout && device.retries > 0 {
        true => device.timeout,
        false => Duration::ZERO,
    };
    attempt * (u32::from(device.retries) + 1) + guard - spared
}

fn of_pauses(line: &Settings) -> Vec<String> {
    let mut found = Vec::new();
    if line.connect_delay >= line.queue_timeout {
        found.push(
            "requests expire during `connect_delay`, so a connection that does not stay open serves none; \
             make `queue_timeout` longer than it"
                .into(),
        );
    }
    if line.broadcast_delay >= line.queue_timeout && !line.is_modbus_tcp() {
        found.push(
            "requests expire during `broadcast_delay`, and get exception 06; make `queue_timeout` longer than it".into(),
        );
    }
    found
}

fn against_queue_timeout(
    line: &Settings,
    device: &DeviceSettings,
    patience: &Patience<'_>,
) -> Vec<String> {
    let (limit, lost) = (line.queue_timeout, time_lost(line, device));
    let pauses = [
        ("request_interval", device.request_interval),
        ("frame_gap", device.stated_gap),
    ];
    let cause = match pauses.into_iter().find(|(_, pause)| *pause >= limit) {
        // `answer_within` ends each request sooner.
        _ if patience.longest < limit => return Vec::new(),
        Some((key, pause)) => format!("`{key}` makes a request wait {}", show(pause)),
        None if lost > limit => format!(
            "one unanswered read can make the next wait {}, by a `timeout` of {} and its `retries`, \
             `late_reply_guard` and `request_interval`",
            show(lost),
            show(device.timeout)
        ),
        None => return Vec::new(),
    };
    let enough = lost.max(device.stated_gap).as_secs() + 1;
    let raise = match enough <= LONGEST_TIMEOUT.as_secs() {
        true => format!("write queue_timeout = \"{enough}s\" in [[line]], or "),
        false => String::new(),
    };
    vec![format!(
        "{cause}, but `queue_timeout` ends its wait with exception 06 after {}; {raise}shorten that time",
        show(limit)
    )]
}

/// `limit` names the key that allows this `time`.
fn against_answer_within(
    line: &Line,
    device: &DeviceSettings,
    time: Duration,
    limit: &str,
) -> Vec<String> {
    let mut found = Vec::new();
    let shortest_read = line
        .bus
        .wire_time_of(device, &Table::Holding.read(Span::one(0)));
    let timeout = show(device.timeout);
    if shortest_read >= time {
        found.push(format!(
            "even a read of one register takes {} ms on the wire, so none is answered before {limit}; raise that",
            shortest_read.as_millis()
        ));
    } else if device.timeout > DEFAULT_TIMEOUT.max(time) {
        found.push(format!(
            "`timeout` allows a reply {timeout}, but none that comes after {limit} reaches its client; \
             raise that and the clients' own timeout, or lower `timeout`"
        ));
    } else if device.retries > 0
        && !device.learns_timeout
        && device.timeout + device.request_interval >= time
    {
        found.push(format!(
            "`retries` never follow a lost reply, since {limit} is over before a `timeout` of {timeout} allows the next attempt; \
             write timeout = \"auto\" or a shorter one, or raise `answer_within`"
        ));
    }
    let is_fetched_ahead = device.prefetch && device.cache >= Some(device.request_interval);
    if device.request_interval >= time && !is_fetched_ahead {
        found.push(format!(
            "`request_interval` makes a request wait {}, so one that closely follows another fails at {limit}; \
             raise that, or answer from memory with `cache` and `prefetch`",
            show(device.request_interval)
        ));
    }
    let closes_when_idle =
        matches!(&line.endpoint, Endpoint::FarEnd(it) if it.idle_timeout.is_some());
    if closes_when_idle && line.bus.connect_delay >= time {
        found.push(format!(
            "after `idle_timeout` the next request waits for `connect_delay`, and fails at {limit}; \
             raise that, or remove `idle_timeout`"
        ));
    }
    found
}

fn of_late_replies(line: &Settings, device: &DeviceSettings) -> Vec<String> {
    if has_transaction_ids(line) {
        let keys = [
            ("resync", device.resync),
            ("late_reply_guard", device.late_reply_guard.is_some()),
        ];
        let idle = keys.into_iter().filter(|(_, is_set)| *is_set);
        let warning = |(key, _)| {
            format!(
                "`{key}` has no effect with Modbus TCP, whose transaction ids tell a late reply apart; remove it"
            )
        };
        return idle.map(warning).collect();
    }
    Vec::from_iter(device.guard().is_zero().then(|| {
        "with a `late_reply_guard` of 0, a late reply can be taken for the answer to the next request, \
         and a client gets a wrong value; remove it, and spare the wait with resync = true"
            .into()
    }))
}

/// Of the keys that say how old a value may be, or how seldom the device is asked.
fn of_ages(device: &DeviceSettings) -> Vec<String> {
    let mut found = Vec::new();
    let interval = device.request_interval;
    if let Some(cache) = device.cache.filter(|cache| *cache < interval) {
        let effect = match device.prefetch {
            true => "`prefetch` cannot keep it filled",
            false => "clients still wait for the device",
        };
        found.push(format!(
            "a `cache` of {} runs out before `request_interval` ({}) allows the next read, so {effect}; \
             make `cache` at least that interval times the number of different reads",
            show(cache),
            show(interval)
        ));
    }
    let cache = device.cache.unwrap_or_default();
    let (key, pause) = match cache > interval {
        true => ("cache", cache),
        false => ("request_interval", interval),
    };
    let contact = device.profile.as_ref().and_then(|it| it.contact_timeout);
    if let Some(contact) = contact.filter(|contact| *contact <= pause) {
        found.push(format!(
            "`{key}` can leave it unasked for {}, and it takes its master for lost after {} (`contact_timeout`); shorten `{key}`",
            show(pause),
            show(contact)
        ));
    }
    if device.point_metrics.is_some_and(|age| age < pause) {
        found.push(format!(
            "`point_metrics` drops a value before `{key}` ({}) allows a new one, so its gauges have gaps; make it longer than that",
            show(pause)
        ));
    }
    found
}

fn without_effect(line: &Settings, device: &DeviceSettings) -> Vec<String> {
    // A profile serves lines of every mode.
    let is_idle_unless =
        |mode| device.profile.is_none() && (line.is_modbus_tcp() || line.framing.mode != mode);
    let (dialect, others) = (device.dialect, &line.other_devices);
    let opts_out = others.retry_writes && others.retries > 0;
    let has_no_retries = device.retries == 0 && !opts_out;
    let (rtu, ascii) = ("mode = \"rtu\"", "mode = \"ascii\"");
    let (no_rtu, no_ascii) = (is_idle_unless(Mode::Rtu), is_idle_unless(Mode::Ascii));
    let limits_wear = device.eeprom_writes_per_day.is_some();
    [
        (
            "retry_writes",
            device.retry_writes && has_no_retries,
            "`retries`",
        ),
        (
            "eeprom_writes_per_day",
            limits_wear && !device.rules.has_eeprom(),
            "`eeprom`",
        ),
        ("crc", dialect.crc != CrcOrder::Standard && no_rtu, rtu),
        ("lrc", dialect.lrc != LrcOver::Bytes && no_ascii, ascii),
        ("ascii_start", dialect.angle_start && no_ascii, ascii),
    ]
    .into_iter()
    .filter(|(_, is_idle, _)| *is_idle)
    .map(|(key, _, needed)| format!("`{key}` has no effect without {needed}"))
    .collect()
}

fn of_rules(rules: &Rules) -> Vec<String> {
    let mut found = Vec::new();
    let runs = || rules.keep_together.spans().iter();
    let limit = rules.max_read.registers.min(rules.max_write.registers);
    if let Some(run) = runs().find(|run| run.len() > limit.into()) {
        found.push(format!(
            "`keep_together` {run} is longer than a telegram of {limit} registers, so requests for it are refused"
        ));
    }
    let Some(size) = rules.read_boundary else {
        return found;
    };
    if let Some(run) = runs().find(|run| run.first() / size != run.last() / size) {
        found.push(format!(
            "`keep_together` {run} lies across `read_boundary`, so reads of it are refused"
        ));
    }
    let mut boundaries = (size..=u16::MAX).step_by(size.into()).take(2);
    if let Some(at) = boundaries.find(|at| at % rules.align != rules.align_offset) {
        found.push(format!(
            "`read_boundary` cuts reads at address {at}, where `align` allows no cut, so reads across it are refused"
        ));
    }
    found
}

fn of_listeners(listeners: &[Listener]) -> Vec<String> {
    let mut found = Vec::new();
    for listener in listeners.iter().filter(|it| it.read_only) {
        let mut roles = listener.tls.iter().flat_map(|tls| &tls.roles);
        if let Some(role) = roles.find(|role| !role.write.is_empty()) {
            found.push(format!(
                "listener {}: role {:?} cannot `write`, since the listener is `read_only`",
                listener.place, role.name
            ));
        }
    }
    if listeners.len() > 1 && listeners.iter().all(|it| it.priority == Priority::High) {
        found.push("every listener has priority = \"high\", so none goes first; keep it only where it matters most".into());
    }
    found
}
