//! The figures of one line and its devices.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::demand::Demand;
use super::evidence::{IntervalUse, Journal};
use super::faults::Faults;
use super::history::History;
use super::latest::Values;
use super::site_events::SiteEvents;
use crate::event::{Event, LineError, Outcome, Tally, Traffic, TrafficKind, Usage, labelled};
use crate::settings::Settings;
use crate::time::Moment;
use crate::wire::Address;

const RECENT: Duration = Duration::from_secs(60);
const FEW: usize = 2;
const DOUBT_ENDS_AFTER: Duration = Duration::from_secs(5);

/// When something happened last, and how often in all.
#[derive(Clone, Copy, Debug, Default)]
pub struct Occurrences {
    pub count: u64,
    pub last: Option<Moment>,
}

impl Occurrences {
    fn note(&mut self, now: Moment) {
        *self = Self {
            count: self.count + 1,
            last: Some(now),
        };
    }
}

labelled! {
    CallRefusal {
        Allow = "allow",
        /// It sent no whole registration.
        Unregistered = "unregistered",
        Unknown = "unknown_registration",
        /// The line is connected to another machine, and has no registration.
        Taken = "taken",
        Busy = "busy",
    }
}

#[derive(Clone, Debug, Default)]
pub struct RefusedCalls {
    pub counts: [u64; CallRefusal::ALL.len()],
    /// When, and a sentence about it.
    pub latest: Option<(Moment, String)>,
}

#[derive(Clone, Debug, Default)]
pub struct DeviceStats {
    pub outcomes: [Occurrences; Outcome::ALL.len()],
    pub tallies: [u64; Tally::ALL.len()],
    pub errors: [Occurrences; LineError::ALL.len()],
    pub faults: Faults,
    pub last_reply: Option<Moment>,
    pub response_time: Option<Duration>,
    pub slowest_response: Option<Duration>,
    /// Of its latest read, with `timeout = "auto"`.
    pub learnt_timeout: Option<Duration>,
    pub offline: bool,
    pub was_out_of_order: bool,
    pub came_online: Option<Moment>,
    /// Since then its replies have been ambiguous again and again.
    pub in_doubt_since: Option<Moment>,
    /// When its EEPROM was last written at a rate that it cannot bear.
    pub wearing_at: Option<Moment>,
    /// When `eeprom_writes_per_day` last refused a write, and when a split write last failed.
    pub limited_at: Option<Moment>,
    pub half_written_at: Option<Moment>,
    /// The connection was made anew while it owed a reply.
    pub was_cut_off: bool,
    /// Shared with the copies until it changes.
    pub journal: Arc<Journal>,
}

impl DeviceStats {
    fn note_error(&mut self, now: Moment, error: LineError) {
        let goes_on = |last| now.since(last) < DOUBT_ENDS_AFTER;
        if error == LineError::AmbiguousReply && !self.error(error).last.is_some_and(goes_on) {
            self.in_doubt_since = Some(now);
        }
        self.errors[error as usize].note(now);
        self.faults.note_error(now, error);
    }

    pub fn outcome(&self, outcome: Outcome) -> Occurrences {
        self.outcomes[outcome as usize]
    }

    pub fn error(&self, error: LineError) -> Occurrences {
        self.errors[error as usize]
    }

    pub fn tally(&self, tally: Tally) -> u64 {
        self.tallies[tally as usize]
    }
}

#[derive(Clone, Debug, Default)]
pub struct LineStats {
    /// When this copy was made.
    pub now: Moment,
    pub started: Moment,
    pub is_up: bool,
    /// Why the port is not open.
    pub fault: Option<String>,
    pub is_tls_fault: bool,
    /// At the address where its far end dials in.
    pub refused_calls: Option<RefusedCalls>,
    /// Who else uses the open port, and the fix.
    pub other_user: Option<String>,
    pub opened: u64,
    pub opened_at: Moment,
    pub only_listens: bool,
    /// When a byte last came, and when a request was last on the line.
    pub last_heard: Option<Moment>,
    pub last_request: Option<Moment>,
    pub queue_depth: usize,
    pub echo: Option<bool>,
    /// Who was asked when a reply last came from address 0, and when.
    pub answered_as_zero: Option<(Address, Moment)>,
    /// This connection began with telnet's negotiation.
    pub speaks_telnet: bool,
    /// The last event before the line's settings changed.
    pub reconfigured: Option<Moment>,
    pub usage: Usage,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub errors: [Occurrences; LineError::ALL.len()],
    /// Those that belong to no device.
    pub faults: Faults,
    /// Shared with the copies until it changes.
    pub events: Arc<SiteEvents>,
    /// Only addresses that were asked for, so a babbling line cannot add any.
    pub devices: BTreeMap<Address, DeviceStats>,
    /// Filled in when a copy is made.
    pub values: Values,
    pub history: History,
    pub demand: Demand,
}

impl LineStats {
    pub fn busy(&self) -> Duration {
        self.usage.wire + self.usage.silence + self.usage.device
    }

    pub fn error(&self, error: LineError) -> Occurrences {
        self.errors[error as usize]
    }

    /// Without the broadcast address.
    pub fn real_devices(&self) -> impl Iterator<Item = (Address, &DeviceStats)> {
        self.devices
            .iter()
            .filter(|(address, _)| !address.is_broadcast())
            .map(|(address, it)| (*address, it))
    }

    /// Without the silent addresses that a scan leaves behind: they are many, and each is asked once or twice.
    pub fn listed_devices(
        &self,
        settings: &Settings,
    ) -> impl Iterator<Item = (Address, &DeviceStats)> {
        let is_known = move |address: Address, device: &DeviceStats| {
            let is_configured = settings
                .devices
                .iter()
                .any(|(span, _)| span.addresses().contains(&address.number()));
            is_configured
                || device.last_reply.is_some()
                || device.tally(Tally::Overheard) > FEW as u64
                || device.errors.iter().any(|error| error.count > 0)
        };
        let is_recent =
            |device: &DeviceStats| device.outcomes.iter().any(|it| self.is_recent(it.last));
        let silent = self
            .real_devices()
            .filter(|(address, it)| !is_known(*address, it) && is_recent(it));
        let are_few = silent.count() <= FEW;
        self.real_devices().filter(move |(address, device)| {
            let is_polled = device.outcomes.iter().map(|it| it.count).sum::<u64>() > FEW as u64;
            is_known(*address, device) || is_recent(device) && (are_few || is_polled)
        })
    }

    pub fn is_recent(&self, at: Option<Moment>) -> bool {
        at.is_some_and(|at| self.now.since(at) < RECENT)
    }

    /// Recently, and under today's settings: a cure must not leave its fault behind for the cable to be blamed.
    pub fn has_lately(&self, happened: Occurrences) -> bool {
        self.is_recent(happened.last) && happened.last > self.reconfigured
    }

    /// Of the devices that have a `request_interval`.
    pub fn interval_uses(&self, line: &Settings) -> impl Iterator<Item = (Address, IntervalUse)> {
        self.real_devices()
            .filter_map(|(address, it)| Some((address, self.interval_use(line, address, it)?)))
    }

    pub fn interval_use(
        &self,
        line: &Settings,
        address: Address,
        device: &DeviceStats,
    ) -> Option<IntervalUse> {
        IntervalUse::of(line, &line.device(address), &device.journal, self.now)
    }

    /// What was seen under other settings proves nothing now.
    pub fn forget_evidence(&mut self, last_event: Moment) {
        self.reconfigured = Some(last_event);
        for device in self.devices.values_mut() {
            (device.journal, device.was_cut_off) = (Arc::default(), false);
        }
    }

    pub fn apply(&mut self, now: Moment, event: &Event) {
        match *event {
            Event::Traffic(ref traffic) => self.apply_traffic(now, traffic),
            Event::Used(usage) => {
                self.usage += usage;
                self.history
                    .add_busy(now, usage.wire + usage.silence + usage.device);
            }
            Event::Replied { address, after, at } => {
                let device = self.device(address);
                if device.offline {
                    device.came_online = Some(now);
                }
                device.slowest_response = device.slowest_response.max(Some(after));
                (device.last_reply, device.response_time, device.offline) =
                    (Some(at), Some(after), false);
            }
            Event::Finished {
                address,
                outcome,
                took,
                ..
            } => {
                let device = self.device(address);
                device.outcomes[outcome as usize].note(now);
                device.faults.note_outcome(now, outcome);
                let slot = self.history.slot(now);
                slot.requests += 1;
                slot.failures += u32::from(
                    ![Outcome::Ok, Outcome::Exception, Outcome::Dropped].contains(&outcome),
                );
                slot.refusals += u32::from(outcome == Outcome::Refused);
                slot.total_latency += took;
            }
            Event::Demand {
                client,
                address,
                ref request,
                time,
                is_met,
            } => self
                .demand
                .note(now, client, address, request, time, is_met),
            Event::TimeoutLearnt { address, timeout } => {
                self.device(address).learnt_timeout = Some(timeout)
            }
            Event::Counted(address, tally) => self.device(address).tallies[tally as usize] += 1,
            Event::EepromWearing(address) => self.device(address).wearing_at = Some(now),
            Event::OutOfOrder(address) => self.device(address).was_out_of_order = true,
            Event::WentOffline(address) => self.device(address).offline = true,
            Event::EchoLearned(present) => self.echo = Some(present),
            Event::AnsweredAsZero(address) => self.answered_as_zero = Some((address, now)),
            Event::EepromLimitReached(address) => self.device(address).limited_at = Some(now),
            Event::PartialWrite { address, .. } => self.device(address).half_written_at = Some(now),
            Event::Ended {
                address, ref end, ..
            } => {
                if let Some(device) = self.devices.get_mut(&address) {
                    device.faults.note_end(now, end, &mut self.faults);
                }
            }
            Event::SentFor(_) | Event::Answered { .. } | Event::Refused { .. } => {}
        }
    }

    fn apply_traffic(&mut self, now: Moment, traffic: &Traffic) {
        let total = if traffic.kind == TrafficKind::Request && !self.only_listens {
            &mut self.bytes_sent
        } else {
            &mut self.bytes_received
        };
        *total += traffic.raw.len() as u64;
        let device = traffic.address.and_then(|it| self.devices.get_mut(&it));
        match (traffic.kind, device) {
            (TrafficKind::Request, device) => {
                self.last_request = Some(now);
                self.faults.note_request();
                device.into_iter().for_each(|it| it.faults.note_request());
            }
            (TrafficKind::Error(error), device) => {
                self.errors[error as usize].note(now);
                match device {
                    Some(device) => {
                        device.note_error(now, error);
                    }
                    None => self.faults.note_stray(now, error),
                }
            }
            _ => {}
        }
    }

    fn device(&mut self, address: Address) -> &mut DeviceStats {
        self.devices.entry(address).or_default()
    }
}
