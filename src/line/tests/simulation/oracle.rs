//! The invariants, checked against what the clients asked and what the devices really did.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::site::{COUNTER, DEVICES, URGENT};
use super::wire::{Manner, Served, manner};
use crate::device::WriteFunction;
use crate::event::*;
use crate::settings::*;
use crate::time::Moment;
use crate::wire::{Address, Exception, Pdu, Request, Span, Speed, Table};

pub const STATED_DEADLINES: &str = "answers at a stated deadline";
pub const GOOD_ANSWERS: &str = "good answers to clients";
pub const EARLY_FAILURES: &str = "failures at an assumed deadline";

/// Of a request, with all its parts, retries and guards.
const LONGEST_LIFE: Duration = Duration::from_secs(120);

pub struct Asked {
    pub client: ClientId,
    pub priority: Priority,
    pub address: Address,
    pub pdu: Pdu,
    pub at: Moment,
    pub deadline: Option<Deadline>,
}

pub struct Oracle {
    settings: Settings,
    /// What reloads have replaced. Requests that were waiting then keep their rules.
    earlier: Vec<Settings>,
    is_calm: bool,
    open: BTreeMap<u64, Asked>,
    /// Answered at their deadline, they may still have telegrams: writes under way, merged reads, and reads of an absent device.
    outlived: BTreeMap<u64, Asked>,
    served: BTreeMap<Address, Vec<Served>>,
    /// The value and register of everything written on the line. Each request writes a value of its own.
    written: BTreeSet<(u16, u16)>,
    /// By device and register. Later requests write higher values.
    newest_write: BTreeMap<(u16, u16), u16>,
    /// Per device, how often its counter was asked for and not yet read.
    counter_credit: BTreeMap<Address, u32>,
    /// With their values, since a Modbus TCP device may get two reads at one moment.
    counters_delivered: BTreeSet<(Address, Moment, u16)>,
    /// For each open read, the time that its values may not be older than.
    fresh_from: BTreeMap<u64, Moment>,
    line_busy_until: Moment,
    telegram_ended_at: Moment,
    urgent_streak: u32,
    /// Of devices with `prefetch`.
    ever_asked: BTreeMap<Address, BTreeSet<(Table, Span)>>,
    prefetch_credit: i64,
    began: Moment,
    polls: BTreeMap<Address, u32>,
    reads_sent: BTreeSet<(Address, Table, Span)>,
    /// The next telegram has been counted as an extra read.
    is_resync_due: bool,
    last_telegram: BTreeMap<Address, Moment>,
    pub seen: BTreeMap<&'static str, u64>,
}

fn ensure(holds: bool, broken: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(broken()) }
}

fn read_of(pdu: &Pdu) -> Option<(Table, Span)> {
    let Ok(Request::Read { table, span }) = Request::parse(pdu) else {
        return None;
    };
    Some((table, span))
}

impl Oracle {
    pub fn new(settings: Settings, now: Moment, is_calm: bool) -> Self {
        let (open, served, written, counter_credit, counters_delivered, fresh_from, seen) =
            Default::default();
        let (line_busy_until, urgent_streak) = (now, 0);
        Self {
            settings,
            earlier: Vec::new(),
            reads_sent: BTreeSet::new(),
            is_resync_due: false,
            is_calm,
            open,
            outlived: BTreeMap::new(),
            served,
            written,
            newest_write: BTreeMap::new(),
            ever_asked: BTreeMap::new(),
            prefetch_credit: 0,
            began: now,
            polls: BTreeMap::new(),
            last_telegram: BTreeMap::new(),
            counter_credit,
            counters_delivered,
            fresh_from,
            line_busy_until,
            telegram_ended_at: now,
            urgent_streak,
            seen,
        }
    }

    /// Its speed is taken only when the port is opened again.
    pub fn note_reload(&mut self, settings: &Settings) {
        let next = Settings {
            speed: self.settings.speed,
            ..settings.clone()
        };
        self.earlier
            .push(std::mem::replace(&mut self.settings, next));
    }

    pub fn note_speed(&mut self, speed: Speed) {
        self.settings.speed = speed;
    }

    /// The present one first.
    fn every_setting_of(&self, address: Address) -> impl Iterator<Item = Arc<DeviceSettings>> {
        let lines = std::iter::once(&self.settings).chain(&self.earlier);
        lines.map(move |line| line.device(address))
    }

    /// An extra read asks for nothing new, clears nothing and cuts no value.
    fn check_resync(&self, address: Address, pdu: &Pdu) -> Result<(), String> {
        let (table, span) = read_of(pdu).ok_or_else(|| format!("{pdu:?} is no read"))?;
        let rules = &self.settings.device(address).rules;
        let is_new = |(to, its, whole): &(Address, Table, Span)| {
            (*to, *its) != (address, table) || !whole.contains(span)
        };
        let is_allowed = self.every_setting_of(address).any(|it| it.resync)
            && !self.reads_counter(address, pdu)
            && (self.reads_sent.contains(&(address, table, span))
                || !rules.stands_alone(table, span) && !self.reads_sent.iter().all(is_new));
        ensure(is_allowed, || format!("{pdu:?} may not be asked to resync"))
    }

    fn reads_counter(&self, address: Address, pdu: &Pdu) -> bool {
        read_of(pdu).is_some_and(|(table, span)| {
            self.settings
                .device(address)
                .rules
                .reading_clears(table, span)
        })
    }

    /// A device that answers out of order may answer a read with the late reply to the very same read.
    fn leeway(&self, address: Address) -> Duration {
        let overtakes = !self.is_calm
            && !self.settings.is_modbus_tcp()
            && manner(address) == Manner::Overtaking;
        if overtakes {
            3 * self
                .every_setting_of(address)
                .map(|it| it.timeout)
                .max()
                .unwrap()
        } else {
            Duration::ZERO
        }
    }

    pub fn note_line_busy(&mut self, now: Moment) {
        self.line_busy_until = self.line_busy_until.max(now);
    }

    pub fn note_asked(&mut self, token: u64, asked: Asked) {
        let reads_counter = self.reads_counter(asked.address, &asked.pdu);
        *self.counter_credit.entry(asked.address).or_default() += u32::from(reads_counter);
        let device = self.settings.device(asked.address);
        let max_age = device.cache.filter(|_| !reads_counter).unwrap_or_default()
            + self.leeway(asked.address);
        if let Some(read) = read_of(&asked.pdu).filter(|_| device.prefetch) {
            self.ever_asked
                .entry(asked.address)
                .or_default()
                .insert(read);
            self.prefetch_credit += 1;
        }
        let last_write = self
            .served_by(asked.address)
            .find(|served| !served.request.is_read())
            .map(|served| served.at);
        self.fresh_from.insert(
            token,
            Moment(asked.at.0 - max_age).max(last_write.unwrap_or_default()),
        );
        self.open.insert(token, asked);
    }

    /// A client's later reads must see its write.
    pub fn note_served(&mut self, served: Served) {
        if let Ok(Request::Write { values, .. }) = Request::parse(&served.request) {
            let token = u64::from(values[0]);
            let asked = self.open.get(&token).or(self.outlived.get(&token));
            let client = asked.map(|asked| asked.client);
            for (later, _) in self
                .open
                .range(token..)
                .filter(|(_, it)| Some(it.client) == client && it.address == served.address)
            {
                self.fresh_from.insert(*later, served.at);
            }
        }
        self.served.entry(served.address).or_default().push(served);
    }

    pub fn note_event(&mut self, now: Moment, event: &Event) {
        let kind = match event {
            Event::Used(_) => return self.telegram_ended_at = now,
            Event::Finished { outcome, .. } => outcome.label(),
            Event::Counted(address, tally) => {
                self.prefetch_credit -= i64::from(*tally == Tally::Prefetch);
                *self.polls.entry(*address).or_default() += u32::from(*tally == Tally::Poll);
                self.is_resync_due |= *tally == Tally::Resync;
                tally.label()
            }
            Event::Traffic(Traffic {
                kind: TrafficKind::Error(error),
                ..
            }) => error.label(),
            _ => return,
        };
        *self.seen.entry(kind).or_default() += 1;
    }

    /// The values that the status page shows were read from there.
    pub fn check_event(&self, event: &Event) -> Result<(), String> {
        let Event::Answered {
            address,
            request,
            reply,
            ..
        } = event
        else {
            return Ok(());
        };
        let has_values = read_of(request)
            .and_then(|(table, span)| table.values_in(reply, span.len()))
            .is_some();
        let was_served = |served: &Served| served.request == *request && served.reply == *reply;
        ensure(
            !has_values || self.served_by(*address).any(was_served),
            || format!("{request:?} shows {reply:?}, which was not for it"),
        )
    }

    /// Newest first.
    fn served_by(&self, address: Address) -> impl Iterator<Item = &Served> {
        self.served.get(&address).into_iter().flatten().rev()
    }

    pub fn check_telegram(
        &mut self,
        now: Moment,
        address: Address,
        pdu: &Pdu,
        speed: Speed,
        characters: usize,
    ) -> Result<(), String> {
        let gap = now.since(self.line_busy_until);
        ensure(gap >= speed.t35() || self.settings.is_modbus_tcp(), || {
            format!("a gap of only {gap:?}")
        })?;
        self.line_busy_until = now + speed.wire_time(characters);
        self.check_demands(now, address, pdu, speed)?;
        self.check_polls(now, address)?;
        if std::mem::take(&mut self.is_resync_due) {
            return self.check_resync(address, pdu);
        }
        let rules = &self.settings.device(address).rules;
        match Request::parse(pdu).map_err(|_| format!("{pdu:?} is malformed"))? {
            Request::Read { table, span } => {
                self.reads_sent.insert((address, table, span));
                let mut limits = self.every_setting_of(address);
                ensure(limits.any(|it| it.rules.fits_one_read(table, span)), || {
                    format!("{pdu:?} is over the limit")
                })?;
                drop(limits);
                let asked = self
                    .open
                    .values()
                    .chain(self.outlived.values())
                    .filter(|it| it.address == address)
                    .filter_map(|it| read_of(&it.pdu));
                ensure(self.prefetch_credit >= 0, || {
                    "more prefetches than reads".into()
                })?;
                let asked =
                    asked.chain(self.ever_asked.get(&address).into_iter().flatten().copied());
                let polled = self
                    .every_setting_of(address)
                    .filter_map(|it| it.poll.clone());
                let asked = asked.chain(polled.flat_map(|it| it.reads.to_vec()));
                let compared = self
                    .open
                    .values()
                    .filter(|it| it.address == address && rules.has_eeprom())
                    .filter_map(|it| Request::written_by(&it.pdu));
                let asked: Vec<Span> = asked
                    .chain(compared)
                    .filter(|(its, _)| *its == table)
                    .map(|(_, span)| span)
                    .collect();
                ensure(
                    !rules.is_read_alone(table, span) || asked.contains(&span),
                    || format!("{pdu:?} was not asked alone"),
                )?;
                let is_part_of_odd = || {
                    asked
                        .iter()
                        .any(|whole| whole.contains(span) && rules.stands_alone(table, *whole))
                };
                ensure(!rules.stands_alone(table, span) || is_part_of_odd(), || {
                    format!("{pdu:?} was made odd")
                })?;
                let wanted = |at| asked.iter().any(|span| span.contains(Span::one(at)));
                ensure(span.addresses().all(wanted), || {
                    format!("nobody asked for all of {pdu:?}")
                })?;
            }
            Request::Write { span, values, .. } => {
                let token = u64::from(values[0]);
                let client = (self.open.get(&token).or(self.outlived.get(&token)))
                    .ok_or_else(|| format!("{pdu:?} went out after its answer"))?
                    .client;
                let is_overtaken = |it: &Asked| {
                    it.client == client && it.address.meets(address) && it.pdu.is_read()
                };
                ensure(
                    !self.open.range(..token).any(|(_, it)| is_overtaken(it)),
                    || format!("{pdu:?} overtook its client's read"),
                )?;
                let is_new = span
                    .addresses()
                    .all(|at| self.written.insert((values[0], at)));
                ensure(is_new, || format!("{pdu:?} went out twice"))?;
                let reached = (1..=DEVICES)
                    .filter(|number| address.is_broadcast() || *number == address.number());
                for place in reached.flat_map(|number| span.addresses().map(move |at| (number, at)))
                {
                    let undone = self
                        .newest_write
                        .insert(place, values[0])
                        .filter(|other| *other > values[0]);
                    ensure(undone.is_none(), || format!("{pdu:?} undoes a newer write"))?;
                }
            }
            Request::Other => return Err(format!("nobody asked for {pdu:?}")),
        }
        if self.reads_counter(address, pdu) {
            let credit = self.counter_credit.entry(address).or_default();
            *credit = credit
                .checked_sub(1)
                .ok_or("a counter was read more often than it was asked for")?;
        }
        self.check_priority(pdu)
    }

    fn check_demands(
        &mut self,
        now: Moment,
        address: Address,
        pdu: &Pdu,
        speed: Speed,
    ) -> Result<(), String> {
        let device = self.settings.device(address);
        ensure(speed == self.settings.speed_of(&device), || {
            format!("{pdu:?} went at {speed}")
        })?;
        let lacked = match device.rules.write_function {
            WriteFunction::Any => [0; 2],
            WriteFunction::Single => [15, 16],
            WriteFunction::Multiple => [5, 6],
        };
        ensure(!lacked.contains(&pdu.function()), || {
            format!("device {address} lacks the function of {pdu:?}")
        })?;
        for reached in (1..=DEVICES)
            .map(Address::new)
            .filter(|it| it.meets(address))
        {
            let is_due = |last| now.since(last) >= self.settings.device(reached).request_interval;
            ensure(
                self.last_telegram.insert(reached, now).is_none_or(is_due),
                || format!("device {reached} was hurried"),
            )?;
        }
        Ok(())
    }

    /// No device is polled more than its settings say. Each round may also give rise to one trial.
    fn check_polls(&self, now: Moment, address: Address) -> Result<(), String> {
        let Some(count) = self.polls.get(&address).filter(|count| **count > 0) else {
            return Ok(());
        };
        let settings = self
            .every_setting_of(address)
            .filter_map(|it| it.poll.clone());
        let rounds = |it: &Polling| now.since(self.began).div_duration_f64(it.period) as usize + 1;
        let most = settings
            .map(|it| rounds(&it) * (it.reads.len() + 1))
            .sum::<usize>();
        ensure(*count as usize <= most, || {
            format!("device {address} was polled {count} times")
        })
    }

    fn check_priority(&mut self, pdu: &Pdu) -> Result<(), String> {
        let Some(first) = pdu.word(1).filter(|_| self.is_calm) else {
            return Ok(());
        };
        let waits = |priority| self.open.values().any(|asked| asked.priority == priority);
        let normal_is_due = self.urgent_streak >= 4 && waits(Priority::Normal);
        let expected = waits(Priority::High) && !normal_is_due;
        self.urgent_streak = if first >= URGENT {
            self.urgent_streak + 1
        } else {
            0
        };
        ensure((first >= URGENT) == expected, || {
            format!("{pdu:?} went out of turn")
        })
    }

    /// Returns whose request it was.
    pub fn check_answer(&mut self, now: Moment, answer: &Answer<u64>) -> Result<ClientId, String> {
        let Answer {
            token,
            outcome,
            reply,
        } = answer;
        let asked = self
            .open
            .remove(token)
            .ok_or(format!("request {token} ended twice"))?;
        let from = self.fresh_from.remove(token).unwrap_or_default();
        let is_own = match outcome {
            Outcome::Ok if asked.pdu.is_read() => self.were_read_for(&asked, from, reply),
            Outcome::Ok => {
                *reply == asked.pdu.confirmation()
                    && (asked.address.is_broadcast() || self.was_stored(&asked))
            }
            Outcome::Exception => {
                let leeway = self.leeway(asked.address);
                self.served_by(asked.address)
                    .take_while(|it| it.at + leeway >= asked.at)
                    .any(|it| {
                        let concerns = |pdu: &Pdu| {
                            read_of(pdu)
                                .or(Request::written_by(pdu))
                                .map(|(_, span)| span)
                        };
                        let places = concerns(&it.request).zip(concerns(&asked.pdu));
                        it.reply.exception() == reply.exception()
                            && reply.function() == asked.pdu.function() | 0x80
                            && (!leeway.is_zero()
                                || places.is_some_and(|(a, b)| a.overlap(b).is_some()))
                    })
            }
            Outcome::Dropped if !asked.pdu.is_read() && asked.deadline.is_none() => false,
            Outcome::Busy => *reply == asked.pdu.refusal(Exception::BUSY) && !self.was_sent(*token),
            _ => reply.exception().is_some() && reply.function() == asked.pdu.function() | 0x80,
        };
        ensure(is_own, || {
            let (pdu, address, took) = (&asked.pdu, asked.address, now.since(asked.at));
            format!(
                "request {token}, {pdu:?} to device {address}, got {reply:?} after {took:?}, which was not for it"
            )
        })?;
        *self.seen.entry(GOOD_ANSWERS).or_default() += u64::from(*outcome == Outcome::Ok);
        let client = asked.client;
        self.check_deadline(now, answer, asked)?;
        Ok(client)
    }

    /// Whether any part of this write was on the line.
    fn was_sent(&self, token: u64) -> bool {
        let mut own = self
            .written
            .range((token as u16, 0)..=(token as u16, u16::MAX));
        own.next().is_some()
    }

    fn check_deadline(
        &mut self,
        now: Moment,
        answer: &Answer<u64>,
        asked: Asked,
    ) -> Result<(), String> {
        let (token, is_read) = (answer.token, asked.pdu.is_read());
        let has_failed = answer.outcome == Outcome::Timeout;
        let (kind, may_go_on) = match asked.deadline {
            Some(Deadline::Stated(at)) if now > at => {
                return Err(format!(
                    "request {token} was answered {:?} late",
                    now.since(at)
                ));
            }
            Some(Deadline::Stated(at)) if now == at => {
                let may_be_merged = self
                    .every_setting_of(asked.address)
                    .any(|it| it.share_reads);
                (
                    STATED_DEADLINES,
                    if is_read { may_be_merged } else { has_failed },
                )
            }
            // An ordinary timeout may fall on the very same moment.
            Some(Deadline::Assumed(at))
                if now == at && has_failed && now != self.telegram_ended_at =>
            {
                let timeout = self.settings.device(asked.address).timeout;
                ensure(timeout == DEFAULT_TIMEOUT, || {
                    format!("request {token} did not get its timeout of {timeout:?}")
                })?;
                (EARLY_FAILURES, true)
            }
            // So may the end of another request's telegram.
            Some(Deadline::Assumed(at)) if now == at && has_failed && is_read => {
                self.outlived.insert(token, asked);
                return Ok(());
            }
            _ => return Ok(()),
        };
        *self.seen.entry(kind).or_default() += 1;
        if may_go_on {
            ensure(is_read || self.was_sent(token), || {
                format!("write {token} got 0B at its deadline, though it was never sent")
            })?;
            self.outlived
                .retain(|_, it| now.since(it.at) < LONGEST_LIFE);
            self.outlived.insert(token, asked);
        }
        Ok(())
    }

    /// Every value was read from that very address recently enough, and a counter's for this request alone.
    fn were_read_for(&mut self, asked: &Asked, from: Moment, reply: &Pdu) -> bool {
        let (table, span) = read_of(&asked.pdu).unwrap();
        let Some(values) = table.values_in(reply, span.len()) else {
            return false;
        };
        let rules = &self.settings.device(asked.address).rules;
        let recent = self
            .served_by(asked.address)
            .take_while(|served| served.at >= from)
            .filter_map(|served| {
                let is_alike = |other: Span| {
                    other == span
                        || !rules.is_read_alone(table, span) && !rules.is_read_alone(table, other)
                };
                let (_, span) = read_of(&served.request)
                    .filter(|(its, span)| *its == table && is_alike(*span))?;
                Some((served.at, span, table.values_in(&served.reply, span.len())?))
            });
        let recent: Vec<_> = recent.collect();
        let reads_counter = self.reads_counter(asked.address, &asked.pdu);
        span.addresses().zip(values).all(|(at, value)| {
            let one = Span::one(at);
            let source = recent
                .iter()
                .find(|(_, span, held)| span.contains(one) && held[one.within(*span)] == [value]);
            source.is_some_and(|(when, ..)| {
                !(reads_counter && at == COUNTER)
                    || *when >= asked.at
                        && self
                            .counters_delivered
                            .insert((asked.address, *when, value))
            })
        })
    }

    fn was_stored(&self, asked: &Asked) -> bool {
        let Ok(Request::Write { span, values, .. }) = Request::parse(&asked.pdu) else {
            return false;
        };
        let stored = self
            .served_by(asked.address)
            .take_while(|it| it.at >= asked.at)
            .filter(|it| it.reply.exception().is_none());
        let own = stored.filter_map(|served| match Request::parse(&served.request) {
            Ok(Request::Write {
                span,
                values: theirs,
                ..
            }) if theirs[0] == values[0] => Some(span.len()),
            _ => None,
        });
        // The EEPROM guard leaves out what the device has just shown to hold.
        let shown = self
            .served_by(asked.address)
            .take_while(|it| it.at >= asked.at)
            .filter_map(|it| {
                let (table, span) = read_of(&it.request)?;
                Some(
                    table
                        .values_in(&it.reply, span.len())?
                        .iter()
                        .filter(|held| **held == values[0])
                        .count(),
                )
            });
        (span.len().saturating_sub(shown.sum())..=span.len()).contains(&own.sum())
    }

    pub fn check_all_ended(&self) -> Result<(), String> {
        ensure(self.open.is_empty(), || {
            format!("requests {:?} never ended", self.open.keys())
        })
    }
}
