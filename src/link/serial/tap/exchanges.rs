//! Follows the other master from each request to its end, and takes the list's word for each reply.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::super::device::Devices;
use super::super::exchange::delivery_time;
use super::super::expected::{Origin, Paired, Pairing};
use super::super::frame::Frame;
use super::super::scanner::{Awaited, TRAILING_JUNK};
use super::requests::{SHORT_TIMEOUT, SHORTEST_TIMEOUT, is_too_soon};
use crate::event::{End, Event, LineError, Outcome, Tally, TrafficKind, Usage};
use crate::link::contract::Report;
use crate::link::outlet::Outlet;
use crate::settings::{DEFAULT_TIMEOUT, DeviceSettings, NETWORK_DELAY, Settings, Transport};
use crate::time::Moment;
use crate::wire::reply::{Fit, expected_len, fit, reads_values};
use crate::wire::{Address, Pdu, Request, Table};

struct Exchange {
    request: Frame,
    deadline: Moment,
    /// It may be data from within a damaged reply.
    is_doubtful: bool,
    /// It may instead be the reply to the request before it, which began after this time.
    as_reply: Option<Duration>,
}

pub struct Exchanges {
    pub settings: Settings,
    pub outlet: Outlet,
    devices: Devices,
    pairing: Pairing,
    exchange: Option<Exchange>,
    /// Characters that were no frame, since the last one.
    junk: usize,
    junk_since: Moment,
    /// For each device, the requests in a row that it has not answered, and the last of them.
    silences: BTreeMap<Address, (u32, Pdu)>,
    is_last_unanswered: bool,
    /// The device whose reply was the last frame.
    last_replier: Option<Address>,
    /// Until then, or the first request, listening may have begun in the middle of an exchange.
    joining_until: Moment,
}

impl Exchanges {
    pub fn new(settings: Settings) -> Self {
        Self {
            outlet: Outlet::default(),
            devices: Devices::new(&settings),
            pairing: Pairing::default(),
            exchange: None,
            junk: 0,
            junk_since: Moment::default(),
            silences: BTreeMap::new(),
            is_last_unanswered: false,
            last_replier: None,
            joining_until: Moment::default(),
            settings,
        }
    }

    pub fn knows(&self, address: Address) -> bool {
        self.devices.has(address)
    }

    pub fn is_awaiting(&self) -> bool {
        self.exchange.is_some()
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.exchange.as_ref().map(|it| it.deadline)
    }

    pub fn reconfigure(&mut self, settings: &Settings) {
        self.devices.reconfigure(settings);
        self.settings = settings.clone();
    }

    pub fn note_opened(&mut self, now: Moment) {
        self.joining_until = now + DEFAULT_TIMEOUT;
    }

    /// What follows will not be heard.
    pub fn note_interruption(&mut self, now: Moment) {
        self.end(now, End::Other, 0);
        self.note_unread(now);
    }

    /// The master has moved on, or no reply can come any more.
    pub fn give_up(&mut self, at: Moment) {
        let end = match self.junk > TRAILING_JUNK {
            true => End::Damage,
            false => End::Silence,
        };
        self.end(at, end, 0);
    }

    pub fn hear_noise(&mut self, at: Moment, raw: Bytes) {
        self.note_junk(at, raw.len());
        self.record_error(at, LineError::Noise, raw, (None, None));
    }

    /// It began like the awaited reply.
    pub fn hear_damage(&mut self, at: Moment, raw: Bytes) {
        let Some(Exchange { request, .. }) = &self.exchange else {
            return self.hear_noise(at, raw);
        };
        let (address, len) = (request.sender, raw.len());
        let after = self.start_of(at, &raw).since(request.at);
        let whole = expected_len(&request.pdu).map(|it| self.settings.framing.frame_len(it));
        // Later than that, it may be the wreck of the master's next request.
        let is_reply = whole == Some(len) && self.junk <= TRAILING_JUNK && after <= SHORT_TIMEOUT;
        self.note_junk(at, len);
        self.record_error(at, LineError::Checksum, raw, (Some(address), None));
        if is_reply {
            self.pairing
                .note_damaged_reply(at, after, self.devices.get(address));
            self.end(at, End::Damage, len);
        }
    }

    /// `request` is the one that the frame may be. Returns what to look for, if it is one that calls for a reply.
    pub fn hear_frame(
        &mut self,
        mut frame: Frame,
        request: Option<Pdu>,
        is_in_wreck: bool,
    ) -> Option<Awaited> {
        let asked = self.exchange.as_ref().map(|it| &it.request);
        if let Some(asked) = asked {
            frame.after = self.start_of(frame.at, &frame.raw).since(asked.at);
            frame.delivery = delivery_time(&self.settings, &asked.pdu);
            if self.settings.transport != Transport::SerialPort {
                frame.delivery += NETWORK_DELAY;
            }
        }
        let may_be_reply = |request: &Pdu| {
            let fits = |it: &Frame| {
                let is_read_again = reads_values(request.function()) && it.pdu == *request;
                it.sender == frame.sender
                    && fit(&it.pdu, &frame.pdu) == Fit::Exact
                    && !is_read_again
            };
            let is_routine = Table::read_by(request.function()).is_some()
                && self.pairing.has_been_answered(frame.sender, request);
            asked.is_some_and(fits) && !is_routine
        };
        let as_reply = request
            .as_ref()
            .is_some_and(may_be_reply)
            .then_some(frame.after);
        let is_reply = |request: &Pdu| {
            as_reply.is_some() && is_too_soon(&frame, request, self.devices.get(frame.sender))
        };
        let awaited = match request.filter(|it| !is_reply(it)) {
            Some(pdu) => self.hear_request(Frame { pdu, ..frame }, as_reply, is_in_wreck),
            None => {
                self.hear_reply(frame, is_in_wreck);
                None
            }
        };
        // Whatever was hidden in the junk, the request on the line is no longer sure to be the last.
        if let Some(exchange) = self.exchange.as_mut().filter(|_| awaited.is_none()) {
            exchange.is_doubtful |= self.junk > TRAILING_JUNK;
        }
        self.junk = 0;
        awaited
    }

    /// The master has begun another request.
    fn note_moved_on(&mut self, at: Moment) {
        if let Some(Exchange {
            request,
            as_reply: Some(after),
            ..
        }) = &self.exchange
            && at.since(request.at) < SHORTEST_TIMEOUT
        {
            // The master has waited for no reply to that, so it was a slow reply itself.
            self.devices
                .get_mut(request.sender)
                .habits
                .pace
                .note_reply(Some(*after));
        }
        // The master has waited longer than we did, so its devices may be slower than the site says.
        if self.exchange.is_none() && self.is_last_unanswered {
            self.note_unread(at);
        }
        if self.junk > TRAILING_JUNK {
            self.pairing.note_hidden_exchange(self.junk_since);
        }
        self.give_up(at);
    }

    fn hear_request(
        &mut self,
        request: Frame,
        as_reply: Option<Duration>,
        is_doubtful: bool,
    ) -> Option<Awaited> {
        self.note_moved_on(self.start_of(request.at, &request.raw));
        (self.joining_until, self.last_replier) = (Moment::default(), None);
        let (address, pdu, at) = (request.sender, request.pdu.clone(), request.at);
        if !pdu.is_read() {
            self.pairing.note_change(address);
            self.outlet
                .reports
                .push_back(Report::OverheardChange(address, pdu.clone()));
        }
        self.tell(Event::Counted(address, Tally::Overheard));
        let content = (Some(address), Some(pdu.clone()));
        self.outlet
            .record(at, TrafficKind::Request, request.raw.clone(), content);
        let device = self.settings.device(address);
        let span = longest_wait(&device) + delivery_time(&self.settings, &pdu);
        let is_answered = !address.is_broadcast() && !pdu.forces_listen_only();
        if is_answered {
            self.devices.enter(address, &self.settings);
            self.pairing.await_reply(&request, span);
        }
        self.exchange = Some(Exchange {
            request,
            deadline: at + span,
            is_doubtful,
            as_reply,
        });
        if !is_answered {
            self.end(at, End::Other, 0);
        }
        is_answered.then(|| Awaited {
            senders: vec![address],
            request: pdu,
            dialect: device.dialect,
            echo: None,
        })
    }

    fn hear_reply(&mut self, frame: Frame, is_in_wreck: bool) {
        let (sender, exchange) = (frame.sender, self.exchange.as_ref());
        let follows_junk =
            self.junk > TRAILING_JUNK || is_in_wreck || exchange.is_some_and(|it| it.is_doubtful);
        let is_asked = exchange.is_some_and(|it| it.request.sender == sender);
        let is_second_reply = self.last_replier == Some(sender) && !follows_junk;
        let original = self.pairing.original_of(&frame);
        let device = self.devices.get_mut(sender);
        let paired = self.pairing.hear(&frame, device, follows_junk);
        // Its request may have been misheard.
        if !matches!(paired, Paired::Reply(_)) && Request::written_by(&frame.pdu).is_some() {
            self.outlet
                .reports
                .push_back(Report::OverheardChange(sender, frame.pdu.clone()));
        }
        let error = match paired {
            Paired::Reply(asked_at) => return self.accept(frame, asked_at),
            Paired::Ambiguous => return self.hear_ambiguous(frame),
            Paired::Other(Origin::Repeat) => {
                // After a request, it may as well be a reply with equal values.
                if let Some(at) = original.filter(|_| is_second_reply) {
                    device.repeats.note_copy(frame.at.since(at));
                }
                LineError::DuplicateReply
            }
            Paired::Other(_) => LineError::LateReply,
            Paired::Unexpected if self.is_overdue(&frame) => LineError::LateReply,
            Paired::Unexpected if is_asked => LineError::WrongReply,
            Paired::Unexpected => {
                // A second reply to one request casts doubt on the first.
                let doubted = is_second_reply.then_some(Report::ForeignWrite(sender));
                self.outlet.reports.extend(doubted);
                LineError::WrongAddress
            }
        };
        self.record_error(frame.at, error, frame.raw, (Some(sender), Some(frame.pdu)));
    }

    fn is_overdue(&self, frame: &Frame) -> bool {
        let last = self.silences.get(&frame.sender);
        last.is_some_and(|(_, request)| fit(request, &frame.pdu) == Fit::Exact)
    }

    fn accept(&mut self, frame: Frame, asked_at: Moment) {
        let Some(exchange) = &self.exchange else {
            return;
        };
        let (address, request, at) = (frame.sender, exchange.request.pdu.clone(), frame.at);
        let (reply, is_first_attempt) = (frame.pdu.clone(), asked_at == exchange.request.at);
        let device = self.devices.get_mut(address);
        device
            .habits
            .note_reply(&request, &reply, frame.after, is_first_attempt);
        self.note_alive(&frame);
        self.outlet.reports.push_back(Report::OverheardReply {
            address,
            request: request.clone(),
            reply: reply.clone(),
            asked_at,
        });
        self.tell(Event::Answered {
            address,
            request,
            reply: reply.clone(),
            at,
        });
        let (len, content) = (frame.raw.len(), (Some(address), Some(frame.pdu)));
        self.outlet
            .record(at, TrafficKind::Reply, frame.raw, content);
        self.end(at, End::Reply(reply), len);
    }

    fn hear_ambiguous(&mut self, frame: Frame) {
        // Its time may be another request's, but without any the doubt could never end.
        let pace = &mut self.devices.get_mut(frame.sender).habits.pace;
        if pace.known_reads().next().is_none() {
            pace.note_reply(Some(frame.after));
        }
        self.note_alive(&frame);
        let (at, len) = (frame.at, frame.raw.len());
        let content = (Some(frame.sender), Some(frame.pdu));
        self.record_error(at, LineError::AmbiguousReply, frame.raw, content);
        self.end(at, End::Other, len);
    }

    fn note_alive(&mut self, frame: &Frame) {
        let (address, after, at) = (frame.sender, frame.after, frame.at);
        self.devices
            .get_mut(address)
            .repeats
            .note_reply(None, false);
        self.silences.remove(&address);
        self.last_replier = Some(address);
        self.tell(Event::Replied { address, after, at });
    }

    /// `reply_len` is that of the reply which has ended `at` this time, or 0.
    fn end(&mut self, at: Moment, end: End, reply_len: usize) {
        self.pairing.stop_awaiting();
        let Some(Exchange { request, .. }) = self.exchange.take() else {
            return;
        };
        let (address, waited) = (request.sender, at.since(request.at));
        self.tell(Event::Used(self.usage(&request, waited, reply_len)));
        let outcome = match &end {
            End::Reply(reply) if reply.exception().is_some() => Some(Outcome::Exception),
            End::Reply(_) => Some(Outcome::Ok),
            End::Silence => Some(Outcome::Timeout),
            End::Damage => Some(Outcome::Corrupt),
            End::Other => None,
        };
        self.tell(Event::Ended {
            address,
            request: request.pdu.clone(),
            end,
        });
        self.outlet
            .events
            .extend(outcome.map(|outcome| Event::Finished {
                address,
                outcome,
                took: waited + self.settings.speed.wire_time(request.raw.len()),
                waited: None,
            }));
        self.is_last_unanswered = outcome == Some(Outcome::Timeout);
        if self.is_last_unanswered {
            let before = self.silences.get(&address).map_or(0, |(count, _)| *count);
            let count = before.saturating_add(1);
            self.silences.insert(address, (count, request.pdu));
            if count == self.settings.device(address).offline_after {
                self.tell(Event::WentOffline(address));
            }
        }
    }

    /// How long the master waits for a silent device is not known. It is taken to be no longer than `timeout`.
    fn usage(&self, request: &Frame, waited: Duration, reply_len: usize) -> Usage {
        let speed = self.settings.speed;
        let (waited, gaps) = match reply_len {
            0 => (waited.min(self.settings.device(request.sender).timeout), 1),
            _ => (waited.saturating_sub(speed.wire_time(reply_len)), 2),
        };
        Usage {
            wire: speed.wire_time(request.raw.len() + reply_len),
            silence: speed.t35() * gaps,
            device: waited.saturating_sub(speed.t35()),
        }
    }

    fn note_junk(&mut self, at: Moment, len: usize) {
        if self.junk == 0 {
            self.junk_since = at;
        }
        self.junk = self.junk.saturating_add(len);
        if self.junk > TRAILING_JUNK {
            self.note_unread(at);
        }
    }

    fn note_unread(&mut self, at: Moment) {
        let entries = self.settings.devices.iter().map(|(_, device)| device);
        let all = entries.chain([&self.settings.other_devices]);
        let longest = all.map(|it| longest_wait(it)).max().unwrap_or_default();
        self.pairing.note_unread(at + longest);
    }

    fn start_of(&self, end: Moment, raw: &[u8]) -> Moment {
        Moment(
            end.0
                .saturating_sub(self.settings.speed.wire_time(raw.len())),
        )
    }

    fn tell(&mut self, event: Event) {
        self.outlet.events.push_back(event);
    }

    fn record_error(
        &mut self,
        at: Moment,
        error: LineError,
        raw: Bytes,
        content: (Option<Address>, Option<Pdu>),
    ) {
        if at >= self.joining_until {
            self.outlet
                .record(at, TrafficKind::Error(error), raw, content);
        }
    }
}

fn longest_wait(device: &DeviceSettings) -> Duration {
    device.timeout + device.guard()
}
