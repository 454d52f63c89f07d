//! Random sites, clients and faults from a seed, with an oracle that knows what really happened.
//!
//! `MULTIDROP_SIMULATED_REQUESTS` sets the length, and `MULTIDROP_SIMULATION_SEED` the first seed.
//! A failure shows the last `MULTIDROP_SIMULATION_FRAMES` frames.

mod far_end;
mod listening;
mod network;
mod oracle;
mod reload;
mod site;
mod tapped_wire;
mod wire;

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use self::far_end::FarEnd;
use self::oracle::{Asked, EARLY_FAILURES, GOOD_ANSWERS, Oracle, STATED_DEADLINES};
use self::reload::{Kind, Reload, random_reload};
use self::site::{DEVICES, URGENT, choose_network, random_site};
pub use self::wire::Manner;
use super::rig::ms;
use super::setting;

use crate::event::*;
use crate::line::Bus;
use crate::settings::*;
use crate::time::Moment;
use crate::wire::{Address, Pdu, Span, Table, hex};

const HANG_UPS: &str = "hang-ups";
const STALLS: &str = "reopenings after silence";
const WITHDRAWN: &str = "withdrawn reads";
const RELOADS: &str = "reloads";
const LONGEST_STALL: Duration = Duration::from_secs(40);
const REQUESTS_PER_SEED: u64 = 1000;
/// No master can detect these, so they end a seed without failing it. They must be rare.
const ACCIDENTS: &str = "wrong answers after damage that passed the CRC";

struct Client {
    id: ClientId,
    priority: Priority,
    window: usize,
    in_hand: usize,
    next_at: Moment,
    /// With its time counted from zero.
    deadline: Option<Deadline>,
    /// It repeats these reads, one every so often.
    scan: Option<(Duration, Vec<(Address, Pdu)>)>,
}

struct World {
    random: Rng,
    settings: Settings,
    bus: Bus<u64>,
    far_end: FarEnd,
    oracle: Oracle,
    clients: Vec<Client>,
    now: Moment,
    submitted: u64,
    next_client_id: u64,
    replug_at: Option<Moment>,
    /// The port swallows all telegrams until it is opened again. These are their times.
    stall: Option<Vec<Moment>>,
    /// It waits for the bus to come to rest.
    reload: Option<Reload>,
    /// A device has answered through this link. Only then is silence a sign of a stall.
    has_worked: bool,
    traffic: Vec<Traffic>,
    /// No faults, splitting, sharing or broadcasts: then the order of turns is known exactly.
    is_calm: bool,
}

impl World {
    fn new(seed: u64, guard: Option<Duration>) -> Self {
        let (mut random, is_calm) = (Rng::with_seed(seed), seed.is_multiple_of(10));
        let mut settings = random_site(&mut random, is_calm, guard);
        choose_network(seed, &mut settings);
        let (mut bus, now) = (Bus::new(settings.clone()), Moment(Duration::from_secs(100)));
        bus.handle_port_opened(now, settings.transport == Transport::SerialPort);
        let clients = (0..random.u64(1..7)).map(|index| Client {
            id: ClientId(index),
            priority: if random.u8(..4) == 0 {
                Priority::High
            } else {
                Priority::Normal
            },
            window: random.choice([1, 1, 2, 16]).unwrap(),
            in_hand: 0,
            next_at: now,
            deadline: match random.u8(..6) {
                _ if is_calm => None,
                0 => Some(Deadline::Stated(Moment(ms(random.u64(50..3000))))),
                1..4 => Some(Deadline::Assumed(Moment(ms(950)))),
                _ => None,
            },
            scan: (!is_calm && random.u8(..3) == 0).then(|| (ms(random.u64(..400)), Vec::new())),
        });
        Self {
            clients: clients.collect(),
            far_end: FarEnd::new(random.fork(), &settings, !is_calm),
            oracle: Oracle::new(settings.clone(), now, is_calm),
            submitted: 0,
            next_client_id: 100,
            replug_at: None,
            stall: None,
            reload: None,
            has_worked: false,
            traffic: Vec::new(),
            random,
            settings,
            bus,
            now,
            is_calm,
        }
    }

    fn run(&mut self) -> Result<(), String> {
        for _ in 0..REQUESTS_PER_SEED * 10_000 {
            let may_ask = |client: &&Client| {
                client.in_hand < client.window && self.submitted < REQUESTS_PER_SEED
            };
            let asking = self
                .clients
                .iter()
                .filter(may_ask)
                .map(|client| client.next_at)
                .min();
            let (arrival, wake) = (
                self.far_end.next_event(),
                self.bus.poll_wake(self.now).map(|wake| wake.at),
            );
            // Polls alone would go on for ever.
            let is_over =
                self.submitted == REQUESTS_PER_SEED && self.oracle.check_all_ended().is_ok();
            if is_over && self.settings.polls() && self.bus.is_idle() {
                return Ok(());
            }
            let reload = self.reload_at();
            let Some(at) = [arrival, self.replug_at, asking, wake, reload]
                .into_iter()
                .flatten()
                .min()
            else {
                return self.oracle.check_all_ended();
            };
            self.now = self.now.max(at);
            if arrival == Some(at) {
                self.hear_far_end();
            } else if self.replug_at.take_if(|replug| *replug == at).is_some() {
                self.oracle.note_line_busy(self.now);
                self.bus
                    .handle_port_opened(self.now, self.settings.transport == Transport::SerialPort);
                self.far_end.connect(self.now);
                self.stall = None;
            } else if reload == Some(at) {
                self.finish_reload();
            } else if asking == Some(at) {
                self.let_a_client_act();
            } else {
                self.serve_timer()?;
            }
            if self.bus.wants_reopen() {
                self.bus.handle_port_reopening(self.now);
                self.far_end.disconnect();
                self.replug_at = Some(self.now + ms(self.random.u64(1..50)));
                *self.oracle.seen.entry(STALLS).or_default() += 1;
            }
            self.collect()?;
        }
        Err("the bus never comes to rest".into())
    }

    fn begin_reload(&mut self) {
        let reload = random_reload(&mut self.random, &self.settings);
        *self.oracle.seen.entry(RELOADS).or_default() += 1;
        self.oracle.note_reload(&reload.settings);
        if reload.kind == Kind::Devices {
            return self.apply(reload.settings);
        }
        self.bus.pause_for(self.now, reload.settings.clone());
        self.reload = Some(reload);
    }

    fn reload_at(&self) -> Option<Moment> {
        // Its request would be lost with the port, or forgotten with the link.
        let may_close = self.bus.is_at_rest() && !self.far_end.wire.has_second_master();
        match self.reload.as_ref().filter(|_| may_close)?.kind {
            Kind::Port => Some(self.bus.replies_owed_until()),
            _ => Some(self.now),
        }
    }

    fn finish_reload(&mut self) {
        let Some(Reload { settings, kind }) = self.reload.take() else {
            return;
        };
        if kind == Kind::Port {
            self.bus.replace_link(&settings);
            self.has_worked = false;
        }
        self.apply(settings);
        self.bus.handle_port_reopening(self.now);
        self.far_end.disconnect();
        self.replug_at = Some(self.now + ms(self.random.u64(1..50)));
    }

    fn apply(&mut self, settings: Settings) {
        self.bus.reconfigure(self.now, settings.clone());
        self.far_end.wire.reconfigure(&settings);
        self.oracle.note_speed(settings.speed);
        self.settings = settings;
    }

    fn hear_far_end(&mut self) {
        let (segment, served) = self.far_end.take_event(self.now);
        served
            .into_iter()
            .for_each(|served| self.oracle.note_served(served));
        match segment {
            Some(Some(bytes)) => {
                self.oracle.note_line_busy(self.now);
                self.bus.handle_bytes(self.now, &bytes);
            }
            Some(None) => {
                self.far_end.disconnect();
                self.bus.handle_hang_up(self.now);
                self.replug_at = Some(self.now + ms(self.random.u64(1..50)));
                *self.oracle.seen.entry(HANG_UPS).or_default() += 1;
            }
            None => {}
        }
    }

    fn serve_timer(&mut self) -> Result<(), String> {
        self.bus.handle_time(self.now);
        self.collect()?;
        if let Some(frame) = self.bus.poll_transmit(self.now) {
            self.collect()?;
            let (address, request) = self.far_end.open(&frame);
            self.oracle.check_telegram(
                self.now,
                address,
                &request,
                self.bus.speed(),
                frame.len(),
            )?;
            self.far_end.wire.set_speed(self.bus.speed());
            if let Some(swallowed) = &mut self.stall {
                // Behind a socket, the silence after a new read may be the device's own.
                let is_telling =
                    self.settings.transport == Transport::SerialPort || !request.is_read();
                swallowed.extend(is_telling.then_some(self.now));
                let overdue = swallowed
                    .iter()
                    .filter(|at| at.since(swallowed[0]) > LONGEST_STALL);
                return match overdue.count() {
                    ..10 => Ok(()),
                    _ => Err("a stalled port is not reopened".into()),
                };
            }
            for served in self.far_end.carry(self.now, &frame) {
                self.oracle.note_served(served);
            }
        }
        Ok(())
    }

    fn let_a_client_act(&mut self) {
        if !self.is_calm && self.reload.is_none() && self.random.u16(..300) == 0 {
            self.begin_reload();
        }
        let (now, random) = (self.now, &mut self.random);
        let index = self
            .clients
            .iter()
            .position(|it| it.in_hand < it.window && it.next_at <= now)
            .unwrap();
        let client = &mut self.clients[index];
        client.next_at = now
            + client
                .scan
                .as_ref()
                .map_or(ms(random.choice([0, 0, 1, 20, 300]).unwrap()), |scan| {
                    scan.0
                });
        match random.u16(..1000) {
            _ if self.is_calm => {}
            0..5 => {
                self.bus.handle_client_gone(now, client.id);
                self.next_client_id += 1;
                (client.id, client.in_hand) = (ClientId(self.next_client_id), 0);
            }
            5..7 if self.replug_at.is_none() => {
                self.bus.handle_port_lost(now);
                self.far_end.disconnect();
                self.replug_at = Some(now + ms(random.u64(250..600)));
            }
            110 if self.has_worked && random.bool() => _ = self.stall.get_or_insert_default(),
            111..125 => {
                let (tokens, share) = (
                    self.submitted.saturating_sub(20)..=self.submitted,
                    random.u64(1..4),
                );
                let before = self.bus.queue_depth();
                self.bus
                    .handle_withdrawal(now, |token| tokens.contains(token) && token % share == 0);
                *self.oracle.seen.entry(WITHDRAWN).or_default() +=
                    (before - self.bus.queue_depth()) as u64;
            }
            100..110 => self.far_end.hang_up(now),
            7..100 => {
                let (waited, has_closed) = (ms(random.u64(100..1500)), random.u8(..4) == 0);
                self.bus.handle_moved_on(
                    now,
                    MovedOn {
                        client: client.id,
                        waited,
                        has_closed,
                    },
                );
                if has_closed {
                    self.next_client_id += 1;
                    (client.id, client.in_hand) = (ClientId(self.next_client_id), 0);
                }
            }
            _ => {}
        }
        self.submitted += 1;
        client.in_hand += 1;
        let (client, priority, token) = (client.id, client.priority, self.submitted);
        let may_be_heard = self.replug_at.is_none()
            && self.stall.is_none()
            && self.reload.is_none()
            && self.settings.transport == Transport::SerialPort;
        if !self.is_calm && may_be_heard && self.random.u8(..50) == 0 {
            let (address, pdu) = self.random_request(Priority::Normal);
            if pdu.is_read() {
                self.far_end.wire.let_a_second_master_ask(now, address, pdu);
            }
        }
        let (mut address, mut pdu) = self.random_request(priority);
        if let Some((_, reads)) = self.clients[index].scan.as_mut().filter(|_| pdu.is_read()) {
            reads.push((address, pdu));
            (address, pdu) = if reads.len() > 3 {
                reads.pop();
                reads.rotate_left(1);
                reads[0].clone()
            } else {
                reads[reads.len() - 1].clone()
            };
        }
        let deadline = self.clients[index].deadline.map(|it| match it {
            Deadline::Stated(after) => Deadline::Stated(now + after.0),
            Deadline::Assumed(after) => Deadline::Assumed(now + after.0),
        });
        self.oracle.note_asked(
            token,
            Asked {
                client,
                priority,
                address,
                pdu: pdu.clone(),
                at: now,
                deadline,
            },
        );
        self.bus.handle_request(
            now,
            Submission {
                priority,
                deadline,
                ..Submission::new(client, address, pdu, token)
            },
        );
    }

    /// Few sizes and places, so that replies often fit the wrong request. Each write has a value of its own.
    fn random_request(&mut self, priority: Priority) -> (Address, Pdu) {
        let (random, unique) = (&mut self.random, self.submitted as u16);
        let first = 4 * random.u16(..12)
            + if priority == Priority::High {
                URGENT
            } else {
                0
            };
        let count = random.choice([2, 2, 4, 4, 12, 25]).unwrap();
        let span = Span::counted(first, count).unwrap();
        let pdu = match random.u8(..20) {
            0..2 => Table::Holding.write_one(first, unique),
            2 => Table::Holding.write(first, &vec![unique; count]),
            3 => Table::Coils.read(span),
            4..7 => Table::Input.read(span),
            _ => Table::Holding.read(span),
        };
        let has_broadcasts = !self.is_calm && !self.settings.is_modbus_tcp();
        let broadcasts = has_broadcasts && !pdu.is_read() && random.u8(..15) == 0;
        (
            Address::new(if broadcasts {
                0
            } else {
                random.u16(1..=DEVICES)
            }),
            pdu,
        )
    }

    fn collect(&mut self) -> Result<(), String> {
        // Reported once the frame behind it is in `traffic`.
        let mut verdict = Ok(());
        while let Some(event) = self.bus.poll_event() {
            self.oracle.note_event(self.now, &event);
            self.has_worked |= matches!(event, Event::Replied { .. });
            verdict = verdict.and(self.oracle.check_event(&event));
            if let Event::Traffic(traffic) = event {
                self.traffic.push(traffic);
            }
        }
        verdict?;
        while let Some(answer) = self.bus.poll_answer() {
            let id = self.oracle.check_answer(self.now, &answer)?;
            self.clients
                .iter_mut()
                .filter(|client| client.id == id)
                .for_each(|client| client.in_hand -= 1);
        }
        // The riders of a merged read that failed come back on top of a full queue.
        match self.bus.queue_depth() {
            depth if depth > 2 * self.settings.queue_limit => {
                Err(format!("the queue holds {depth} requests"))
            }
            _ => Ok(()),
        }
    }
}

/// How often each kind of thing happened, or the first broken invariant.
fn simulate(
    seeds: std::ops::Range<u64>,
    guard: Option<Duration>,
) -> Result<BTreeMap<&'static str, u64>, String> {
    let mut seen = BTreeMap::new();
    for seed in seeds {
        let mut world = World::new(seed, guard);
        if let Err(broken) = world.run() {
            let last = last_frames(&world.traffic);
            let is_accident = |it: &Traffic| {
                it.kind != TrafficKind::Request
                    && it.pdu.is_some()
                    && world.far_end.wire.is_accident(&it.raw)
            };
            // That of a split request's first part may be many frames ago.
            let mut replies = world
                .traffic
                .iter()
                .filter(|it| it.kind == TrafficKind::Reply);
            let has_accident = last.iter().any(is_accident)
                || !world.settings.is_modbus_tcp() && replies.any(is_accident);
            if !broken.contains("was not for it") || !has_accident {
                return Err(describe_break(seed, world.now, &broken, &world.traffic));
            }
            *seen.entry(ACCIDENTS).or_default() += 1;
        }
        for (kind, count) in world.oracle.seen {
            *seen.entry(kind).or_default() += count;
        }
    }
    Ok(seen)
}

fn seeds_and_requests() -> (std::ops::Range<u64>, u64) {
    let first = setting("MULTIDROP_SIMULATION_SEED", 0);
    let requests = setting("MULTIDROP_SIMULATED_REQUESTS", 100_000);
    (
        first..first + requests.div_ceil(REQUESTS_PER_SEED),
        requests,
    )
}

fn last_frames(traffic: &[Traffic]) -> &[Traffic] {
    let shown = setting("MULTIDROP_SIMULATION_FRAMES", 10) as usize;
    &traffic[traffic.len().saturating_sub(shown)..]
}

fn describe_break(seed: u64, now: Moment, broken: &str, traffic: &[Traffic]) -> String {
    let frames = last_frames(traffic).iter();
    let frames: String = frames
        .map(|it| format!("\n{:?} {:?} {}", it.at.0, it.kind, hex(&it.raw)))
        .collect();
    format!("seed {seed}, at {:?}: {broken}{frames}", now.0)
}

#[test]
fn faults_break_no_invariant() {
    let (seeds, requests) = seeds_and_requests();
    let seen = simulate(seeds, None).unwrap_or_else(|broken| panic!("{broken}"));
    println!("{seen:#?}");
    assert!(
        seen.get(ACCIDENTS)
            .is_none_or(|count| *count <= requests / 500_000),
        "{ACCIDENTS}: too many"
    );
    if requests >= 100_000 {
        let outcomes = Outcome::ALL
            .iter()
            .filter(|it| ![Outcome::Refused, Outcome::NotOverheard].contains(it))
            .map(|it| it.label());
        let tallies = [
            Tally::Retry,
            Tally::Resync,
            Tally::SharedRead,
            Tally::CacheHit,
            Tally::PartialWrite,
            Tally::Superseded,
            Tally::Poll,
            Tally::PrefetchHit,
            Tally::PrefetchWasted,
        ]
        .map(Tally::label);
        let errors = LineError::ALL
            .iter()
            .filter(|it| **it != LineError::AmbiguousReply);
        for kind in outcomes
            .chain(errors.map(|it| it.label()))
            .chain(tallies)
            .chain([HANG_UPS, STALLS, RELOADS, STATED_DEADLINES, EARLY_FAILURES])
        {
            assert!(seen.contains_key(kind), "{kind} never happened");
        }
        assert!(seen[WITHDRAWN] > 0);
        assert!(
            seen[GOOD_ANSWERS] > requests / 3,
            "a gateway that answers nothing keeps every invariant"
        );
    }
}

#[test]
fn without_the_late_reply_guard_a_wrong_answer_gets_through() {
    let broken = simulate(0..100, Some(Duration::ZERO)).unwrap_err();
    assert!(broken.contains("was not for it"), "{broken}");
}
