//! A line with `listen_only`, on which the test is both the other master and the devices.

mod frames;
mod pairing;
mod serving;

use std::sync::Arc;
use std::time::Duration;

use super::rig::{flip_last, frame, ms, read, truth, write};
use crate::device::Rules;
use crate::event::*;
use crate::line::Bus;
use crate::settings::*;
use crate::time::Moment;
use crate::wire::{Address, Dialect, Exception, Mode, Pdu, Span, Speed, Table};

struct Tapped {
    bus: Bus<()>,
    settings: Settings,
    now: Moment,
    /// Characters per delivery.
    fifo: usize,
    events: Vec<Event>,
}

impl Tapped {
    fn new() -> Self {
        Self::with(Mode::Rtu, |_| {})
    }

    fn with(mode: Mode, edit: impl FnOnce(&mut DeviceSettings)) -> Self {
        let format = mode.default_format();
        let mut settings = Settings::new(
            Speed {
                baud: 19200,
                format,
            },
            mode,
        );
        let device = Arc::make_mut(&mut settings.other_devices);
        device.cache = Some(Duration::from_secs(10));
        edit(device);
        settings.listen_only = true;
        let (mut bus, now) = (Bus::new(settings.clone()), Moment(Duration::from_secs(100)));
        bus.handle_port_opened(now, true);
        Self {
            bus,
            settings,
            now,
            fifo: 8,
            events: Vec::new(),
        }
    }

    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(wake) = self.bus.poll_wake(self.now).filter(|it| it.at <= end) {
            self.now = self.now.max(wake.at);
            self.bus.handle_time(self.now);
        }
        self.now = end;
        assert_eq!(self.bus.poll_transmit(end), None);
        self.events
            .extend(std::iter::from_fn(|| self.bus.poll_event()));
    }

    /// After so many milliseconds of silence.
    fn play(&mut self, silence: u64, bytes: &[u8]) {
        self.wait(ms(silence));
        for piece in bytes.chunks(self.fifo) {
            self.now = self.now + self.settings.speed.wire_time(piece.len());
            self.bus.handle_bytes(self.now, piece);
        }
    }

    fn frame(&self, pdu: &Pdu) -> Vec<u8> {
        self.settings
            .framing
            .encode(Address::new(1), pdu, Dialect::default())
            .into()
    }

    fn send(&mut self, silence: u64, pdu: &Pdu) {
        self.play(silence, &self.frame(pdu));
    }

    fn send_damaged(&mut self, silence: u64, pdu: &Pdu) {
        self.play(silence, &flip_last(self.frame(pdu))[0].1);
    }

    fn exchange(&mut self, request: &Pdu) {
        self.send(3, request);
        self.send(5, &truth(request));
    }

    fn ask(&mut self, request: &Pdu) -> Pdu {
        let submission = Submission::new(ClientId(1), Address::new(1), request.clone(), ());
        self.bus.handle_request(self.now, submission);
        self.bus.poll_answer().unwrap().reply
    }

    #[track_caller]
    fn has(&mut self, request: &Pdu) {
        assert_eq!(self.ask(request), truth(request));
    }

    #[track_caller]
    fn lacks(&mut self, request: &Pdu) {
        assert_eq!(self.ask(request), request.refusal(Exception::NO_REPLY));
    }

    /// Since the last call.
    fn heard(&mut self) -> Vec<&'static str> {
        self.wait(Duration::ZERO);
        let kind = |event: Event| match event {
            Event::Traffic(it) => Some(match it.kind {
                TrafficKind::Error(error) => error.label(),
                TrafficKind::Request => "request",
                _ => "reply",
            }),
            Event::Ended {
                end: End::Silence, ..
            } => Some("timeout"),
            Event::WentOffline(_) => Some("offline"),
            _ => None,
        };
        self.events.drain(..).filter_map(kind).collect()
    }
}

fn values(words: &[u16]) -> Pdu {
    Table::Holding.read_reply(words)
}
