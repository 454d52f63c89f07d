//! Faulty devices on a shared wire. Only faults that a master can detect are made:
//! docs/reliability.md lists the others.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

use super::super::rig::ms;
use super::site::{COUNTER, DEVICES};
use crate::settings::{EchoMode, Settings, Transport};
use crate::time::Moment;
use crate::wire::{
    Address, Dialect, Exception, LrcOver, Mode, Pdu, Request, Speed, Table, ascii, rtu,
};

/// The last device stays silent for reads that start here.
const LACKING: u16 = 8;

/// A telegram that a device acted on.
pub struct Served {
    pub at: Moment,
    pub address: Address,
    pub request: Pdu,
    pub reply: Pdu,
}

/// What a device does with a request while it is still working on another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    Deaf,
    Queueing,
    /// It answers the new one first. Only one of its replies is late at a time.
    Overtaking,
}

pub fn manner(address: Address) -> Manner {
    [Manner::Overtaking, Manner::Deaf, Manner::Queueing][usize::from(address.number() % 3)]
}

struct Piece {
    began: Moment,
    bytes: Vec<u8>,
}

pub struct Wire {
    random: Rng,
    settings: Settings,
    is_faulty: bool,
    echoes: bool,
    /// Nothing has been sent yet.
    is_new: bool,
    fifo: usize,
    /// By arrival.
    pieces: BTreeMap<(Moment, u64), Piece>,
    scheduled: u64,
    dead_until: BTreeMap<Address, Moment>,
    busy_until: BTreeMap<Address, Moment>,
    /// All of its replies are late until then.
    slow_until: BTreeMap<Address, Moment>,
    /// Every frame that was made on purpose.
    made: BTreeSet<Bytes>,
    /// When the gateway's last frame ended.
    own_end: Moment,
    /// A second master's request that is on the wire, and when it ends.
    foreign: Option<(Moment, Address, Pdu)>,
    foreign_reply_end: Moment,
}

impl Wire {
    pub fn new(mut random: Rng, settings: Settings, is_faulty: bool) -> Self {
        let (echoes, fifo) = (
            is_faulty && random.u8(..3) == 0 && settings.transport == Transport::SerialPort
                || settings.echo == EchoMode::Present,
            random.choice([1, 8, 8, 16, 16, 128, 128, 1000]).unwrap(),
        );
        Self {
            random,
            settings,
            is_faulty,
            echoes,
            is_new: true,
            fifo,
            pieces: BTreeMap::new(),
            scheduled: 0,
            dead_until: BTreeMap::new(),
            busy_until: BTreeMap::new(),
            slow_until: BTreeMap::new(),
            made: BTreeSet::new(),
            own_end: Moment::default(),
            foreign: None,
            foreign_reply_end: Moment::default(),
        }
    }

    pub fn reconfigure(&mut self, settings: &Settings) {
        self.settings = settings.clone();
    }

    pub fn timeout_of(&self, address: Address) -> Duration {
        self.settings.device(address).timeout
    }

    /// Whether a second master's request or its reply is still on its way.
    pub fn has_second_master(&self) -> bool {
        self.foreign.is_some()
            || self
                .next_arrival()
                .is_some_and(|at| at <= self.foreign_reply_end)
    }

    pub fn set_speed(&mut self, speed: Speed) {
        self.settings.speed = speed;
    }

    pub fn next_arrival(&self) -> Option<Moment> {
        self.pieces.keys().next().map(|(at, _)| *at)
    }

    pub fn take_arrival(&mut self) -> (Vec<u8>, Option<Served>) {
        let mut served = None;
        let ((at, _), piece) = self.pieces.pop_first().unwrap();
        if let Some((end, address, request)) = self.foreign.take_if(|(end, ..)| *end <= at) {
            let reply = self.answer(address, &request);
            let (frame, delay) = (self.frame(address, &reply), ms(self.random.u64(5..60)));
            let free_at = self.busy_until.get(&address).copied().unwrap_or_default();
            if free_at <= end {
                let done = self.send(end + delay, &frame);
                self.busy_until.insert(address, done);
                self.foreign_reply_end = done;
            }
            served = Some(Served {
                at: end,
                address,
                request,
                reply,
            });
        }
        (piece.bytes, served)
    }

    /// It listens before it talks, which does not stop it from asking during the gateway's wait.
    pub fn let_a_second_master_ask(&mut self, now: Moment, address: Address, request: Pdu) {
        if self.pieces.is_empty() && self.own_end < now {
            let frame = self.frame(address, &request);
            let began = now + self.settings.speed.t35();
            let end = if self.random.bool() {
                self.send(began, &frame)
            } else {
                self.hand_over_in_two(began, &frame)
            };
            self.foreign = Some((end, address, request));
        }
    }

    fn frame(&mut self, address: Address, pdu: &Pdu) -> Bytes {
        let frame = self
            .settings
            .framing
            .encode(address, pdu, Dialect::default());
        self.made.insert(frame.clone());
        frame
    }

    pub fn open(&self, frame: &[u8]) -> (Address, Pdu) {
        let body = match self.settings.framing.mode {
            Mode::Rtu => rtu::decode(frame, false).map(Vec::from),
            Mode::Ascii => ascii::decode(frame, LrcOver::Bytes),
        };
        self.settings
            .framing
            .open(&body.expect("a well-formed frame"))
            .unwrap()
    }

    /// Whether damage has made a frame with a good checksum, as it does once in 65,536 times.
    pub fn is_accident(&self, raw: &[u8]) -> bool {
        match self.settings.framing.mode {
            Mode::Rtu => {
                let passes = rtu::decode(raw, false).or(rtu::decode(raw, true)).is_some();
                passes
                    && !self
                        .made
                        .iter()
                        .any(|frame| raw.starts_with(frame) || frame.starts_with(raw))
            }
            // Two lost datagrams can take a zero byte away.
            Mode::Ascii => {
                ascii::decode(raw, LrcOver::Bytes).is_some()
                    && !self
                        .made
                        .iter()
                        .any(|frame| frame.eq_ignore_ascii_case(raw))
            }
        }
    }

    /// The gateway sends `frame`.
    pub fn carry(
        &mut self,
        now: Moment,
        frame: &[u8],
        address: Address,
        request: &Pdu,
    ) -> Vec<Served> {
        let end = now + self.settings.speed.wire_time(frame.len());
        let collides = self
            .pieces
            .iter()
            .any(|((at, _), piece)| piece.began < end && *at > now);
        // No device understands a request that collides.
        (self.own_end, self.foreign) = (end, None);
        if self.echoes {
            self.made.insert(Bytes::copy_from_slice(frame));
            // The first is often lost, so that the gateway starts with a wrong belief.
            let is_first = std::mem::replace(&mut self.is_new, false);
            let echo = match self.random.u8(..200) {
                _ if !self.is_faulty => frame.into(),
                0..2 => self.flipped(frame),
                luck if luck == 2 || is_first && luck < 100 => Vec::new(),
                _ => frame.into(),
            };
            self.send(now, &echo);
        }
        if self.is_faulty && self.random.u16(..500) == 0 {
            self.dead_until
                .insert(address, now + ms(self.random.u64(..8000)));
        }
        if self.is_faulty && self.random.u16(..500) == 0 {
            self.slow_until
                .insert(address, now + ms(self.random.u64(..4000)));
        }
        let free_at = self.busy_until.get(&address).copied().unwrap_or_default();
        let is_deaf = free_at > now && manner(address) == Manner::Deaf
            || self.dead_until.get(&address) > Some(&now);
        if collides && self.random.bool() || is_deaf {
            return Vec::new();
        }
        if address.is_broadcast() {
            let served = |number| Served {
                at: now,
                address: Address::new(number),
                request: request.clone(),
                reply: request.confirmation(),
            };
            return (1..=DEVICES)
                .filter(|_| !request.is_read())
                .map(served)
                .collect();
        }
        if self.is_faulty
            && address.number() == DEVICES
            && request.is_read()
            && request.word(1) == Some(LACKING)
        {
            return Vec::new();
        }
        let reply = self.answer(address, request);
        let served = |reply| Served {
            at: now,
            address,
            request: request.clone(),
            reply,
        };
        let begins = if manner(address) == Manner::Queueing {
            end.max(free_at)
        } else {
            end
        };
        // Device 4 takes its time over long reads and writes.
        let effort = if address.number() == 4 && (reply.len() > 20 || !request.is_read()) {
            60
        } else {
            0
        };
        let at = begins
            + self.settings.speed.t35()
            + ms(u64::from(address.number()) + effort + self.random.u64(..2));
        let may_be_late = self.is_faulty && (free_at <= now || manner(address) == Manner::Queueing);
        let is_late = may_be_late
            && (self.random.u8(..30) == 0 || self.slow_until.get(&address) > Some(&now));
        let done = match if self.is_faulty {
            self.random.u8(..100)
        } else {
            u8::MAX
        } {
            _ if is_late => {
                let at = begins
                    + self
                        .settings
                        .device(address)
                        .timeout
                        .mul_f64(1.0 + 0.9 * self.random.f64());
                let frame = self.frame(address, &reply);
                match self.random.u8(..10) {
                    0 => at,
                    1 | 2 => {
                        let damaged = self.flipped(&frame);
                        self.send(at, &damaged)
                    }
                    _ => self.send(at, &frame),
                }
            }
            0 if free_at <= now => {
                let acknowledged = request.refusal(Exception::ACKNOWLEDGE);
                let [first, second] = [&acknowledged, &reply].map(|pdu| self.frame(address, pdu));
                let first = if self.random.u8(..4) == 0 {
                    self.flipped(&first)
                } else {
                    first.into()
                };
                let resume = self.send(at, &first)
                    + self
                        .settings
                        .device(address)
                        .timeout
                        .mul_f64(0.05 + self.random.f64());
                let done = self.send(resume, &second);
                self.busy_until.insert(address, done);
                return vec![served(acknowledged), served(reply)];
            }
            // Somebody else's reply, with ours after it or not. Its size varies, or it would be the device's habit.
            luck @ (1 | 2) if free_at <= now && Table::read_by(request.function()).is_some() => {
                let odd = self.odd_reply(request);
                let odd = self.frame(address, &odd);
                let end = self.send(at, &odd);
                if luck == 1 {
                    end
                } else {
                    self.reply(end + ms(3), address, &reply)
                }
            }
            _ => self.reply(at, address, &reply),
        };
        self.busy_until.insert(address, done.max(free_at));
        vec![served(reply)]
    }

    /// Values are random, so that one in the wrong hands shows. Device 1 has steady ones, as most real devices do.
    pub fn answer(&mut self, address: Address, request: &Pdu) -> Pdu {
        if self.is_faulty && self.random.u8(..30) == 0 {
            return request.refusal(Exception(self.random.u8(0x10..0x70)));
        }
        let Ok(Request::Read { table, span }) = Request::parse(request) else {
            let is_loose = !self.settings.device(address).rules.check_confirmations;
            return if is_loose {
                Pdu::new(&[request.function(), 0, 0, 0, 0]).unwrap()
            } else {
                request.confirmation()
            };
        };
        let steady = address.number() == 1 && !span.addresses().contains(&COUNTER);
        let is_alone = self
            .settings
            .device(address)
            .rules
            .is_read_alone(table, span);
        let values: Vec<u16> = span
            .addresses()
            .map(|at| {
                if is_alone {
                    !at
                } else if steady {
                    at / 16
                } else {
                    self.random.u16(..)
                }
            })
            .collect();
        let mut reply = table.read_reply(&values).to_vec();
        if !table.holds_bits()
            && span.len() >= 10
            && !span.addresses().contains(&COUNTER)
            // A lost datagram takes the heading away without a trace, and no master can then tell.
            && !self.settings.is_udp
            && self.random.u8(..3) == 0
        {
            let decoy = if self.random.bool() {
                request.refusal(Exception(0x7F))
            } else {
                table.read_reply(&[0xDEAD, 0xBEEF])
            };
            let decoy = crate::wire::Framing {
                mode: Mode::Rtu,
                ..self.settings.framing
            }
            .encode(address, &decoy, Dialect::default());
            self.made.insert(decoy.clone());
            let at = self.random.usize(2..reply.len() - decoy.len());
            reply[at..at + decoy.len()].copy_from_slice(&decoy);
        }
        Pdu::new(&reply).unwrap()
    }

    /// It has an odd number of bytes, more than any read of coils.
    pub fn odd_reply(&mut self, request: &Pdu) -> Pdu {
        let count = 2 * self.random.u8(8..40) + 1;
        let data = std::iter::repeat_n(0x5A, count.into());
        Pdu::new(&Vec::from_iter(
            [request.function(), count].into_iter().chain(data),
        ))
        .unwrap()
    }

    /// Returns when the device has finished.
    fn reply(&mut self, at: Moment, address: Address, reply: &Pdu) -> Moment {
        let frame = self.frame(address, reply);
        let cut = self.random.usize(1..frame.len());
        match if self.is_faulty {
            self.random.u8(..100)
        } else {
            u8::MAX
        } {
            0..3 => at,
            3..6 => {
                let damaged = self.flipped(&frame);
                self.send(at, &damaged)
            }
            6..7 => self.send(at, &frame[..cut]),
            7..10 => {
                let (before, after) = (self.noise(5), self.noise(5));
                self.send(at, &[&before, &frame[..], &after].concat())
            }
            10..12 => self.send(at, &[&frame[..], &[0]].concat()),
            12..16 => {
                let resume = self.send(at, &frame[..cut]) + ms(self.random.u64(..45));
                self.send(resume, &frame[cut..])
            }
            16..18 => {
                let end = self.send(at, &frame);
                self.send(end + self.settings.speed.t35(), &frame)
            }
            18..20 => {
                let stranger = if self.random.bool() {
                    Address::new(99)
                } else {
                    address
                };
                let foreign = self.frame(stranger, &Table::DiscreteInputs.read_reply(&[1; 20]));
                let end = self.send(at, &foreign);
                self.send(end + ms(3), &frame)
            }
            20..21 => {
                let (end, babble) = (self.send(at, &frame), self.noise(400));
                let pause = Duration::from_micros(self.random.u64(..50_000));
                self.send(end + pause, &babble);
                end
            }
            _ => self.send(at, &frame),
        }
    }

    fn noise(&mut self, most: usize) -> Vec<u8> {
        (0..self.random.usize(..=most))
            .map(|_| self.random.u8(..))
            .collect()
    }

    fn flipped(&mut self, frame: &[u8]) -> Vec<u8> {
        let mut frame = frame.to_vec();
        let at = self.random.usize(..frame.len());
        frame[at] ^= 1 << self.random.u8(..7);
        frame
    }

    /// The adapter gives the start of the frame as it ends, and the rest a little later.
    fn hand_over_in_two(&mut self, began: Moment, frame: &[u8]) -> Moment {
        let end = began + self.settings.speed.wire_time(frame.len());
        let (first, rest) = frame.split_at(
            self.random
                .usize(self.settings.framing.address_bytes + 1..frame.len()),
        );
        for (at, bytes) in [(end, first), (end + ms(4), rest)] {
            self.scheduled += 1;
            self.pieces.insert(
                (at, self.scheduled),
                Piece {
                    began,
                    bytes: bytes.into(),
                },
            );
        }
        end
    }

    /// Where two senders overlap, the characters fail their parity check and arrive as 00.
    fn send(&mut self, mut at: Moment, bytes: &[u8]) -> Moment {
        for chunk in bytes.chunks(self.fifo) {
            let mut piece = Piece {
                began: at,
                bytes: chunk.into(),
            };
            at = at + self.settings.speed.wire_time(chunk.len());
            let later = self.pieces.range_mut((piece.began, u64::MAX)..);
            for (_, other) in later.take(2 * 16).filter(|(_, other)| other.began < at) {
                other.bytes.fill(0);
                piece.bytes.fill(0);
            }
            self.scheduled += 1;
            self.pieces.insert((at, self.scheduled), piece);
        }
        at
    }
}
