//! The link of a line that only listens. It is never free, so a schedule gives it no telegram.

mod arrivals;
mod exchanges;
mod requests;

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use self::arrivals::Arrivals;
use self::exchanges::Exchanges;
use self::requests::request_in;
use super::frame::Frame;
use super::scanner::{Heard, Scanner, Sound};
use crate::device::Telegram;
use crate::event::Event;
use crate::link::contract::{Availability, Ending, Link, Outgoing, Report};
use crate::settings::Settings;
use crate::time::{Moment, Timer, Wake};
use crate::wire::{Address, MAX_PDU, Mode, Speed};

pub struct Tap {
    exchanges: Exchanges,
    scanner: Scanner,
    arrivals: Arrivals,
    /// The scanner gives a run of it in pieces. This holds them, and when the last ended.
    noise: (Vec<u8>, Moment),
    /// The position at which a damaged reply ends. Its data may look like frames.
    wreck_end: u64,
}

impl Tap {
    pub fn new(settings: Settings) -> Self {
        Self {
            scanner: Scanner::new(&settings),
            exchanges: Exchanges::new(settings),
            arrivals: Arrivals::default(),
            noise: Default::default(),
            wreck_end: 0,
        }
    }

    /// `paused` says that no more will come of what the scanner holds.
    fn scan(&mut self, paused: bool) {
        while let Some(heard) = self.scanner.next(paused) {
            self.hear(heard);
        }
        let longest = self.exchanges.settings.framing.frame_len(MAX_PDU);
        if paused || self.noise.0.len() >= longest {
            self.end_noise();
        }
        self.arrivals.forget_before(self.scanner.judged());
    }

    fn hear(&mut self, Heard { raw, sound }: Heard) {
        let (speed, judged, len) = (self.speed(), self.scanner.judged(), raw.len() as u64);
        match sound {
            Sound::Frame { address, pdu } => {
                self.end_noise();
                let at = self.arrivals.advance_to(judged, speed);
                let start = judged.saturating_sub(len);
                let is_in_wreck =
                    start < self.wreck_end && !self.arrivals.has_silence_before(start);
                let frame = Frame::new(address, pdu, raw, at, 0);
                let request = request_in(
                    &frame,
                    self.scanner.zeros_ahead(),
                    self.exchanges.settings.framing,
                );
                if let Some(awaited) = self.exchanges.hear_frame(frame, request, is_in_wreck) {
                    self.scanner.await_reply(awaited);
                } else if !self.exchanges.is_awaiting() {
                    self.scanner.stop_awaiting(false);
                }
            }
            Sound::Damaged { .. } => {
                self.end_noise();
                // In RTU the scanner goes on at its second byte.
                self.wreck_end = match self.exchanges.settings.framing.mode {
                    Mode::Rtu => judged.saturating_sub(1) + len,
                    Mode::Ascii => judged,
                };
                // Its length may be false. Then the frames that it seems to cover keep their own times.
                let at = self.arrivals.end_of(self.wreck_end, speed);
                self.exchanges.hear_damage(at, raw);
            }
            Sound::Noise | Sound::Copy | Sound::LateEcho => {
                self.noise.0.extend_from_slice(&raw);
                self.noise.1 = self.arrivals.last();
            }
        }
    }

    fn end_noise(&mut self) {
        let (bytes, arrived) = std::mem::take(&mut self.noise);
        if !bytes.is_empty() {
            let at = self
                .arrivals
                .advance_to(self.scanner.judged(), self.speed());
            self.exchanges.hear_noise(at.min(arrived), bytes.into());
        }
    }

    fn piece_deadline(&self) -> Option<Moment> {
        let sender = self.scanner.unfinished_frame_from();
        let is_known = sender.is_some_and(|it| self.exchanges.knows(it));
        let settings = &self.exchanges.settings;
        let pause = settings.longest_pause(self.scanner.missing(is_known));
        let holds_bytes = self.scanner.holds_bytes() || !self.noise.0.is_empty();
        holds_bytes.then(|| self.arrivals.last() + pause)
    }

    /// What the scanner holds may yet be the reply.
    fn reply_deadline(&self) -> Option<Moment> {
        let deadline = self.exchanges.deadline();
        deadline.filter(|_| self.piece_deadline().is_none())
    }

    fn stop_hearing(&mut self, now: Moment) {
        self.scan(true);
        self.exchanges.note_interruption(now);
        self.scanner.stop_awaiting(false);
    }
}

impl Availability for Tap {
    fn is_free(&self) -> bool {
        false
    }

    fn guard_end(&self, _: Address, _: &Telegram, _: bool) -> Moment {
        Moment::default()
    }

    fn gap_end(&self, _: Address) -> Moment {
        Moment::default()
    }
}

impl Link for Tap {
    fn send(&mut self, _: Moment, outgoing: Outgoing) -> Bytes {
        let outlet = &mut self.exchanges.outlet;
        outlet.end(&outgoing, Ending::Lost, Duration::ZERO);
        Bytes::new()
    }

    fn speed(&self) -> Speed {
        self.exchanges.settings.speed
    }

    fn handle_transmitted(&mut self, _: Range<Moment>) {}

    fn handle_bytes(&mut self, now: Moment, bytes: &[u8]) {
        let follows_silence = self.arrivals.shows_silence(now, bytes.len(), self.speed());
        // A vendor's frame has no length, and the line may never pause for `piece_timeout`.
        if follows_silence && self.scanner.holds_whole_frame() {
            self.scan(true);
        }
        let start = self.scanner.received();
        self.scanner.push(bytes, follows_silence);
        self.arrivals
            .note(now, start..self.scanner.received(), follows_silence);
        self.scan(false);
    }

    fn handle_time(&mut self, now: Moment) {
        if self.piece_deadline().is_some_and(|at| at <= now) {
            self.scan(true);
        }
        if let Some(at) = self.reply_deadline().filter(|at| *at <= now) {
            self.exchanges.give_up(at);
            self.scanner.stop_awaiting(false);
        }
    }

    fn handle_opened(&mut self, now: Moment, _: bool) {
        self.scanner.renew(&self.exchanges.settings);
        (self.arrivals, self.wreck_end) = (Arrivals::default(), 0);
        self.exchanges.note_opened(now);
    }

    fn handle_reopening(&mut self, now: Moment) {
        self.stop_hearing(now);
    }

    fn handle_lost(&mut self, now: Moment) {
        self.stop_hearing(now);
    }

    fn reconfigure(&mut self, settings: &Settings) {
        self.exchanges.reconfigure(settings);
    }

    fn poll_wake(&self) -> Option<Wake> {
        Wake::first([
            Timer::Piece.at(self.piece_deadline()),
            Timer::Reply.at(self.reply_deadline()),
        ])
    }

    fn poll_report(&mut self) -> Option<Report> {
        self.exchanges.outlet.reports.pop_front()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.exchanges.outlet.events.pop_front()
    }

    fn wants_reopen(&self) -> bool {
        false
    }
}
