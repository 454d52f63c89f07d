//! Runs on a line's thread, and takes its bus's events.

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::Arc;

use tokio::sync::oneshot;
use tracing::{debug, info};

use super::capture::Captured;
use super::diagnosis::answer_as_zero;
use super::evidence::Witness;
use super::latest::{DeviceValues, Latest};
use super::log::warn_once;
use super::prometheus::LineHistograms;
use super::site_events::SiteEvent;
use super::{LineStats, Metrics, RefusedCalls};
use crate::config::Line;
use crate::event::{Event, LineError, Traffic, TrafficKind};
use crate::findings::{Finding, Kind};
use crate::time::Moment;
use crate::wire::{Address, Pdu, Span, describe_request, hex};

/// Frames kept per line. None is longer than about 600 bytes.
const CAPTURED_FRAMES: usize = 512;
const FRAMES_PER_DEVICE: usize = 20;

pub enum Inquiry {
    Alive(oneshot::Sender<()>),
    Stats(oneshot::Sender<LineStats>),
    /// The frames numbered above this.
    Traffic(u64, oneshot::Sender<Vec<Captured>>),
    Device(Address, oneshot::Sender<DeviceReport>),
}

pub struct DeviceReport {
    pub now: Moment,
    pub values: Option<Arc<DeviceValues>>,
    /// The newest first.
    pub frames: Vec<Captured>,
}

pub struct Recorder {
    name: String,
    stats: LineStats,
    histograms: Option<LineHistograms>,
    frames: VecDeque<Captured>,
    /// The request that the next frame answers.
    answered: Option<Pdu>,
    latest: Latest,
    line: Option<Arc<Line>>,
    witness: Witness,
    last_event: Moment,
}

impl Recorder {
    pub fn new(name: &str, now: Moment, metrics: Option<&Metrics>) -> Self {
        Self {
            name: name.to_owned(),
            stats: LineStats {
                started: now,
                ..LineStats::default()
            },
            histograms: metrics.map(|metrics| metrics.for_line(name)),
            frames: VecDeque::new(),
            answered: None,
            latest: Latest::default(),
            line: None,
            witness: Witness::default(),
            last_event: now,
        }
    }

    /// The line now runs with these settings.
    pub fn configure(&mut self, line: &Arc<Line>) {
        let before = self.line.replace(Arc::clone(line));
        if before.is_some_and(|it| it.bus != line.bus || it.endpoint != line.endpoint) {
            self.stats.forget_evidence(self.last_event);
            self.frames.iter_mut().for_each(|it| it.request = None);
        }
        self.stats.only_listens = line.bus.listen_only;
        // Only a gateway has metrics, and nobody could ask a command for its devices' values.
        if self.histograms.is_some() {
            self.latest.configure(Arc::clone(line));
        }
    }

    pub fn note_port_open(&mut self, now: Moment) {
        if let Some(line) = &self.line {
            self.witness.note_opened(now, &line.bus, &mut self.stats);
        }
        if self.stats.fault.is_some() {
            self.note_event(SiteEvent::port_back(&self.name));
        }
        (self.stats.opened, self.stats.opened_at) = (self.stats.opened + 1, now);
        (self.stats.is_up, self.stats.fault, self.stats.echo) = (true, None, None);
    }

    pub fn note_bytes(&mut self, now: Moment, bytes: &[u8]) {
        self.stats.last_heard = Some(now);
        if let Some(line) = &self.line {
            self.witness
                .note_bytes(now, bytes, &line.bus, &mut self.stats);
        }
    }

    pub fn note_other_user(&mut self, user: Option<String>) {
        if let Some(new) = user.as_ref().filter(|_| user != self.stats.other_user) {
            let name = &self.name;
            warn_once(
                format!("other user {name}"),
                format!(
                    "line {name}: {}",
                    Finding::new(Kind::PortShared).with_advice(new)
                ),
            );
        }
        self.stats.other_user = user;
    }

    /// A port that stays away is logged once, however often opening it fails.
    pub fn note_port_fault(&mut self, fault: String, is_tls: bool) {
        self.stats.is_tls_fault = is_tls;
        if self.stats.fault.as_ref() != Some(&fault) {
            let kind = if self.stats.is_up { "lost" } else { "closed" };
            warn_once(
                format!("{kind} {}", self.name),
                format!("line {}: {fault}", self.name),
            );
        }
        if self.stats.fault.is_none() {
            self.note_event(SiteEvent::port_lost(&self.name, &fault));
        }
        (self.stats.is_up, self.stats.fault) = (false, Some(fault));
    }

    pub fn note_refused_calls(&mut self, calls: Option<RefusedCalls>) {
        self.stats.refused_calls = calls;
    }

    fn note_event(&mut self, event: SiteEvent) {
        Arc::make_mut(&mut self.stats.events).note(event);
    }

    /// Whether a device has gone or come. The figures must not have seen the event yet.
    fn change_of_state(&self, event: &Event) -> Option<SiteEvent> {
        let line = self.line.as_ref()?;
        let is_offline = |address| self.stats.devices.get(address).is_some_and(|it| it.offline);
        match event {
            Event::WentOffline(address) if !is_offline(address) => {
                Some(SiteEvent::offline(line, *address))
            }
            Event::Replied { address, .. } if is_offline(address) => {
                Some(SiteEvent::online(line, *address))
            }
            _ => None,
        }
    }

    pub fn answer(&self, inquiry: Inquiry, now: Moment, queue_depth: usize) {
        // An inquirer that has given up needs no answer.
        match inquiry {
            Inquiry::Alive(reply) => drop(reply.send(())),
            Inquiry::Stats(reply) => drop(reply.send(LineStats {
                now,
                queue_depth,
                values: self.latest.values(),
                ..self.stats.clone()
            })),
            Inquiry::Device(address, reply) => {
                let frames = self.frames.iter().rev();
                let own = frames.filter(|it| it.traffic.address == Some(address));
                drop(reply.send(DeviceReport {
                    now,
                    values: self.latest.of(address),
                    frames: own.take(FRAMES_PER_DEVICE).cloned().collect(),
                }));
            }
            Inquiry::Traffic(after, reply) => {
                let first = self.frames.partition_point(|frame| frame.number <= after);
                drop(reply.send(self.frames.range(first..).cloned().collect()));
            }
        }
    }

    pub fn record(&mut self, now: Moment, event: Event) {
        self.last_event = now;
        // Its evidence is about our own telegrams.
        if let Some(line) = self.line.as_ref().filter(|it| !it.bus.listen_only) {
            self.witness.note(now, &event, &line.bus, &mut self.stats);
        }
        self.log(&event);
        if let Some(change) = self.change_of_state(&event) {
            self.note_event(change);
        }
        self.stats.apply(now, &event);
        if let Some(histograms) = &self.histograms {
            histograms.record(&event);
        }
        self.latest.note(&event);
        match event {
            Event::Traffic(traffic) => self.capture(now, traffic),
            Event::Answered { request, .. } => self.answered = Some(request),
            Event::SentFor(client) => {
                let mut frames = self.frames.iter_mut().rev();
                if let Some(frame) = frames.find(|it| it.traffic.kind == TrafficKind::Request) {
                    frame.client = Some(client);
                }
            }
            _ => {}
        }
    }

    fn capture(&mut self, now: Moment, traffic: Traffic) {
        if self.frames.len() == CAPTURED_FRAMES {
            self.frames.pop_front();
        }
        let (mut frame, answered) = (Captured::new(now, traffic), self.answered.take());
        if frame.traffic.kind == TrafficKind::Reply {
            frame.request = answered;
        }
        let arrow = if frame.traffic.kind == TrafficKind::Request {
            "->"
        } else {
            "<-"
        };
        debug!(
            "line {} {arrow} {}  {}",
            self.name,
            hex(&frame.traffic.raw),
            frame.describe()
        );
        self.frames.push_back(frame);
    }

    fn log(&self, event: &Event) {
        let (name, Some(line)) = (&self.name, &self.line) else {
            return;
        };
        let about = |address: &Address, kind: &str, what: &str| {
            warn_once(
                format!("{kind} {name} {address}"),
                format!(
                    "line {name}, device {}: {what}",
                    line.bus.title_of(*address)
                ),
            );
        };
        let tell = |key: &dyn Display, finding: Finding| {
            warn_once(
                format!("{} {name} {key}", finding.code()),
                format!("line {name}: {}", finding.on(&line.bus)),
            );
        };
        match event {
            Event::WentOffline(address) => about(address, "offline", "offline, it does not answer"),
            Event::Replied { address, .. }
                if self.stats.devices.get(address).is_some_and(|it| it.offline) =>
            {
                about(address, "online", "answers again");
            }
            Event::EepromWearing(address) => {
                tell(address, Finding::new(Kind::EepromWear).of(*address))
            }
            Event::EepromLimitReached(address) => {
                tell(address, Finding::new(Kind::EepromLimit).of(*address))
            }
            Event::PartialWrite {
                address,
                request,
                written,
            } => {
                let written = written
                    .iter()
                    .map(Span::to_string)
                    .collect::<Vec<_>>()
                    .join(", ");
                let request = describe_request(request);
                let finding = Finding::new(Kind::PartialWrite).with_detail(format!(
                    "The request to {request} failed after {written} was written."
                ));
                // Each range that is left half written gets a log line of its own.
                tell(&format!("{address} {written}"), finding.of(*address));
            }
            Event::OutOfOrder(address) => {
                tell(address, Finding::new(Kind::OutOfOrder).of(*address))
            }
            Event::EchoLearned(true) => info!("line {name}: the adapter echoes what it sends"),
            Event::AnsweredAsZero(asked) => tell(&"", answer_as_zero(*asked)),
            Event::Traffic(Traffic {
                kind: TrafficKind::Error(LineError::ForeignRequest),
                raw,
                ..
            }) if !self.witness.suspects_confirmation() => {
                let detail = format!("It sent {}.", hex(&raw[..raw.len().min(24)]));
                tell(&"", Finding::new(Kind::SecondMaster).with_detail(detail));
            }
            Event::Traffic(Traffic {
                kind: TrafficKind::Error(error),
                raw,
                ..
            }) => {
                let (kind, shown) = (error.label(), hex(&raw[..raw.len().min(24)]));
                warn_once(
                    format!("{kind} {name}"),
                    format!("line {name}: {kind} error: {shown}"),
                );
            }
            _ => {}
        }
    }
}
