//! Random sites with `listen_only` from a seed, with an oracle that knows what the devices really said.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::super::rig::ms;
use super::tapped_wire::{ADDRESSES, SHORTEST_TIMEOUT, Served, TappedWire};
use super::{GOOD_ANSWERS, RELOADS, REQUESTS_PER_SEED, describe_break, seeds_and_requests};
use crate::event::*;
use crate::line::Bus;
use crate::settings::*;
use crate::time::Moment;
use crate::wire::{Address, Mode, Pdu, Request, Span, Speed, Table, rtu};

const PAIRED: &str = "paired replies";
/// The manual lists these. A seed ends there, since the device may stay behind.
const UNDETECTABLE: &str = "faults that no listener can detect";
const REPLUGS: &str = "replugs";
/// From a request's end until the tap has had all of it, at most.
const DELIVERY: Duration = Duration::from_millis(60);

fn random_site(random: &mut Rng, guard: Option<Duration>) -> Settings {
    let mode = random.choice([Mode::Rtu, Mode::Rtu, Mode::Ascii]).unwrap();
    let speed = Speed {
        baud: random.choice([9600, 19200, 115_200]).unwrap(),
        format: mode.default_format(),
    };
    let mut settings = match random.u8(..4) {
        0 => Settings::for_far_end(Transport::SerialServer, speed, mode),
        _ => Settings::new(speed, mode),
    };
    (settings.listen_only, settings.framing.address_bytes) =
        (true, 1 + usize::from(random.u8(..6) == 0));
    let device = Arc::make_mut(&mut settings.other_devices);
    // What would make any other line send by itself.
    let reads = [(Table::Holding, Span::one(0))].into();
    (device.prefetch, device.retries, device.poll) = (
        true,
        2,
        Some(Polling {
            period: ms(100),
            reads,
        }),
    );
    (device.cache, device.resync) = (Some(ms(random.u64(500..6000))), random.bool());
    if let Some(guard) = guard {
        (device.timeout, device.late_reply_guard) = (guard, Some(Duration::ZERO));
    }
    settings.devices = vec![(
        Span::between(1, ADDRESSES),
        Arc::clone(&settings.other_devices),
    )];
    settings
}

struct World {
    random: Rng,
    settings: Settings,
    bus: Bus<()>,
    wire: TappedWire,
    now: Moment,
    /// What clients may get: each value that was paired, and not overwritten since, with when it was asked for.
    known: BTreeMap<(Address, Table, u16), Vec<(Moment, u16)>>,
    /// When each device last gave a reply after it had been asked a whole further round.
    round_behind: BTreeMap<Address, Moment>,
    traffic: Vec<Traffic>,
    seen: BTreeMap<&'static str, u64>,
}

impl World {
    fn new(seed: u64, guard: Option<Duration>) -> Self {
        let (mut random, now) = (Rng::with_seed(seed), Moment(Duration::from_secs(100)));
        let settings = random_site(&mut random, guard);
        let mut wire = TappedWire::new(random.fork(), &settings, now);
        for request in 0..REQUESTS_PER_SEED {
            // A line that is one behind when listening begins cannot be told from a sound one.
            wire.has_faults = !seed.is_multiple_of(10) && request > 20;
            wire.play_request();
        }
        let mut bus = Bus::new(settings.clone());
        bus.handle_port_opened(now, true);
        let (known, round_behind, traffic, seen) = Default::default();
        Self {
            random,
            settings,
            bus,
            wire,
            now,
            known,
            round_behind,
            traffic,
            seen,
        }
    }

    fn run(&mut self) -> Result<(), String> {
        let mut deliveries = std::mem::take(&mut self.wire.deliveries);
        if self.wire.has_faults {
            let (_, first) = &mut deliveries[0];
            first.drain(..self.random.usize(..first.len()));
        }
        for (at, bytes) in deliveries {
            self.wait_until(at)?;
            self.bus.handle_bytes(at, &bytes);
            self.collect()?;
            match self.random.u16(..4000) {
                0 if self.wire.has_faults => self.replug(),
                1..4 => self.reload(),
                4..400 => self.ask()?,
                _ => {}
            }
        }
        self.wait_until(self.now + Duration::from_secs(5))?;
        match self.wire.has_faults || self.traffic.iter().any(|it| self.is_accident(it)) {
            true => Ok(()),
            false => self.check_sound_line(),
        }
    }

    /// A glitch and the start of the frame behind it pass the CRC once in 65,536 times.
    fn is_accident(&self, traffic: &Traffic) -> bool {
        let Some((address, pdu)) = traffic.address.zip(traffic.pdu.as_ref()) else {
            return false;
        };
        let is_like =
            |(to, request): &(Address, Pdu)| *to == address && request.function() == pdu.function();
        !self.wire.is_clean()
            && rtu::is_glitch(traffic.raw[0])
            && !self.wire.round.iter().any(is_like)
    }

    fn check_sound_line(&self) -> Result<(), String> {
        let errors = LineError::ALL
            .iter()
            .filter(|it| **it != LineError::Noise || self.wire.is_clean());
        let error = errors
            .map(|it| it.label())
            .find(|it| self.seen.contains_key(it));
        let paired = self.seen.get(PAIRED).copied().unwrap_or(0);
        match (
            error,
            (self.wire.served.len() as u64).saturating_sub(paired),
        ) {
            (_, 1..=4) if self.wire.has_mistakable_replies() => Ok(()),
            (Some(error), _) => Err(format!("a sound line showed {error}")),
            (None, 0) => Ok(()),
            (None, missed) => Err(format!("{missed} replies of a sound line were missed")),
        }
    }

    fn wait_until(&mut self, end: Moment) -> Result<(), String> {
        while let Some(wake) = self.bus.poll_wake(self.now).filter(|it| it.at < end) {
            self.now = self.now.max(wake.at);
            self.bus.handle_time(self.now);
            self.collect()?;
        }
        self.now = end;
        Ok(())
    }

    fn replug(&mut self) {
        self.bus.handle_port_lost(self.now);
        self.bus.handle_port_opened(self.now, true);
        self.count(REPLUGS);
    }

    fn reload(&mut self) {
        let device = Arc::make_mut(&mut self.settings.devices[0].1);
        device.cache = Some(ms(self.random.u64(500..6000)));
        self.bus.reconfigure(self.now, self.settings.clone());
        self.count(RELOADS);
    }

    fn with_last_served(&self, mut broken: String) -> String {
        let served = self.wire.served.iter().filter(|it| it.asked_at <= self.now);
        for it in served.filter(|it| self.now.since(it.asked_at) < Duration::from_secs(4)) {
            let (at, address) = (it.asked_at.0, it.address);
            broken += &format!("\nserved {at:?} {address} {:?}: {:?}", it.request, it.reply);
        }
        broken
    }

    fn count(&mut self, what: &'static str) {
        *self.seen.entry(what).or_default() += 1;
    }

    fn collect(&mut self) -> Result<(), String> {
        if self.bus.poll_transmit(self.now).is_some() {
            return Err("a line that only listens has sent".into());
        }
        while let Some(event) = self.bus.poll_event() {
            match event {
                Event::Answered {
                    address,
                    request,
                    reply,
                    at,
                } => self.check_pair(address, &request, &reply, at)?,
                Event::Traffic(traffic) => self.note_traffic(traffic),
                Event::Finished { outcome, .. } => self.count(outcome.label()),
                _ => {}
            }
        }
        Ok(())
    }

    fn note_traffic(&mut self, traffic: Traffic) {
        match (
            traffic.kind,
            traffic.address,
            traffic.pdu.as_ref().map(Request::parse),
        ) {
            (TrafficKind::Error(error), ..) => self.count(error.label()),
            (
                TrafficKind::Request,
                Some(to),
                Some(Ok(Request::Write {
                    table,
                    span,
                    values,
                })),
            ) => {
                for (&(address, its, at), known) in &mut self.known {
                    if address.meets(to) && its == table && span.contains(Span::one(at)) {
                        known.retain(|(_, value)| *value == values[usize::from(at - span.first())]);
                    }
                }
            }
            _ => {}
        }
        self.traffic.push(traffic);
    }

    fn check_pair(
        &mut self,
        address: Address,
        request: &Pdu,
        reply: &Pdu,
        at: Moment,
    ) -> Result<(), String> {
        self.count(PAIRED);
        let Ok(Request::Read { table, span }) = Request::parse(request) else {
            return Ok(());
        };
        let Some(values) = table.values_in(reply, span.len()) else {
            return Ok(());
        };
        let served = &self.wire.served;
        let earlier = &served[..served.partition_point(|it| it.asked_at <= at + DELIVERY)];
        let is_it =
            |it: &&Served| (it.address, &it.request, &it.reply) == (address, request, reply);
        let mut recent = earlier
            .iter()
            .rev()
            .take_while(|it| at.since(it.asked_at) < Duration::from_secs(3));
        let Some(served) = recent.clone().find(is_it) else {
            let is_undetectable = |it: &Served| {
                let was_given_up = at.since(it.asked_at) > SHORTEST_TIMEOUT;
                (it.address, &it.reply) == (address, reply) && was_given_up && !self.has_heard(it)
            };
            return Err(match recent.any(is_undetectable) {
                true => UNDETECTABLE.into(),
                false => format!("{reply:?} was not for it: {request:?}"),
            });
        };
        let later = earlier
            .iter()
            .rev()
            .take_while(|it| it.asked_at > served.asked_at);
        let later = Vec::from_iter(later.filter(|it| it.address == address && it.asked_at < at));
        let is_round_behind = later.len() > 1 && later.iter().any(|it| it.request == *request);
        if is_round_behind {
            self.round_behind.insert(address, at);
        }
        for (place, value) in span.addresses().zip(values) {
            let known = self.known.entry((address, table, place)).or_default();
            known.retain(|(asked_at, _)| at.since(*asked_at) < Duration::from_secs(10));
            known.push((served.asked_at, value));
        }
        Ok(())
    }

    fn has_heard(&self, served: &Served) -> bool {
        let since = self.traffic.iter().rev();
        since
            .take_while(|it| it.at + DELIVERY >= served.asked_at)
            .any(|it| {
                it.at <= served.asked_at + DELIVERY && it.pdu.as_ref() == Some(&served.request)
            })
    }

    /// For what the master asks, or somewhat more or less.
    fn ask(&mut self) -> Result<(), String> {
        let (address, mut request) = self.random.choice(&self.wire.round).unwrap().clone();
        if let Ok(Request::Read { table, span }) = Request::parse(&request) {
            let [first, last] =
                [span.first(), span.last()].map(|it| it + u16::from(self.random.u8(..4) == 0));
            request = table.read(Span::between(first, last));
        }
        self.bus.handle_request(
            self.now,
            Submission::new(ClientId(1), address, request.clone(), ()),
        );
        let reply = self.bus.poll_answer().ok_or("a client has to wait")?.reply;
        let max_age = self.settings.device(address).cache.unwrap_or_default() + DELIVERY;
        let is_right = match (Request::parse(&request), reply.exception()) {
            (Ok(Request::Read { table, span }), None) => {
                self.count(GOOD_ANSWERS);
                let is_known = |(place, value): (u16, u16), max_age| {
                    let mut known = self
                        .known
                        .get(&(address, table, place))
                        .into_iter()
                        .flatten();
                    known.any(|(at, own)| *own == value && self.now.since(*at) <= max_age)
                };
                let values = table.values_in(&reply, span.len());
                let are_known = |max_age| {
                    values.as_ref().is_some_and(|it| {
                        span.addresses()
                            .zip(it.iter().copied())
                            .all(|it| is_known(it, max_age))
                    })
                };
                let was_behind = self
                    .round_behind
                    .get(&address)
                    .is_some_and(|at| self.now.since(*at) <= max_age);
                let are_fresh = are_known(max_age);
                if !are_fresh && was_behind && are_known(Duration::MAX) {
                    return Err(UNDETECTABLE.into());
                }
                are_fresh
            }
            (_, exception) => {
                exception.map(|it| it.0) == Some(if request.is_read() { 0x0B } else { 1 })
            }
        };
        is_right.then_some(()).ok_or(format!(
            "a client got {reply:?} for {request:?}, within {max_age:?}"
        ))
    }
}

fn simulate(
    seeds: std::ops::Range<u64>,
    guard: Option<Duration>,
) -> Result<BTreeMap<&'static str, u64>, String> {
    let mut seen = BTreeMap::new();
    for seed in seeds {
        let mut world = World::new(seed, guard);
        match world.run() {
            Ok(()) => {}
            Err(it) if it == UNDETECTABLE => world.count(UNDETECTABLE),
            Err(it) => {
                let broken = world.with_last_served(it);
                return Err(describe_break(seed, world.now, &broken, &world.traffic));
            }
        }
        for (kind, count) in world.seen {
            *seen.entry(kind).or_default() += count;
        }
    }
    Ok(seen)
}

#[test]
fn a_tapped_line_gives_no_wrong_value() {
    let (seeds, requests) = seeds_and_requests();
    let seen = simulate(seeds, None).unwrap_or_else(|it| panic!("{it}"));
    println!("{seen:#?}");
    assert!(
        seen.get(UNDETECTABLE)
            .is_none_or(|count| *count <= requests / 500_000),
        "{UNDETECTABLE}: too many"
    );
    if requests >= 100_000 {
        use LineError::*;
        let errors =
            [Checksum, Noise, LateReply, DuplicateReply, AmbiguousReply].map(LineError::label);
        let outcomes =
            [Outcome::NotOverheard, Outcome::Refused, Outcome::Timeout].map(Outcome::label);
        for kind in errors
            .into_iter()
            .chain(outcomes)
            .chain([RELOADS, REPLUGS, GOOD_ANSWERS])
        {
            assert!(seen.contains_key(kind), "{kind} never happened");
        }
        assert!(
            seen[PAIRED] > requests / 3,
            "a tap that pairs nothing keeps every rule"
        );
    }
}

#[test]
fn a_tap_that_expects_no_late_reply_gives_a_wrong_value() {
    let broken = simulate(1..10, Some(ms(300))).unwrap_err();
    assert!(broken.contains("was not for it"), "{broken}");
}
