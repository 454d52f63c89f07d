//! Another master and its devices, and what a tap on their wire hears of them.
//!
//! That master keeps no guard, and mostly takes any frame from the device that it has asked.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::super::rig::ms;
use super::Manner;
use crate::settings::{Settings, Transport};
use crate::time::Moment;
use crate::wire::{Address, Dialect, Exception, Pdu, Request, Span, Table, rtu};

/// The last is absent.
pub const ADDRESSES: u16 = 4;
/// Of the master.
pub const SHORTEST_TIMEOUT: Duration = Duration::from_millis(400);
/// Replies that a device gives in its usual way between two faults of its own.
const RECOVERY: u32 = 3;

/// A request that a device has carried out.
pub struct Served {
    pub asked_at: Moment,
    pub address: Address,
    pub request: Pdu,
    pub reply: Pdu,
}

struct Device {
    manner: Manner,
    latency: Duration,
    busy_until: Moment,
    since_fault: u32,
    written: BTreeMap<(Table, u16), u16>,
}

pub struct TappedWire {
    random: Rng,
    settings: Settings,
    devices: Vec<Device>,
    pub round: Vec<(Address, Pdu)>,
    /// The master's.
    timeout: Duration,
    round_pause: Duration,
    retries: u8,
    next: (usize, u8),
    pub has_faults: bool,
    /// When the wire is free.
    pub now: Moment,
    /// By when their devices want to send them.
    replies: BTreeMap<(Moment, usize), (Address, Vec<u8>)>,
    fifo: usize,
    longest_delay: u64,
    glitch: Option<u8>,
    pub deliveries: Vec<(Moment, Vec<u8>)>,
    pub served: Vec<Served>,
}

impl TappedWire {
    pub fn new(mut random: Rng, settings: &Settings, now: Moment) -> Self {
        let devices = (1..ADDRESSES).map(|number| Device {
            manner: match random
                .choice([Manner::Deaf, Manner::Queueing, Manner::Overtaking])
                .unwrap()
            {
                Manner::Overtaking if settings.device(Address::new(number)).resync => {
                    Manner::Queueing
                }
                manner => manner,
            },
            latency: ms(random.choice([0, 5, 30, 120]).unwrap()),
            busy_until: now,
            since_fault: 0,
            written: BTreeMap::new(),
        });
        let devices = devices.collect();
        let (last, only_size) = (
            random.u16(1..=ADDRESSES),
            random.bool().then(|| random.usize(1..3)),
        );
        let round = (0..random.usize(2..10)).map(|_| {
            let address = Address::new(random.u16(1..=last));
            let table = random
                .choice([Table::Holding, Table::Holding, Table::Input, Table::Coils])
                .unwrap();
            // With these high bytes, a read looks like a reply.
            let first = random.u16(..6) << 8 | random.u16(..40);
            let span = Span::counted(first, only_size.unwrap_or(random.usize(1..26))).unwrap();
            match random.u8(..12) {
                _ if only_size.is_some() => (address, Table::Holding.read(span)),
                0 => (address, Table::Holding.write_one(first, 0)),
                1 => (address, Table::Holding.write(first, &[0, 0])),
                2 => (Address::BROADCAST, Table::Holding.write_one(first, 0)),
                _ => (address, table.read(span)),
            }
        });
        let round = round.collect();
        let is_far = settings.transport != Transport::SerialPort;
        Self {
            devices,
            round,
            timeout: SHORTEST_TIMEOUT + ms(random.u64(..500)),
            round_pause: ms(random.choice([0, 0, 100, 1000]).unwrap()),
            retries: random.u8(..2),
            next: (0, 0),
            has_faults: false,
            now,
            replies: BTreeMap::new(),
            fifo: random.choice([1, 8, 16, 62]).unwrap(),
            longest_delay: random
                .choice([0, 1, 16, if is_far { 40 } else { 4 }])
                .unwrap(),
            glitch: random.choice([None, None, Some(0), Some(0xFF)]).unwrap(),
            deliveries: Vec::new(),
            served: Vec::new(),
            settings: settings.clone(),
            random,
        }
    }

    pub fn is_clean(&self) -> bool {
        self.glitch.is_none()
    }

    /// A reply of 9 to 24 bits can pass for a request, if it comes later than its device has answered so far.
    pub fn has_mistakable_replies(&self) -> bool {
        self.round.iter().any(|(_, request)| {
            matches!(Request::parse(request), Ok(Request::Read { table, span })
                if table.holds_bits() && (9..=24).contains(&span.len()))
        })
    }

    /// One request, and whatever comes until the master moves on.
    pub fn play_request(&mut self) {
        let (address, request) = self.next_request();
        self.wait_until(self.now);
        let mut frame = self.encode(address, &request);
        let is_understood = !self.strikes(2);
        // The late reply to a request that only the tap has misheard may come just like the next one's.
        let is_misheard = !is_understood || self.strikes(2);
        if is_misheard {
            self.spoil(&mut frame);
        }
        self.transmit(self.now, frame);
        if is_understood {
            self.serve(address, &request, is_misheard);
        }
        let deadline = self.now
            + if address.is_broadcast() {
                ms(100)
            } else {
                self.timeout
            };
        let mut is_answered = address.is_broadcast();
        while self
            .replies
            .first_key_value()
            .is_some_and(|(it, _)| it.0 <= deadline)
        {
            if self.send_reply() == address {
                return self.move_on(true);
            }
        }
        self.now = self.now.max(deadline);
        is_answered |= self.next.1 >= self.retries;
        self.move_on(is_answered);
    }

    fn wait_until(&mut self, end: Moment) {
        while self
            .replies
            .first_key_value()
            .is_some_and(|(it, _)| it.0 <= end.max(self.now))
        {
            self.send_reply();
        }
        self.now = self.now.max(end);
    }

    fn next_request(&mut self) -> (Address, Pdu) {
        let (address, request) = self.round[self.next.0].clone();
        match Request::parse(&request) {
            Ok(Request::Write { table, span, .. }) if self.next.1 == 0 => {
                let (first, value) = (span.first(), self.random.u16(..));
                self.round[self.next.0].1 = match span.len() {
                    1 => table.write_one(first, value),
                    _ => table.write(first, &[value, !value]),
                };
                self.round[self.next.0].clone()
            }
            _ => (address, request),
        }
    }

    fn move_on(&mut self, is_done: bool) {
        self.next = match is_done {
            true => ((self.next.0 + 1) % self.round.len(), 0),
            false => (self.next.0, self.next.1 + 1),
        };
        if self.next == (0, 0) {
            self.wait_until(self.now + self.round_pause);
        }
        if self.strikes(1) {
            let noise = Vec::from_iter((0..self.random.usize(1..12)).map(|_| self.random.u8(..)));
            self.transmit(self.now, noise);
        }
    }

    fn serve(&mut self, address: Address, request: &Pdu, is_misheard: bool) {
        let (now, fate) = (self.now, self.has_faults.then(|| self.random.u8(..60)));
        if let Ok(Request::Write {
            table,
            span,
            values,
        }) = Request::parse(request)
        {
            let reached = (1..)
                .zip(&mut self.devices)
                .filter(|(number, _)| Address::new(*number).meets(address));
            for (_, device) in reached {
                device.written.extend(
                    span.addresses()
                        .map(|it| (table, it))
                        .zip(values.iter().copied()),
                );
            }
        }
        let Some(device) = self
            .devices
            .get_mut(usize::from(address.number()).wrapping_sub(1))
        else {
            return;
        };
        let begins = match device.manner {
            Manner::Deaf if device.busy_until > now => return,
            Manner::Queueing => device.busy_until.max(now),
            _ => now,
        };
        let is_rested = device.since_fault >= RECOVERY && device.busy_until <= now && !is_misheard;
        let fate = fate.filter(|it| is_rested || *it > 2);
        device.since_fault = if matches!(fate, Some(0..=2)) {
            0
        } else {
            device.since_fault + 1
        };
        let lateness = match fate {
            Some(0 | 1) => ms(self.random.u64(200..1300)),
            _ => Duration::ZERO,
        };
        let due = begins + device.latency.mul_f64(1.0 + self.random.f64() / 4.0) + lateness;
        device.busy_until = device.busy_until.max(due);
        let reply = match Request::parse(request) {
            _ if fate == Some(3) => {
                request.refusal(Exception(self.random.choice([2, 4, 6]).unwrap()))
            }
            Ok(Request::Read { table, span }) => {
                let value = |at| {
                    let written = device.written.get(&(table, at)).copied();
                    written.unwrap_or_else(|| value_of(address, table, at, now))
                };
                table.read_reply(&Vec::from_iter(span.addresses().map(value)))
            }
            _ => request.confirmation(),
        };
        let mut frame = self.encode(address, &reply);
        let request = request.clone();
        self.served.push(Served {
            asked_at: now,
            address,
            request,
            reply,
        });
        match fate {
            // Its copy follows at once.
            Some(2) => frame = frame.repeat(2),
            Some(4) => return,
            Some(5 | 6) => self.spoil(&mut frame),
            _ => {}
        }
        self.replies
            .insert((due, self.served.len()), (address, frame));
    }

    fn send_reply(&mut self) -> Address {
        let ((at, _), (address, frame)) = self.replies.pop_first().unwrap();
        self.transmit(at, frame);
        address
    }

    fn transmit(&mut self, at: Moment, mut bytes: Vec<u8>) {
        let speed = self.settings.speed;
        self.now = at.max(self.now + speed.t35());
        bytes.extend(self.glitch);
        for piece in bytes.chunks(self.fifo) {
            self.now = self.now + speed.wire_time(piece.len());
            let arrives = self.now + ms(self.random.u64(..=self.longest_delay));
            match self.deliveries.last_mut() {
                // The adapter still holds the earlier bytes.
                Some((at, held)) if *at >= self.now && held.len() < 512 => held.extend(piece),
                last => {
                    let arrives = last.map_or(arrives, |(at, _)| arrives.max(*at));
                    self.deliveries.push((arrives, piece.into()));
                }
            }
        }
    }

    /// So that the checksum shows it, which is all that a tap has to go by.
    fn spoil(&mut self, frame: &mut Vec<u8>) {
        let whole = frame.clone();
        let is_intact = |bytes: &[u8]| bytes.len() > 3 && rtu::decode(bytes, false).is_some();
        loop {
            frame.clone_from(&whole);
            let at = self.random.usize(..frame.len());
            match self.random.u8(..4) {
                0 => frame.truncate(at.max(3)),
                1 => drop(frame.remove(at)),
                _ => frame[at] ^= 1 << self.random.u8(..4),
            }
            if !is_intact(frame) && !is_intact(&[&frame[..], &[0]].concat()) {
                return;
            }
        }
    }

    fn strikes(&mut self, percent: u8) -> bool {
        self.has_faults && self.random.u8(..100) < percent
    }

    fn encode(&self, address: Address, pdu: &Pdu) -> Vec<u8> {
        self.settings
            .framing
            .encode(address, pdu, Dialect::default())
            .into()
    }
}

/// A third of the values are steady. The others change five times a second.
fn value_of(address: Address, table: Table, at: u16, now: Moment) -> u16 {
    let epoch = if at.is_multiple_of(3) {
        0
    } else {
        now.0.as_millis() as u64 / 200
    };
    let seed =
        epoch << 32 | u64::from(address.number()) << 24 | (table as u64) << 16 | u64::from(at);
    Rng::with_seed(seed).u16(..) >> if table.holds_bits() { 15 } else { 0 }
}
