//! The counters and gauges of a line and its devices.

use metrics::Label;

use super::{label, set_counter, set_gauge, with};
use crate::config::Line;
use crate::event::{LineError, Outcome, Tally};
use crate::observe::line_stats::DeviceStats;
use crate::observe::{CallRefusal, LineStats};
use crate::settings::DeviceSettings;
use crate::wire::Address;

/// Of one line. A range of more addresses is a rule, not a list of devices.
pub const MOST_LISTED: usize = 1024;

pub fn fill_line(line: &Line, stats: &LineStats) {
    let labels = [label("line", &line.name)];
    set_gauge(
        "line_up",
        "Whether the line's port is open.",
        &labels,
        u8::from(stats.is_up).into(),
    );
    set_gauge(
        "queue_depth",
        "Requests waiting for the line.",
        &labels,
        stats.queue_depth as f64,
    );
    let help = "Time in which the line could carry nothing else.";
    set_gauge(
        "line_busy_seconds_total",
        help,
        &labels,
        stats.busy().as_secs_f64(),
    );
    let demand = stats
        .demand
        .summary(stats.now)
        .map_or(0.0, |demand| demand.level);
    set_gauge(
        "line_demand",
        "The line's time that requests have wanted lately, over what it has.",
        &labels,
        demand,
    );
    set_counter(
        "line_opens",
        "Times that the port was opened.",
        &labels,
        stats.opened,
    );
    for (direction, bytes) in [
        ("sent", stats.bytes_sent),
        ("received", stats.bytes_received),
    ] {
        set_counter(
            "line_bytes",
            "Bytes on the line.",
            &with(&labels, "direction", direction),
            bytes,
        );
    }
    for (reason, count) in stats
        .refused_calls
        .iter()
        .flat_map(|it| CallRefusal::ALL.iter().zip(it.counts))
    {
        let help = "Far ends that dialled in at the line's address, and were refused.";
        set_counter(
            "line_refused_calls",
            help,
            &with(&labels, "reason", reason.label()),
            count,
        );
    }
    for &error in LineError::ALL {
        let help = "Things heard on the line that were not the awaited reply.";
        set_counter(
            "line_errors",
            help,
            &with(&labels, "kind", error.label()),
            stats.error(error).count,
        );
    }
    for (address, device) in line
        .bus
        .configured()
        .filter(|(_, it)| it.name.is_some())
        .take(MOST_LISTED)
    {
        let labels = with(&labels, "address", &address.to_string());
        let labels = with(
            &labels,
            "name",
            &line.bus.name_of(address).unwrap_or_default(),
        );
        let labels = with(
            &labels,
            "profile",
            device.profile.as_ref().map_or("", |it| &it.name),
        );
        set_gauge(
            "device_info",
            "Always 1. It gives a device's name.",
            &labels,
            1.0,
        );
    }
    for (&address, device) in &stats.devices {
        let labels = with(&labels, "address", &address.to_string());
        let settings = line.bus.device(address);
        fill_counts(&labels, device, &settings);
        if address.is_broadcast() {
            continue;
        }
        let is_up = stats.is_up && device.last_reply.is_some() && !device.offline;
        set_gauge(
            "device_up",
            "Whether the device has answered and is not offline.",
            &labels,
            u8::from(is_up).into(),
        );
        let age = stats.now.since(device.last_reply.unwrap_or(stats.started));
        let help = "Time since the device last answered, or since the start if it never has.";
        set_gauge(
            "device_last_reply_age_seconds",
            help,
            &labels,
            age.as_secs_f64(),
        );
        fill_points(&labels, stats, address, &settings);
        if let Some(timeout) = device.learnt_timeout.filter(|_| settings.learns_timeout) {
            set_gauge(
                "device_learnt_timeout_seconds",
                "The timeout learnt for its latest read.",
                &labels,
                timeout.as_secs_f64(),
            );
        }
        if let Some(interval) = stats.interval_use(&line.bus, address, device) {
            let help = "The telegrams wanted lately, over those that its request_interval allows.";
            set_gauge("device_interval_demand", help, &labels, interval.demand);
        }
        if settings.rules.has_eeprom() {
            let help = "Writes that the device's EEPROM is rated for.";
            set_gauge(
                "eeprom_endurance_writes",
                help,
                &labels,
                settings.eeprom_endurance.into(),
            );
        }
    }
}

fn fill_points(labels: &[Label], stats: &LineStats, address: Address, settings: &DeviceSettings) {
    let (Some(max_age), Some(values)) = (settings.point_metrics, stats.values.get(&address)) else {
        return;
    };
    for (point, value, at) in values.latest() {
        if let Some(number) = point
            .gauge(&value)
            .filter(|_| stats.now.since(at) <= max_age)
        {
            let unit = point.unit.as_deref().unwrap_or_default();
            let labels = with(&with(labels, "point", &point.name), "unit", unit);
            set_gauge(
                "point_value",
                "The latest value that was read.",
                &labels,
                number,
            );
        }
    }
}

/// A counter that can be expected to move starts at 0, so that `rate` sees its first step.
fn fill_counts(labels: &[Label], device: &DeviceStats, settings: &DeviceSettings) {
    for &outcome in Outcome::ALL {
        let count = device.outcome(outcome).count;
        if count > 0
            || [
                Outcome::Ok,
                Outcome::Exception,
                Outcome::Timeout,
                Outcome::Corrupt,
            ]
            .contains(&outcome)
        {
            set_counter(
                "requests",
                "Requests by how they ended.",
                &with(labels, "outcome", outcome.label()),
                count,
            );
        }
    }
    for &tally in Tally::ALL {
        let (help, expected) = match tally {
            Tally::Telegram => ("Telegrams sent.", true),
            Tally::Overheard => ("Requests of the master that the line listens to.", false),
            Tally::Resync => ("Extra reads that `resync` has sent.", settings.resync),
            Tally::Retry => ("Telegrams sent again.", true),
            Tally::SplitRequest => ("Requests that were split into several telegrams.", true),
            Tally::PartialWrite => (
                "Split writes that failed after some parts were written.",
                true,
            ),
            Tally::SharedRead => (
                "Reads answered by another read's telegram.",
                settings.share_reads,
            ),
            Tally::CacheHit => ("Reads answered from the cache.", settings.cache.is_some()),
            Tally::CacheMiss => (
                "Reads that the cache could not answer.",
                settings.cache.is_some(),
            ),
            Tally::Poll => ("Reads that `poll` has made.", settings.poll.is_some()),
            Tally::Prefetch => ("Reads fetched ahead.", settings.prefetch),
            Tally::PrefetchHit => ("Prefetches whose values a client got.", settings.prefetch),
            Tally::PrefetchMiss => (
                "Repeated reads that still went to the line.",
                settings.prefetch,
            ),
            Tally::PrefetchWasted => ("Prefetches whose values no client got.", settings.prefetch),
            Tally::Superseded => (
                "Reads put behind others, as their client seemed to have given up.",
                true,
            ),
            Tally::HighPriority => ("Requests from listeners with high priority.", false),
            Tally::EepromWrite => (
                "Telegrams that wrote to the EEPROM.",
                settings.rules.has_eeprom(),
            ),
            Tally::EepromSpared => (
                "Writes left out, wholly or partly, as the EEPROM held the values.",
                settings.rules.has_eeprom(),
            ),
            Tally::LostClearingRead => (
                "Reads of registers that clear whose reply reached no client.",
                !settings.rules.clears_on_read.is_empty(),
            ),
        };
        if expected || device.tally(tally) > 0 {
            set_counter(tally.label(), help, labels, device.tally(tally));
        }
    }
}
