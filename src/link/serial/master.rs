//! The master's part: it asks, takes the list's word for each frame, and concludes. Bytes and silence are the link's.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::device::Devices;
use super::echo::{Echo, proves_echo_alone};
use super::exchange::{Copy, Damage, Doubt, Exchange, Purpose, delivery_time};
use super::expected::{Expected, Origin, Verdict};
use super::frame::Frame;
use super::resync;
use super::scanner::{Awaited, Heard, Sound, TRAILING_JUNK};
use crate::event::{Event, LineError, TrafficKind};
use crate::link::contract::{Attempt, Ending, Outgoing};
use crate::link::habits::Rank;
use crate::link::outlet::{Accepted, Outlet};
use crate::link::stall::Stall;
use crate::settings::{DeviceSettings, Settings, Transport};
use crate::time::Moment;
use crate::wire::reply::{Fit, Length, fit};
use crate::wire::{Address, Pdu, Request, mbap};

/// A second master that polls absent devices must not keep the line idle for each whole timeout.
const WAIT_AFTER_ITS_SILENCE: Duration = Duration::from_millis(100);

pub struct Master {
    /// With the speed that the port is set to now.
    pub settings: Settings,
    pub stall: Stall,
    pub outlet: Outlet,
    has_wire_time: bool,
    devices: Devices,
    exchange: Option<Exchange>,
    expected: Expected,
    echo: Echo,
    last_heard: Moment,
    /// Characters that were no frame, since the last telegram or its reply.
    junk: usize,
    /// The connection broke under the last telegram. Its reply may come on the next one, cut at any place.
    was_cut_off: bool,
    /// In that case, the `junk` from before this telegram.
    earlier_junk: usize,
    /// The device that a second master has asked last, until it answers, and when that is overdue.
    foreign_wait: Option<(Address, Moment)>,
}

impl Master {
    pub fn new(settings: Settings) -> Self {
        Self {
            stall: Stall::new(settings.transport),
            outlet: Outlet::default(),
            has_wire_time: false,
            devices: Devices::new(&settings),
            exchange: None,
            expected: Expected::default(),
            echo: Echo::new(settings.echo, false),
            last_heard: Moment::default(),
            junk: 0,
            was_cut_off: false,
            earlier_junk: 0,
            foreign_wait: None,
            settings,
        }
    }

    pub fn devices(&self) -> &Devices {
        &self.devices
    }

    pub fn exchange(&self) -> Option<&Exchange> {
        self.exchange.as_ref()
    }

    pub fn expected(&self) -> &Expected {
        &self.expected
    }

    pub fn may_echo(&self) -> bool {
        self.echo.is_present() != Some(false)
    }

    pub fn last_heard(&self) -> Moment {
        self.last_heard
    }

    /// Until then a telegram to any device could collide with the reply to a second master.
    pub fn line_taken_until(&self) -> Moment {
        self.foreign_wait.map(|(_, due)| due).unwrap_or_default()
    }

    pub fn resync_read(
        &self,
        now: Moment,
        address: Address,
        waiting: &Pdu,
    ) -> Option<(Moment, Pdu)> {
        let device = self.devices.get(address);
        let at = self.expected.resync_at(address, device)?;
        let read = resync::read_for(waiting, self.expected.outstanding(address, now), device)?;
        Some((at, read))
    }

    pub fn reconfigure(&mut self, settings: Settings) {
        if settings.echo != self.settings.echo {
            self.echo = Echo::new(settings.echo, self.has_wire_time);
        }
        self.devices.reconfigure(&settings);
        self.settings = settings;
    }

    /// It may be another adapter than before.
    pub fn note_reconnected(&mut self, gap: Range<Moment>) {
        self.expected.carry_repeats_over(gap);
    }

    pub fn note_port_opened(&mut self, has_wire_time: bool) {
        (self.echo, self.has_wire_time) =
            (Echo::new(self.settings.echo, has_wire_time), has_wire_time);
    }

    /// Returns the frame to send, and what to look for.
    pub fn ask(&mut self, now: Moment, outgoing: Outgoing) -> (Bytes, Awaited) {
        let (address, request) = (outgoing.address, outgoing.telegram.pdu.clone());
        let settings = Arc::clone(&self.devices.enter(address, &self.settings).habits.settings);
        // Another short attempt leaves one more reply to wait for, unless a read can clear them all.
        let may_hurry_again = || self.resync_read(now, address, &request).is_some();
        let pace = &self.devices.get(address).habits.pace;
        let timeout = pace.learnt_timeout(&outgoing, &settings, may_hurry_again);
        let learnt = timeout.filter(|_| outgoing.attempt != Attempt::Resync);
        let learnt = learnt.map(|timeout| Event::TimeoutLearnt { address, timeout });
        self.outlet.events.extend(learnt);
        self.note_change(address, &request);

        let (was_idle, span) = (
            !self.expected.is_owed_by(address, now),
            self.span(&settings, &request),
        );
        let exchange = Exchange::new(
            now,
            outgoing,
            Arc::clone(&settings),
            timeout,
            was_idle,
            &self.settings,
        );
        self.expected
            .await_reply(now, address, &request, exchange.ended(), span);
        // A device that repeats its confirmation sounds like an echo that was missed so far.
        let trusts_time = || {
            !self.devices.all().any(|it| it.repeats.outruns_the_wire())
                && self.expected.original_of(address, &request).is_none()
        };
        let window = self.echo.window(&exchange, settings.timeout, trusts_time);
        let frame = exchange.frame().clone();
        let awaited = Awaited {
            senders: exchange.senders(),
            request: request.clone(),
            dialect: settings.dialect,
            echo: window.is_some().then(|| frame.clone()),
        };
        if let Some(window) = window {
            self.expected.expect_echo(now, address, &request, window);
        }
        self.outlet.record(
            now,
            TrafficKind::Request,
            frame.clone(),
            (Some(address), Some(request)),
        );
        let was_cut_off = std::mem::take(&mut self.was_cut_off);
        self.earlier_junk = if was_cut_off { self.junk } else { 0 };
        (self.exchange, self.junk) = (Some(exchange), 0);
        (frame, awaited)
    }

    /// Returns by how much the telegram left later than was thought.
    pub fn note_transmitted(&mut self, began: Range<Moment>) -> Duration {
        let delay = self
            .exchange
            .as_mut()
            .map_or(Duration::ZERO, |it| it.note_transmitted(began));
        self.expected.delay_awaited(delay);
        delay
    }

    pub fn note_bytes(&mut self, now: Moment) {
        self.last_heard = now;
        self.stall.note_bytes();
    }

    /// So many bytes have come `behind` it.
    pub fn hear(&mut self, now: Moment, Heard { raw, sound }: Heard, behind: u64) {
        let asked = self
            .exchange
            .as_ref()
            .map(|it| (it.address(), it.request()));
        let (error, address) = match (sound, asked) {
            (Sound::Copy, Some((address, request))) => {
                let frame = self.frame(address, request.confirmation(), raw);
                return self.hear_frame(
                    now,
                    Frame {
                        is_first_copy: true,
                        ..frame
                    },
                );
            }
            (Sound::Frame { address, pdu }, _) => {
                let sender = self.true_sender(address, &pdu);
                let frame = Frame {
                    is_found_late: behind > TRAILING_JUNK as u64,
                    ..self.frame(sender, pdu, raw)
                };
                return self.hear_frame(now, frame);
            }
            (Sound::Damaged { whole }, asked) => {
                let address = asked.map(|(address, _)| address);
                self.hear_damage(Some(raw.len()).filter(|_| whole));
                (LineError::Checksum, address)
            }
            (Sound::LateEcho | Sound::Copy, _) => {
                return self
                    .outlet
                    .record(now, TrafficKind::Echo, raw, (None, None));
            }
            (Sound::Noise, _) => {
                self.expected.note_noise(now, &raw);
                (LineError::Noise, None)
            }
        };
        self.junk = self.junk.saturating_add(raw.len());
        self.outlet
            .record(now, TrafficKind::Error(error), raw, (address, None));
    }

    /// What it means if so many characters, which have just ended, are unusable.
    pub fn as_damaged_reply(&self, characters: usize) -> Damage {
        self.exchange.as_ref().map_or(Damage::Other, |exchange| {
            let pace = &self.devices.get(exchange.address()).habits.pace;
            exchange.as_damaged_reply(&self.settings, pace, characters, self.last_heard)
        })
    }

    /// The scanner has `received` and `judged` so many bytes.
    pub fn end_wait_if_over(&mut self, now: Moment, received: u64, judged: u64) {
        if self
            .exchange
            .as_mut()
            .is_some_and(|it| it.is_over(now, received, judged))
        {
            self.conclude(now);
        }
    }

    /// A far end that hangs up after its reply has said all, so what was in doubt is decided. `is_first` says that
    /// this connection has carried no other reply, of which it could be a copy.
    pub fn note_hang_up(&mut self, now: Moment, is_first: bool) {
        let is_decided = |(_, doubt): &(Frame, Doubt)| {
            is_first || matches!(doubt, Doubt::MayBe(Origin::Echo) | Doubt::OddSize)
        };
        if self
            .exchange()
            .and_then(Exchange::held)
            .is_some_and(is_decided)
        {
            self.conclude(now);
        }
    }

    pub fn note_lost(&mut self, now: Moment) {
        self.drop_held();
        if let Some(exchange) = self.exchange.take() {
            self.was_cut_off = true;
            self.end(
                now,
                &exchange,
                Ending::Lost,
                exchange.purpose() != Purpose::Broadcast,
            );
        }
    }

    fn frame(&self, sender: Address, pdu: Pdu, raw: Bytes) -> Frame {
        let has_wire = match self.settings.transport {
            Transport::SerialPort => self.has_wire_time,
            _ => !self.devices.get(sender).repeats.outruns_the_wire(),
        };
        let frame = Frame {
            earlier_junk: self.earlier_junk,
            ..Frame::new(sender, pdu, raw, self.last_heard, self.junk)
        };
        match &self.exchange {
            Some(exchange) => exchange.time(frame, &self.settings, has_wire),
            None => frame,
        }
    }

    /// Nothing better will come than what is held.
    fn conclude(&mut self, now: Moment) {
        let Some(exchange) = &mut self.exchange else {
            return;
        };
        match exchange.take_held() {
            Some((copy, Doubt::MayBe(Origin::Echo)))
                if self.junk - copy.junk_before > TRAILING_JUNK =>
            {
                self.hear_echo(copy)
            }
            Some((frame, Doubt::OddSize)) => {
                let sizes = &mut self.devices.get_mut(frame.sender).habits.odd_sizes;
                if sizes.note_only_reply(exchange.request(), &frame.pdu) {
                    return self.accept(now, frame);
                }
                self.hear_damage(None);
                self.record_stray(frame, LineError::WrongReply);
            }
            Some((frame, _)) => return self.accept(now, frame),
            None => {}
        }
        self.conclude_without_reply(now);
    }

    /// The device that a frame with this address is from.
    fn true_sender(&mut self, address: Address, pdu: &Pdu) -> Address {
        let asked = self.exchange.as_ref().map(Exchange::address);
        if self.settings.is_modbus_tcp() {
            let (unit, address) = (
                address.number() as u8,
                self.settings.address(address.number()),
            );
            let says_nothing =
                |asked: &Address| *asked != address && mbap::may_answer(asked.number() as u8, unit);
            let asked = asked.filter(says_nothing);
            if asked.is_some() {
                self.expected.note_anonymous_reply();
            }
            return asked.unwrap_or(address);
        }
        // From a supposed new address, that device's own late confirmation is likelier than ours.
        let has_moved = |asked: &Address| {
            *asked != address
                && self
                    .exchange
                    .as_ref()
                    .is_some_and(|it| it.senders().contains(&address))
                && !self.expected.has_entry_for(address, pdu)
        };
        asked.filter(has_moved).unwrap_or(address)
    }

    fn hear_frame(&mut self, now: Moment, frame: Frame) {
        let exchange = self.exchange.as_ref();
        let is_asked = exchange.is_some_and(|it| it.address() == frame.sender);
        let fits_ours = || exchange.is_some_and(|it| fit(it.request(), &frame.pdu) == Fit::Exact);
        if frame.sender.is_broadcast() && !frame.is_first_copy && fits_ours() {
            self.outlet
                .events
                .extend(exchange.map(|it| Event::AnsweredAsZero(it.address())));
            return self.record_stray(frame, LineError::WrongAddress);
        }
        let device = self.devices.get(frame.sender);
        match self.expected.hear(&frame, device) {
            Verdict::Reply => self.hear_reply(now, frame, None),
            Verdict::Doubted(origin, within) => {
                self.hear_reply(now, frame, Some((Doubt::MayBe(origin), within)))
            }
            Verdict::Other(origin) => self.hear_other(frame, origin),
            Verdict::Ambiguous(origin) => {
                self.expected.note_ambiguous(&frame, device);
                match origin {
                    Origin::SecondMaster => self.drop_held(),
                    _ => self.hear_damage(None),
                }
                self.hear_other(frame, origin);
            }
            Verdict::Request => self.hear_foreign_request(frame),
            Verdict::Unexpected | Verdict::Inside if is_asked => {
                self.hear_damage(None);
                self.record_stray(frame, LineError::WrongReply);
            }
            Verdict::Unexpected if is_vendors(&frame.pdu) => self.hear_foreign_request(frame),
            Verdict::Unexpected | Verdict::Inside => {
                self.record_stray(frame, LineError::WrongAddress)
            }
        }
    }

    /// Nothing else that is expected is likely to be this frame.
    fn hear_reply(&mut self, now: Moment, frame: Frame, doubt: Option<(Doubt, Duration)>) {
        let Some(exchange) = &self.exchange else {
            return;
        };
        let habits = &self.devices.get(exchange.address()).habits;
        let doubt = match habits.rank(&exchange.outgoing().telegram, &frame.pdu) {
            Rank::Reply => doubt,
            Rank::SecondChoice => Some((Doubt::OddSize, habits.wait_for_first_choice())),
            Rank::Unusable(error) => {
                self.hear_damage(None);
                return self.record_stray(frame, error);
            }
        };
        self.drop_held();
        match (doubt, &mut self.exchange) {
            (Some((doubt, within)), Some(exchange)) => exchange.hold(frame, doubt, within),
            _ => self.accept(now, frame),
        }
    }

    /// The frame answers nothing of ours that is still wanted.
    fn hear_other(&mut self, frame: Frame, origin: Origin) {
        let (sender, device) = (frame.sender, self.devices.get_mut(frame.sender));
        let error = match origin {
            Origin::Echo => return self.hear_echo(frame),
            Origin::Repeat => {
                if let Some((_, at)) = self.expected.original_of(sender, &frame.pdu) {
                    device
                        .repeats
                        .note_copy(frame.at.since(at).min(device.habits.settings.guard()));
                }
                return self.record_stray(frame, LineError::DuplicateReply);
            }
            Origin::OutOfOrder => {
                self.outlet.events.extend(
                    device
                        .note_out_of_order()
                        .then_some(Event::OutOfOrder(sender)),
                );
                self.expected.distrust_order(sender);
                LineError::LateReply
            }
            Origin::SecondMaster => {
                self.foreign_wait.take_if(|(address, _)| *address == sender);
                LineError::WrongAddress
            }
            Origin::Late => LineError::LateReply,
        };
        let placed = self.expected.forget(&frame, device, false);
        match &placed.answered {
            _ if origin == Origin::SecondMaster => {}
            Some((request, after)) => device.habits.note_late_reply(request, &frame.pdu, *after),
            None => device.habits.pace.learn_anew(),
        }
        if let Some(request) = placed.request {
            self.expected.expect_repeat(&frame, &request, device);
        }
        self.record_stray(frame, error);
    }

    fn hear_echo(&mut self, frame: Frame) {
        if let Some(exchange) = &mut self.exchange {
            // Where there has been no echo, it may be a second master that asks the same.
            if self.echo.is_present() == Some(false) && proves_echo_alone(exchange.request()) {
                self.expected.expect_second_reply();
            }
            let (copy, is_news) = self.echo.note_copy(exchange, &frame);
            exchange.note_copy(copy);
            self.outlet
                .events
                .extend(is_news.then_some(Event::EchoLearned(true)));
        }
        self.outlet
            .record(frame.at, TrafficKind::Echo, frame.raw, (None, None));
    }

    /// Something that began like the reply is unusable. `whole` has its characters, if it had the length that it announced.
    fn hear_damage(&mut self, whole: Option<usize>) {
        // It may have been the true reply.
        self.drop_held();
        let damage = whole.map_or(Damage::Other, |characters| {
            self.as_damaged_reply(characters)
        });
        let Some(exchange) = &mut self.exchange else {
            return;
        };
        let may_be_the_echo =
            self.echo.is_present() == Some(true) && exchange.copy() == Copy::Unheard;
        exchange.note_damage(if may_be_the_echo {
            Damage::Other
        } else {
            damage
        });
        if whole.is_some() && !may_be_the_echo {
            let rest = self.settings.time_after_reply(damage == Damage::UsualReply);
            exchange.stop_waiting_at(self.last_heard + rest);
        }
    }

    fn hear_foreign_request(&mut self, frame: Frame) {
        let (address, request) = (frame.sender, &frame.pdu);
        self.note_change(address, request);
        if !address.is_broadcast() {
            let device = self.settings.device(address);
            self.expected
                .expect_foreign_reply(&frame, self.span(&device, request));
            let wait = device.timeout + delivery_time(&self.settings, request);
            let most = self.foreign_wait.map_or(wait, |_| WAIT_AFTER_ITS_SILENCE);
            self.foreign_wait = Some((address, frame.at + wait.min(most)));
        }
        self.record_stray(frame, LineError::ForeignRequest);
    }

    fn note_change(&mut self, address: Address, request: &Pdu) {
        if !request.is_read() {
            self.expected.note_change(address);
            self.devices.note_change(address);
        }
    }

    /// Something has followed the frame that was in doubt, so it was not the reply.
    fn drop_held(&mut self) {
        let Some(exchange) = &mut self.exchange else {
            return;
        };
        match exchange.take_held() {
            Some((frame, Doubt::MayBe(Origin::Late))) => {
                self.record_stray(frame, LineError::LateReply)
            }
            Some((frame, Doubt::MayBe(origin))) => self.hear_other(frame, origin),
            Some((frame, Doubt::OddSize)) => {
                let request = exchange.request().clone();
                self.devices
                    .enter(frame.sender, &self.settings)
                    .habits
                    .odd_sizes
                    .note_displaced(&request, &frame.pdu);
                self.record_stray(frame, LineError::WrongReply);
            }
            None => {}
        }
    }

    fn accept(&mut self, now: Moment, frame: Frame) {
        let Some(exchange) = self.exchange.take() else {
            return;
        };
        let (address, request) = (exchange.address(), exchange.request());
        let learnt = self.echo.note_reply(&exchange, &frame);
        self.outlet.events.extend(learnt.map(Event::EchoLearned));
        let original = self.expected.original_of(address, &frame.pdu);
        let equals_other = original.is_some_and(|(other, _)| other != request);
        let device = self.devices.get_mut(address);
        let may_be_late = !self.expected.forget(&frame, device, true).is_certain;
        // A reply that may be a late one can come at any time, and says nothing of how soon the device answers.
        let was_idle = exchange.was_idle() && !may_be_late;
        device
            .repeats
            .note_reply(was_idle.then_some(frame.after), equals_other);
        self.expected.expect_repeat(&frame, request, device);
        self.outlet
            .events
            .push_back(Event::Used(exchange.usage(now, frame.raw.len())));
        let Frame {
            pdu,
            raw,
            at,
            after,
            ..
        } = frame;
        let reply = Accepted {
            pdu: pdu.clone(),
            at,
            after,
            may_be_late,
            was_idle,
        };
        let ending = self.outlet.accept(
            self.settings.transport,
            exchange.outgoing(),
            &mut device.habits,
            reply,
        );
        self.outlet
            .record(at, TrafficKind::Reply, raw, (Some(address), Some(pdu)));
        (self.junk, self.earlier_junk) = (0, 0);
        self.end(now, &exchange, ending, true);
    }

    fn conclude_without_reply(&mut self, now: Moment) {
        let Some(exchange) = self.exchange.take() else {
            return;
        };
        self.outlet
            .events
            .push_back(Event::Used(exchange.usage(now, 0)));
        if exchange.purpose() != Purpose::Request {
            return self.end(now, &exchange, Ending::Sent, false);
        }
        if exchange.copy() == Copy::EchoOrReply && self.junk == 0 {
            self.echo.note_unconfirmed_copy();
        }
        let device = self.devices.enter(exchange.address(), &self.settings);
        let is_ignorable = device.habits.pace.may_ignore(exchange.request());
        match exchange.damage() {
            Damage::None => {
                device.habits.pace.note_timeout(now);
                device.repeats.note_timeout();
            }
            // If that was not the reply after all, the true one should begin within the timeout.
            damage @ (Damage::UsualReply | Damage::Reply) if exchange.was_idle() => {
                let until = (damage == Damage::Reply).then(|| exchange.overdue_at());
                self.expected.note_damaged_reply(exchange.sent_at(), until);
            }
            _ => {}
        }
        if self.last_heard < exchange.sent_at() {
            let paces = self.devices.all().map(|device| &device.habits.pace);
            self.stall.note_timeout(now, is_ignorable, paces);
        }
        let ending = if exchange.damage() == Damage::None {
            Ending::Timeout
        } else {
            Ending::Corrupt
        };
        self.end(now, &exchange, ending, true);
    }

    fn end(&mut self, now: Moment, exchange: &Exchange, ending: Ending, reply_may_come: bool) {
        self.expected.stop_awaiting(reply_may_come);
        self.outlet
            .end(exchange.outgoing(), ending, exchange.took(now));
    }

    fn record_stray(&mut self, frame: Frame, error: LineError) {
        self.echo.note_stray(&frame);
        let content = (Some(frame.sender), Some(frame.pdu));
        self.outlet
            .record(frame.at, TrafficKind::Error(error), frame.raw, content);
    }

    /// From the end of a request until its reply has come, at the latest.
    fn span(&self, device: &DeviceSettings, request: &Pdu) -> Duration {
        device.timeout + device.guard() + delivery_time(&self.settings, request)
    }
}

/// Its requests cannot be told from its replies.
fn is_vendors(pdu: &Pdu) -> bool {
    pdu.exception().is_none() && Request::announced_len(pdu) == Length::Unknown
}
