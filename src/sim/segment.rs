//! Devices that share a pair of wires: what they hear, and when their bytes arrive.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use tracing::debug;

use super::{Device, DeviceReport, Fault, FaultKind, Master};
use crate::time::Moment;
use crate::wire::{Address, Dialect, Framing, LrcOver, MAX_PDU, Mode, Pdu, Speed, ascii, hex, rtu};

/// Characters per delivery, as from a UART's receive FIFO.
const FIFO: usize = 8;
/// A master that floods the line cannot queue more replies than this many deliveries.
const MAX_DELIVERIES: usize = 4096;

#[derive(Clone, Debug, Serialize)]
pub struct LineReport {
    pub telegrams: u64,
    /// Requests that began less than t3.5 after the last byte on the line.
    pub short_gaps: u64,
    pub devices: Vec<DeviceReport>,
}

pub struct Segment {
    pub speed: Speed,
    pub framing: Framing,
    pub devices: Vec<Device>,
    pub faults: Vec<Fault>,
    pub late_by: Duration,
    /// The adapter hears its own transmission.
    pub echo: bool,
    /// Devices are deaf to a master with another parity, not only to one with another baud rate.
    pub checks_parity: bool,
    /// One of its own. Whoever is at the terminal then hears both directions.
    pub master: Option<Master>,
    pub random: fastrand::Rng,
    started: Moment,
    heard: Vec<u8>,
    began: Moment,
    last_heard: Moment,
    /// When the latest reply begins and ends.
    last_reply: Option<(Moment, Moment)>,
    busy_until: Moment,
    deaf_until: BTreeMap<Address, Moment>,
    /// By time, then in order of scheduling.
    deliveries: BTreeMap<(Moment, u64), Vec<u8>>,
    scheduled: u64,
    telegrams: u64,
    short_gaps: u64,
}

impl Segment {
    pub fn new(speed: Speed, framing: Framing, devices: Vec<Device>, now: Moment) -> Self {
        Self {
            speed,
            framing,
            devices,
            faults: Vec::new(),
            late_by: Duration::from_millis(1500),
            echo: false,
            checks_parity: false,
            random: fastrand::Rng::new(),
            started: now,
            heard: Vec::new(),
            began: now,
            last_heard: now,
            last_reply: None,
            master: None,
            busy_until: Moment::default(),
            deaf_until: BTreeMap::new(),
            deliveries: BTreeMap::new(),
            scheduled: 0,
            telegrams: 0,
            short_gaps: 0,
        }
    }

    pub fn report(&self) -> LineReport {
        let devices = self.devices.iter().map(Device::report).collect();
        LineReport {
            telegrams: self.telegrams,
            short_gaps: self.short_gaps,
            devices,
        }
    }

    pub fn next_delivery(&self) -> Option<Moment> {
        let bytes = self.deliveries.keys().next().map(|(at, _)| *at);
        bytes
            .into_iter()
            .chain(self.master.as_ref().and_then(Master::due))
            .min()
    }

    fn let_master_ask(&mut self, now: Moment) {
        let Some((address, read)) = self.master.as_mut().and_then(|it| it.ask(now)) else {
            return;
        };
        let frame = self.framing.encode(address, &read, Dialect::default());
        self.schedule(now, &frame);
        self.last_reply = None;
        self.hear(now, &frame);
        if let Some(master) = &mut self.master {
            master.wait(now + self.speed.wire_time(frame.len()), self.last_reply);
        }
    }

    pub fn deliver(&mut self, now: Moment) -> Option<Vec<u8>> {
        self.let_master_ask(now);
        let due = self
            .deliveries
            .first_entry()
            .filter(|entry| entry.key().0 <= now)?;
        self.busy_until = self.busy_until.max(now);
        Some(due.remove())
    }

    /// The master has begun to send these bytes.
    pub fn hear(&mut self, now: Moment, bytes: &[u8]) {
        let pause = if self.framing.mode == Mode::Rtu {
            self.speed.t35()
        } else {
            Duration::from_secs(1)
        };
        if now.since(self.last_heard) > pause {
            self.heard.clear();
        }
        self.last_heard = now;
        if self.echo {
            self.schedule(now, bytes);
        }
        for &byte in bytes {
            let restarts = self.framing.mode == Mode::Ascii && byte == b':';
            if restarts
                || self.heard.is_empty()
                || self.heard.len() >= self.framing.frame_len(MAX_PDU)
            {
                self.heard.clear();
                self.began = now;
            }
            self.heard.push(byte);
            if self.framing.mode == Mode::Ascii && byte == b'\n' {
                self.take_frame(ascii::decode(&self.heard, LrcOver::Bytes));
            }
        }
        if self.framing.mode == Mode::Rtu {
            self.take_frame(rtu::decode(&self.heard, false).map(Vec::from));
        }
    }

    fn take_frame(&mut self, body: Option<Vec<u8>>) {
        let Some((address, request)) = body.and_then(|body| self.framing.open(&body)) else {
            return;
        };
        debug!("heard {}", hex(&self.heard));
        self.telegrams += 1;
        self.short_gaps += u64::from(self.began < self.busy_until + self.speed.t35());
        let end = self.began + self.speed.wire_time(self.heard.len());
        self.busy_until = end;
        self.heard.clear();
        let uptime = end.since(self.started);
        if self
            .deaf_until
            .get(&address)
            .is_some_and(|until| end < *until)
        {
            return;
        }
        if address.is_broadcast() {
            let hears = |device: &&mut Device| !request.is_read() && device.is_ready(uptime);
            for device in self.devices.iter_mut().filter(hears) {
                device.answer(&request, uptime);
            }
        } else if let Some(device) = self
            .devices
            .iter_mut()
            .find(|device| device.address() == address && device.is_ready(uptime))
        {
            // The delay is the one in force when the request came.
            let at = end + device.delay().max(self.speed.t35());
            let reply = device.answer(&request, uptime);
            self.reply(at, address, &reply);
        }
    }

    /// As a Modbus TCP device: the reply, and how long it takes. A unit that is absent stays silent.
    pub fn answer_unit(&mut self, now: Moment, unit: u8, request: &Pdu) -> Option<(Duration, Pdu)> {
        self.telegrams += 1;
        let (address, uptime) = (Address::new(unit.into()), now.since(self.started));
        let device = self
            .devices
            .iter_mut()
            .find(|device| device.address() == address && device.is_ready(uptime))?;
        let (delay, reply) = (device.delay(), device.answer(request, uptime));
        let kinds = self.draw_faults(address);
        Some((delay + self.lateness(&kinds)?, reply))
    }

    fn draw_faults(&mut self, address: Address) -> Vec<FaultKind> {
        let strikes = |fault: &&Fault| {
            fault.address.is_none_or(|only| only == address)
                && self.random.u8(0..100) < fault.percent
        };
        self.faults
            .iter()
            .filter(strikes)
            .map(|fault| fault.kind)
            .collect()
    }

    /// `None` if the reply never comes.
    fn lateness(&self, kinds: &[FaultKind]) -> Option<Duration> {
        let is_late = kinds.contains(&FaultKind::Late) || kinds.contains(&FaultKind::Slow);
        let lateness = if is_late {
            self.late_by
        } else {
            Duration::ZERO
        };
        (!kinds.contains(&FaultKind::Silence)).then_some(lateness)
    }

    fn reply(&mut self, due: Moment, address: Address, reply: &Pdu) {
        let mut frame = self
            .framing
            .encode(address, reply, Dialect::default())
            .to_vec();
        let kinds = self.draw_faults(address);
        let Some(at) = self.lateness(&kinds).map(|lateness| due + lateness) else {
            return;
        };
        if kinds.contains(&FaultKind::Slow) {
            self.deaf_until.insert(address, at);
        }
        if kinds.contains(&FaultKind::Checksum) {
            let last = frame.len() - if self.framing.mode == Mode::Rtu { 1 } else { 3 };
            frame[last] = if frame[last] == b'1' { b'2' } else { b'1' };
        }
        if kinds.contains(&FaultKind::Noise) {
            frame = [&[0x00, self.random.u8(0xF8..)][..], &frame, &[0x00]].concat();
        }
        debug!("reply {}", hex(&frame));
        self.last_reply = Some((at, at + self.speed.wire_time(frame.len())));
        self.schedule(at, &frame);
    }

    fn schedule(&mut self, mut at: Moment, bytes: &[u8]) {
        for piece in bytes
            .chunks(FIFO)
            .take(MAX_DELIVERIES - self.deliveries.len())
        {
            at = at + self.speed.wire_time(piece.len());
            self.scheduled += 1;
            self.deliveries.insert((at, self.scheduled), piece.into());
        }
    }
}
