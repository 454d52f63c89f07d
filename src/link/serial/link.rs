//! Bytes and silence: when a telegram may go, and when what has come is all there is.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::exchange::{Damage, Exchange};
use super::master::Master;
use super::scanner::Scanner;
use crate::device::Telegram;
use crate::event::Event;
use crate::link::contract::{Availability, Link, Outgoing, Report};
use crate::settings::{DeviceSettings, Settings, Transport};
use crate::time::{Moment, Timer, Wake};
use crate::wire::{Address, Pdu, Speed};

pub struct SerialLink {
    master: Master,
    scanner: Scanner,
    line_speed: Speed,
    is_open: bool,
    /// Of a connection, until the next one opens.
    closed_at: Option<Moment>,
    sent_since_opening: u64,
    /// When the last byte on the line ended, whoever sent it.
    quiet_since: Moment,
}

impl Availability for SerialLink {
    fn is_free(&self) -> bool {
        self.is_open && self.master.exchange().is_none() && !self.master.stall.is_suspected()
    }

    fn guard_end(&self, address: Address, telegram: &Telegram, is_retry: bool) -> Moment {
        let device = self.master.devices().get(address);
        self.master
            .expected()
            .guard_end(address, telegram, is_retry, device)
    }

    fn gap_end(&self, address: Address) -> Moment {
        let after_gap =
            (self.quiet_since + self.gap_before(address)).max(self.master.line_taken_until());
        // A pause inside one of our devices' frames, or a second master's, is only the adapter's.
        let is_ours = |other| other == address || self.master.devices().has(other);
        if self.scanner.may_hold_frame(is_ours) {
            after_gap
                .max(self.master.last_heard() + self.master.settings.settling_time(self.missing()))
        } else {
            after_gap
        }
    }

    fn devices_to_resync(&self, now: Moment) -> Vec<Address> {
        let all = self.master.expected().addresses_due(now);
        all.filter(|address| self.master.devices().get(*address).answers_in_order())
            .collect()
    }

    fn resync_read(&self, now: Moment, address: Address, waiting: &Pdu) -> Option<(Moment, Pdu)> {
        self.master.resync_read(now, address, waiting)
    }
}

impl Link for SerialLink {
    fn send(&mut self, now: Moment, outgoing: Outgoing) -> Bytes {
        self.scan(now, true);
        (_, self.master.settings.speed) = self.gap_and_speed(outgoing.address);
        let (frame, awaited) = self.master.ask(now, outgoing);
        self.scanner.await_reply(awaited);
        self.quiet_since = self.master.exchange().map_or(now, Exchange::ended);
        self.sent_since_opening += 1;
        frame
    }

    fn speed(&self) -> Speed {
        self.master.settings.speed
    }

    fn handle_transmitted(&mut self, began: Range<Moment>) {
        self.quiet_since = self.quiet_since + self.master.note_transmitted(began);
    }

    fn handle_bytes(&mut self, now: Moment, bytes: &[u8]) {
        let (speed, pause) = (self.speed(), now.since(self.master.last_heard()));
        self.master.note_bytes(now);
        self.quiet_since = self.quiet_since.max(now);
        self.scanner
            .push(bytes, pause >= speed.wire_time(bytes.len()) + speed.t35());
        self.scan(now, false);
        self.end_wait_if_over(now);
    }

    fn handle_time(&mut self, now: Moment) {
        let latest_end = self
            .master
            .exchange()
            .map(|it| it.latest_end(&self.master.settings));
        if [self.piece_deadline(), latest_end]
            .into_iter()
            .flatten()
            .any(|at| at <= now)
        {
            self.scan(now, true);
        }
        self.end_wait_if_over(now);
    }

    fn handle_opened(&mut self, now: Moment, has_wire_time: bool) {
        (self.is_open, self.quiet_since) = (true, self.quiet_since.max(now));
        (self.master.settings.speed, self.sent_since_opening) = (self.line_speed, 0);
        self.scanner.renew(&self.master.settings);
        if self.master.settings.transport == Transport::SerialPort {
            self.master.note_port_opened(has_wire_time);
        } else if let Some(closed_at) = self.closed_at.take() {
            self.master.note_reconnected(closed_at..now);
        }
    }

    fn handle_reopening(&mut self, now: Moment) {
        self.is_open = false;
        self.closed_at.get_or_insert(now);
        self.master.stall.note_reopening(now);
    }

    fn handle_lost(&mut self, now: Moment) {
        self.is_open = false;
        self.closed_at.get_or_insert(now);
        if self.master.settings.transport != Transport::SerialPort {
            self.scan(now, true);
            self.master.note_hang_up(now, self.sent_since_opening == 1);
        }
        self.master.note_lost(now);
        self.follow_master();
    }

    fn reconfigure(&mut self, settings: &Settings) {
        let current = Some(self.speed()).filter(|_| settings.speed == self.line_speed);
        self.line_speed = settings.speed;
        self.master.reconfigure(Settings {
            speed: current.unwrap_or(settings.speed),
            ..settings.clone()
        });
    }

    fn poll_wake(&self) -> Option<Wake> {
        let reply = self
            .master
            .exchange()
            .map(|it| it.deadline(&self.master.settings));
        Wake::first([
            Timer::Reply.at(reply),
            Timer::Piece.at(self.piece_deadline()),
        ])
    }

    fn poll_report(&mut self) -> Option<Report> {
        self.master.outlet.reports.pop_front()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.master.outlet.events.pop_front()
    }

    fn replies_owed_until(&self) -> Moment {
        // Nor may the next user talk into a frame of ours that is still on the wire.
        self.master.expected().last_due().max(self.quiet_since)
    }

    fn wants_reopen(&self) -> bool {
        self.master.exchange().is_none() && self.master.stall.is_suspected()
    }
}

impl SerialLink {
    pub fn new(settings: Settings) -> Self {
        Self {
            scanner: Scanner::new(&settings),
            line_speed: settings.speed,
            is_open: false,
            closed_at: None,
            sent_since_opening: 0,
            quiet_since: Moment::default(),
            master: Master::new(settings),
        }
    }

    /// Takes in all that the scanner can make out. `paused` says that no more of it will come.
    fn scan(&mut self, now: Moment, paused: bool) {
        while let Some(heard) = self.scanner.next(paused) {
            let behind = self.scanner.received() - self.scanner.judged();
            self.master.hear(now, heard, behind);
            self.follow_master();
        }
    }

    fn end_wait_if_over(&mut self, now: Moment) {
        self.master
            .end_wait_if_over(now, self.scanner.received(), self.scanner.judged());
        self.follow_master();
    }

    fn follow_master(&mut self) {
        if self.master.exchange().is_none() {
            self.scanner.stop_awaiting(self.master.may_echo());
        }
    }

    fn gap_and_speed(&self, address: Address) -> (Duration, Speed) {
        let of =
            |device: &DeviceSettings| (device.frame_gap, device.speed.unwrap_or(self.line_speed));
        if self.master.devices().has(address) {
            of(&self.master.devices().get(address).habits.settings)
        } else {
            of(&self.master.settings.device(address))
        }
    }

    /// At another speed the last exchange was noise to this device, which ended up to a character later.
    fn gap_before(&self, address: Address) -> Duration {
        match self.gap_and_speed(address) {
            (gap, own) if own == self.speed() => gap,
            (gap, own) => gap.max(self.speed().t35()) + own.wire_time(1),
        }
    }

    fn missing(&self) -> usize {
        let sender = self.scanner.unfinished_frame_from();
        self.scanner
            .missing(sender.is_some_and(|sender| self.master.devices().has(sender)))
    }

    fn piece_deadline(&self) -> Option<Moment> {
        let pause = || match self
            .master
            .as_damaged_reply(self.scanner.received_for_reply())
        {
            Damage::UsualReply => self.master.settings.time_after_reply(true),
            _ => self.master.settings.longest_pause(self.missing()),
        };
        self.scanner
            .holds_bytes()
            .then(|| self.master.last_heard() + pause())
    }
}
