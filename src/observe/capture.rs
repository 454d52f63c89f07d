//! A frame that was on a line, and what it says.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use portable_atomic::AtomicU64;

use crate::device::{Point, Value};
use crate::event::{LineError, Traffic, TrafficKind};
use crate::settings::DeviceSettings;
use crate::time::Moment;
use crate::wire::{Pdu, Request, Span, Table, describe_reply, describe_request};
use crate::writes::Change;

/// Orders the frames of all lines and listeners.
static LAST_FRAME: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Debug)]
pub struct Captured {
    pub number: u64,
    pub time: SystemTime,
    pub traffic: Traffic,
    /// The same for a request and its reply. `None` where exchanges cannot overlap.
    pub exchange: Option<u16>,
    /// Whose request it is.
    pub client: Option<Arc<str>>,
    /// The request that it is or surely answers, while the line's settings are those that it was sent under.
    pub request: Option<Pdu>,
}

impl Captured {
    pub fn new(now: Moment, traffic: Traffic) -> Self {
        Self::at(SystemTime::now() - now.since(traffic.at), traffic)
    }

    pub fn at(time: SystemTime, traffic: Traffic) -> Self {
        Self {
            number: LAST_FRAME.fetch_add(1, Relaxed) + 1,
            time,
            exchange: transaction_id(&traffic),
            client: None,
            request: traffic
                .pdu
                .clone()
                .filter(|_| traffic.kind == TrafficKind::Request),
            traffic,
        }
    }

    pub fn last_number() -> u64 {
        LAST_FRAME.load(Relaxed)
    }

    pub fn kind(&self) -> &'static str {
        match self.traffic.kind {
            TrafficKind::Request => "request",
            TrafficKind::Reply => "reply",
            TrafficKind::Echo => "echo",
            TrafficKind::Error(error) => error.label(),
        }
    }

    /// What it reads or writes, with the values if it carries them.
    pub fn data(&self) -> Option<(Table, Span, Option<Vec<u16>>)> {
        let (request, is_reply) = (
            self.request.as_ref()?,
            self.traffic.kind == TrafficKind::Reply,
        );
        Some(match Request::parse(request).ok()? {
            Request::Read { table, span } if is_reply => {
                let words = table.values_in(self.traffic.pdu.as_ref()?, span.len())?;
                (table, span, Some(words))
            }
            Request::Read { table, span } => (table, span, None),
            _ if is_reply => return None,
            _ => {
                let (table, span) = Request::written_by(request)?;
                (table, span, Change::of(request)?.values)
            }
        })
    }

    /// The points that it touches. A value is given only where the frame holds all of it.
    pub fn points<'a>(
        &self,
        device: &'a DeviceSettings,
    ) -> Option<impl Iterator<Item = (Cow<'a, Point>, Option<Value>)> + use<'a>> {
        let (points, (table, span, words)) = (device.points()?, self.data()?);
        if self.request.as_ref()?.is_read() && device.rules.stands_alone(table, span) {
            return None;
        }
        let all = points.list.iter();
        let held = all.filter(move |it| points.is_in(it, table) && it.span.overlap(span).is_some());
        Some(held.map(move |point| {
            // A setting's present value may not be the one that held for this frame.
            let value = words
                .as_ref()
                .and_then(|it| points.value_in(point, (span, it), |_| None));
            match value.filter(|(it, _)| !it.follows_a_scale()) {
                Some((point, value)) => (point, Some(value)),
                None => (Cow::Borrowed(point), None),
            }
        }))
    }

    pub fn describe(&self) -> String {
        let content = self
            .traffic
            .pdu
            .as_ref()
            .map(|pdu| match self.traffic.kind {
                TrafficKind::Request | TrafficKind::Error(LineError::ForeignRequest) => {
                    describe_request(pdu)
                }
                _ => describe_reply(pdu),
            });
        let remark = match self.traffic.kind {
            TrafficKind::Request | TrafficKind::Reply => return content.unwrap_or_default(),
            TrafficKind::Echo => "the adapter's echo",
            TrafficKind::Error(LineError::Checksum) if self.exchange.is_some() => "damaged frame",
            TrafficKind::Error(LineError::Checksum) => "damaged reply",
            TrafficKind::Error(LineError::Noise) => "noise",
            TrafficKind::Error(LineError::LateReply) => "late reply, dropped",
            TrafficKind::Error(LineError::DuplicateReply) => "second copy of a reply, dropped",
            TrafficKind::Error(LineError::WrongAddress) => {
                "from a device that was not asked, dropped"
            }
            TrafficKind::Error(LineError::WrongReply) => "no answer to the request, dropped",
            TrafficKind::Error(LineError::ShortReply) => "shorter than before, dropped",
            TrafficKind::Error(LineError::AmbiguousReply) => "may answer another request, dropped",
            TrafficKind::Error(LineError::ForeignRequest) => "a second master's request",
        };
        content.map_or(remark.into(), |content| format!("{remark}: {content}"))
    }
}

/// That of an intact Modbus TCP frame. No serial frame is so much longer than its PDU.
fn transaction_id(traffic: &Traffic) -> Option<u16> {
    match &traffic.raw[..] {
        [high, low, 0, 0, _, _, _, pdu @ ..] if *pdu == traffic.pdu.as_ref()?[..] => {
            Some(u16::from_be_bytes([*high, *low]))
        }
        _ => None,
    }
}
