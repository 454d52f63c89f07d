//! A line in the status.

use std::collections::BTreeMap;

use serde::Serialize;

use super::device::DeviceStatus;
use super::{Counts, counts, milliseconds, rounded};
use crate::config::Line;
use crate::event::LineError;
use crate::findings::Finding;
use crate::observe::line_stats::DeviceStats;
use crate::observe::prometheus::MOST_LISTED;
use crate::observe::{LineStats, View, diagnosis, history};
use crate::wire::Address;

#[derive(Serialize)]
pub struct LineStatus<'a> {
    name: &'a str,
    port: String,
    baud: u32,
    format: String,
    mode: String,
    listen_only: bool,
    state: &'static str,
    fault: Option<String>,
    echo: Option<bool>,
    /// Of the line's time, or of a device's `request_interval` if that is fuller.
    load: f64,
    demand: f64,
    queue_depth: usize,
    errors: Counts,
    /// Those that belong to none of its devices.
    faults: Counts,
    findings: Vec<String>,
    causes: Vec<Finding>,
    history: Plots,
    pub devices: Vec<DeviceStatus>,
}

/// One value per slot, oldest first.
#[derive(Serialize)]
struct Plots {
    slot_seconds: u64,
    requests: Vec<u32>,
    failures: Vec<u32>,
    /// Those of the failures that a rule has refused.
    refusals: Vec<u32>,
    mean_latency_ms: Vec<Option<f64>>,
    load: Vec<f64>,
}

impl<'a> LineStatus<'a> {
    /// A line that is stuck has no figures.
    pub fn of(line: &'a Line, stats: Option<&LineStats>, view: &View) -> Self {
        let (is_stuck, none) = (stats.is_none(), LineStats::default());
        let stats = stats.unwrap_or(&none);
        let causes = diagnosis::findings(line, stats, &|client| view.peer_of(client));
        let intervals = || stats.interval_uses(&line.bus).map(|(_, it)| it);
        let demand = stats.demand.summary(stats.now).map_or(0.0, |it| it.level);
        let slots = stats.history.completed(stats.now);
        let (unasked, configured) = (DeviceStats::default(), line.bus.configured());
        let mut devices: BTreeMap<Address, &DeviceStats> = configured
            .take(MOST_LISTED)
            .map(|(address, _)| (address, &unasked))
            .collect();
        devices.extend(stats.listed_devices(&line.bus));
        Self {
            name: &line.name,
            port: line.endpoint.to_string(),
            baud: line.bus.speed.baud,
            format: line.bus.speed.format.to_string(),
            mode: line.bus.mode_name(),
            listen_only: line.bus.listen_only,
            state: match stats.is_up {
                _ if is_stuck => "stuck",
                true => "up",
                false => "down",
            },
            fault: stats.fault.clone(),
            echo: stats.echo,
            load: rounded(
                intervals()
                    .map(|it| it.load)
                    .fold(diagnosis::load(stats), f64::max),
            ),
            demand: rounded(intervals().map(|it| it.demand).fold(demand, f64::max)),
            queue_depth: stats.queue_depth,
            errors: counts(LineError::ALL, LineError::label, |error| {
                stats.error(error).count
            }),
            faults: stats.faults.counts().collect(),
            findings: causes.iter().map(Finding::to_string).collect(),
            causes,
            history: Plots {
                slot_seconds: history::SLOT.as_secs(),
                requests: slots.iter().map(|slot| slot.requests).collect(),
                failures: slots.iter().map(|slot| slot.failures).collect(),
                refusals: slots.iter().map(|slot| slot.refusals).collect(),
                mean_latency_ms: slots
                    .iter()
                    .map(|it| it.total_latency.checked_div(it.requests).map(milliseconds))
                    .collect(),
                load: slots
                    .iter()
                    .map(|slot| rounded(slot.busy.div_duration_f64(history::SLOT).min(1.0)))
                    .collect(),
            },
            devices: devices
                .into_iter()
                .map(|(address, it)| {
                    let units = view.units_of(&line.name, address);
                    DeviceStatus::of(line, stats, is_stuck, address, it, units)
                })
                .collect(),
        }
    }
}
