//! The list and its three rules.

use std::ops::Range;
use std::time::Duration;

use super::super::device::Device;
use super::super::frame::Frame;
use super::entries::Entries;
use super::entry::{Chance, EchoWindow, Entry, Origin, Source, Standing};
use super::rule::{Rule, applies};
use crate::device::Telegram;
use crate::link::BACKLOG_TIME;
use crate::time::Moment;
use crate::wire::reply::{Fit, fit};
use crate::wire::{Address, Exception, Pdu, Request, function};

/// A device that queues what it hears must not be given more and more.
const MOST_OWED: usize = 2;
/// One read clears them all, so a few more do no harm.
const MOST_OWED_WITH_RESYNC: usize = 4;
/// A copy comes soon after its original, and with more kept, steady values would all look like copies.
const REPEATS_PER_DEVICE: usize = 3;
const REPEATS_KEPT: usize = 8;
const FOREIGN_KEPT: usize = 64;

pub enum Verdict {
    Reply,
    /// It is the reply, unless another has begun within this time from the request's end.
    Doubted(Origin, Duration),
    /// It fits the reply, and just as well something that gives another answer.
    Ambiguous(Origin),
    Other(Origin),
    /// It may be data from within a wrecked frame.
    Inside,
    /// A second master's.
    Request,
    Unexpected,
}

/// What became of a frame.
pub struct Placed {
    /// Nothing else in the list could have been it.
    pub is_certain: bool,
    /// The request of the entry that has gone, and the time since then.
    pub answered: Option<(Pdu, Duration)>,
    /// One of those that it fits.
    pub request: Option<Pdu>,
}

#[derive(Default)]
pub struct Expected {
    entries: Entries,
    /// The last reply of ours in the list is to the telegram on the line.
    is_awaiting: bool,
}

/// The three rules.
impl Expected {
    pub fn hear(&self, frame: &Frame, device: &Device) -> Verdict {
        let awaited = self.awaited();
        let fits = self
            .entries
            .of(frame.sender)
            .map(|(index, it)| (index, it, it.fit(frame, device)));
        let best = fits.clone().map(|(.., fit)| fit).max().unwrap_or(Fit::No);
        // A copy is a copy at any size.
        let mut fitting = fits.filter(|(_, it, fit)| {
            *fit > Fit::No && (*fit == best || it.origin() == Origin::Repeat)
        });
        let others = fitting
            .clone()
            .filter(|(index, ..)| Some(*index) != awaited)
            .map(|(_, it, _)| it);
        let own = fitting
            .find(|(index, ..)| Some(*index) == awaited)
            .map(|(_, it, _)| it);
        let is_inside =
            |(index, it): (usize, &Entry)| it.may_contain(frame, Some(index) == awaited);
        if best < Fit::Exact && is_request(&frame.pdu, own.is_some()) {
            return Verdict::Request;
        } else if self.entries.of(frame.sender).any(is_inside) {
            return Verdict::Inside;
        }
        let Some(own) = own else {
            return others
                .map(Entry::origin)
                .max()
                .map_or(Verdict::Unexpected, Verdict::Other);
        };
        let chances = others.map(|it| (it.chance(frame, own, device), it.origin()));
        match chances.max().filter(|_| applies(Rule::Hearing)) {
            Some((Chance::Certain, origin)) => Verdict::Other(origin),
            Some((Chance::Real, origin)) => Verdict::Ambiguous(origin),
            Some((Chance::Small(wait), origin)) => Verdict::Doubted(origin, wait),
            Some((Chance::Harmless, _)) | None => Verdict::Reply,
        }
    }

    /// A retry may be answered by the reply to its earlier attempt.
    pub fn guard_end(
        &self,
        to: Address,
        telegram: &Telegram,
        is_retry: bool,
        device: &Device,
    ) -> Moment {
        let rivals = self
            .entries
            .of(to)
            .filter(|(_, it)| it.holds_up(to, telegram, is_retry, device));
        let end = rivals.map(|(_, it)| it.until).max();
        let end = end.filter(|_| applies(Rule::Sending)).unwrap_or_default();
        end.max(self.room_at(to, device))
    }

    /// A frame has come, and has been taken for the reply or not.
    pub fn forget(&mut self, frame: &Frame, device: &Device, is_reply: bool) -> Placed {
        let (due, overdue, may_be_repeat) = self.candidates(frame, device, is_reply);
        let is_certain = due.len() + overdue.len() == 1;
        let request = due
            .iter()
            .chain(&overdue)
            .next()
            .map(|it| self.entries[*it].request.clone());
        let gone = if frame.pdu.exception() == Some(Exception::ACKNOWLEDGE) {
            self.entries
                .acknowledge(frame, if due.is_empty() { &overdue } else { &due });
            None
        } else if is_reply {
            self.place_reply(frame, device, &due, &overdue, may_be_repeat)
        } else if may_be_repeat {
            None
        } else {
            overdue
                .first()
                .copied()
                .or_else(|| self.place(frame, device, &due))
        };
        let answered = gone.map(|index| self.entries.remove(index));
        if is_reply {
            self.is_awaiting = false;
            self.entries.forget_overdue(frame, device);
        }
        self.entries.restack(frame);
        Placed {
            is_certain,
            request,
            answered: answered.map(|it| (it.request, frame.at.since(it.since))),
        }
    }
}

/// Making entries, and the parts of the rules.
impl Expected {
    /// A telegram goes, and will have `ended` on the wire. A device with nothing else to do answers within `span`, or never.
    pub fn await_reply(
        &mut self,
        now: Moment,
        to: Address,
        request: &Pdu,
        ended: Moment,
        span: Duration,
    ) {
        self.entries.tidy(now);
        self.entries
            .add(to, request, Source::Reply(Standing::Owed), ended, span);
        self.is_awaiting = true;
    }

    pub fn expect_echo(&mut self, now: Moment, to: Address, request: &Pdu, window: EchoWindow) {
        self.entries
            .add(to, request, Source::Echo(window), now, Duration::MAX);
    }

    /// The device has been asked the same twice, and either reply will do.
    pub fn expect_second_reply(&mut self) {
        if let Some(index) = self.awaited() {
            let Entry {
                address,
                ref request,
                since,
                span,
                ..
            } = self.entries[index];
            self.entries.add(
                address,
                &request.clone(),
                Source::Reply(Standing::Owed),
                since,
                span,
            );
        }
    }

    /// The frame has just come, in reply to `request`. A device that repeats itself is left alone for a while.
    pub fn expect_repeat(&mut self, frame: &Frame, request: &Pdu, device: &Device) {
        let (rest, settings) = (device.repeats.rest(), &device.habits.settings);
        let span = settings.timeout + settings.guard();
        let source = Source::Repeat(frame.pdu.clone());
        self.entries
            .retain(|it| it.address != frame.sender || it.source != source);
        let is_old = |it: &Entry| it.origin() == Origin::Repeat && it.until <= frame.at;
        self.entries.keep_latest(REPEATS_PER_DEVICE - 1, |it| {
            is_old(it) && it.address == frame.sender
        });
        self.entries.keep_latest(REPEATS_KEPT - 1, is_old);
        self.entries
            .add(frame.sender, request, source, frame.at, span)
            .until = frame.at + rest;
    }

    /// A serial server may keep a copy that came between two connections, so that time does not age it.
    pub fn carry_repeats_over(&mut self, gap: Range<Moment>) {
        let is_live = |it: &&mut Entry| it.origin() == Origin::Repeat && !it.is_over(gap.start);
        for repeat in self.entries.iter_mut().filter(is_live) {
            let age = gap.start.since(repeat.since);
            repeat.since = repeat.since + gap.end.since(gap.start);
            repeat.span = repeat.span.max(age + BACKLOG_TIME);
        }
    }

    pub fn expect_foreign_reply(&mut self, request: &Frame, span: Duration) {
        self.entries.tidy(request.asked_at);
        self.entries
            .keep_latest(FOREIGN_KEPT - 1, |it| it.source == Source::SecondMaster);
        self.entries.add(
            request.sender,
            &request.pdu,
            Source::SecondMaster,
            request.at,
            span,
        );
    }

    /// The telegram left so much later than was thought.
    pub fn delay_awaited(&mut self, delay: Duration) {
        if let Some(index) = self.awaited() {
            let own = &mut self.entries[index];
            (own.since, own.until) = (own.since + delay, own.until + delay);
        }
    }

    /// Something came that was the awaited reply but for its checksum. If nothing else is due, that is all it can have
    /// been, though a checksum is not there to prove it: so the true one may still come `until` then.
    /// If something unlikely is due, it may have been that, and the true one keeps all its time.
    pub fn note_damaged_reply(&mut self, sent_at: Moment, until: Option<Moment>) {
        let due = self.entries.iter().filter(|it| it.is_due(sent_at)).count();
        let owed = self.entries.iter().filter(|it| it.is_owed(sent_at)).count();
        match (self.awaited().filter(|_| owed == 1), until) {
            (Some(index), _) if self.entries[index].standing() != Some(Standing::Owed) => {}
            (Some(index), _) if due > 1 => {
                self.entries[index].source = Source::Reply(Standing::Unlikely);
            }
            (Some(index), Some(until)) => self.entries[index].weaken(Standing::Unlikely, until),
            (Some(index), None) => drop(self.entries.remove(index)),
            (None, _) => {}
        }
        self.is_awaiting = false;
    }

    /// A frame fits the awaited reply and others, and answers nothing.
    pub fn note_ambiguous(&mut self, frame: &Frame, device: &Device) {
        let (due, ..) = self.candidates(frame, device, false);
        for index in due.into_iter().filter(|_| frame.pdu.exception().is_some()) {
            if self.entries[index].standing() == Some(Standing::Owed) {
                self.entries[index].source = Source::Reply(Standing::Unplaced);
            }
        }
    }

    /// The wait is over. A reply that has not come is a late one from now on.
    pub fn stop_awaiting(&mut self, may_still_come: bool) {
        if let Some(index) = self.awaited().filter(|_| !may_still_come) {
            self.entries.remove(index);
        }
        self.entries.retain(|it| it.origin() != Origin::Echo);
        self.is_awaiting = false;
    }

    /// Something other than a read was sent to this address.
    pub fn note_change(&mut self, address: Address) {
        self.entries.note_change(address);
    }

    /// The rest of a late reply can come after another device's whole exchange.
    pub fn note_noise(&mut self, now: Moment, noise: &[u8]) {
        let awaited = self.awaited();
        for (index, entry) in self.entries.iter_mut().enumerate() {
            let is_late = Some(index) != awaited && entry.is_owed(now);
            entry.may_have_begun |= is_late && noise.contains(&(entry.address.number() as u8));
        }
    }

    /// The device does not answer in order after all.
    pub fn distrust_order(&mut self, address: Address) {
        for entry in self.entries.iter_mut().filter(|it| it.address == address) {
            if entry.standing() == Some(Standing::RuledOut) {
                entry.source = Source::Reply(Standing::Unlikely);
            }
        }
    }

    pub fn note_anonymous_reply(&mut self) {
        self.entries.is_anonymous = true;
    }

    pub fn is_owed_by(&self, address: Address, at: Moment) -> bool {
        self.entries.of(address).any(|(_, it)| it.is_owed(at))
    }

    pub fn has_entry_for(&self, sender: Address, reply: &Pdu) -> bool {
        self.entries
            .of(sender)
            .any(|(_, it)| fit(&it.request, reply) == Fit::Exact)
    }

    /// Once for each reply to one of our telegrams that may still come.
    pub fn addresses_due(&self, now: Moment) -> impl Iterator<Item = Address> {
        let due = self
            .entries
            .iter()
            .filter(move |it| it.is_due(now) && it.standing().is_some());
        due.map(|it| it.address)
    }

    /// Until then a reply to one of our telegrams may come, or the copy of one.
    pub fn last_due(&self) -> Moment {
        let is_own = |it: &&Entry| {
            it.is_outstanding() && it.standing().is_some() || it.origin() == Origin::Repeat
        };
        let own = self.entries.iter().filter(is_own);
        own.map(|it| it.until).max().unwrap_or_default()
    }

    /// The request that this PDU has lately been the reply to, and when.
    pub fn original_of(&self, sender: Address, reply: &Pdu) -> Option<(&Pdu, Moment)> {
        let mut all = self.entries.of(sender).map(|(_, it)| it);
        let original = all.find(|it| matches!(&it.source, Source::Repeat(own) if own == reply))?;
        Some((&original.request, original.since))
    }

    /// The requests of ours that the device may still answer, and that a later reply would rule out.
    pub fn outstanding(&self, address: Address, now: Moment) -> impl Iterator<Item = &Pdu> + Clone {
        let all = self.entries.of(address).map(|(_, it)| it);
        all.filter(move |it| it.is_due(now) && it.standing().is_some())
            .map(|it| &it.request)
    }

    /// When a read whose only purpose is to be answered in its turn could go. An exception does as well as any reply.
    pub fn resync_at(&self, address: Address, device: &Device) -> Option<Moment> {
        let collides = |it: &&Entry| matches!(it.standing(), None | Some(Standing::Acknowledged));
        let rivals = self.entries.of(address).map(|(_, it)| it).filter(collides);
        let end = rivals
            .map(|it| it.until)
            .fold(self.room_at(address, device), Ord::max);
        self.is_in_order(device).then_some(end)
    }

    fn awaited(&self) -> Option<usize> {
        let last = || self.entries.iter().rposition(|it| it.standing().is_some());
        self.is_awaiting.then(last).flatten()
    }

    fn is_in_order(&self, device: &Device) -> bool {
        device.answers_in_order() && !self.entries.is_anonymous
    }

    /// When the device owes few enough replies to be asked for another.
    fn room_at(&self, address: Address, device: &Device) -> Moment {
        let most = if self.is_in_order(device) {
            MOST_OWED_WITH_RESYNC
        } else {
            MOST_OWED
        };
        let mut owed = self
            .entries
            .of(address)
            .filter(|(_, it)| it.is_owed(Moment::default()));
        owed.nth_back(most - 1)
            .map(|(_, it)| it.until)
            .unwrap_or_default()
    }

    /// The outstanding replies that the frame fits, due and overdue, and whether it may be a second copy of one.
    fn candidates(
        &self,
        frame: &Frame,
        device: &Device,
        is_reply: bool,
    ) -> (Vec<usize>, Vec<usize>, bool) {
        let (mut due, mut overdue, mut may_be_repeat) = (Vec::new(), Vec::new(), false);
        let own = self.awaited().filter(|_| is_reply);
        for (index, entry) in self.entries.of(frame.sender) {
            let fit = entry.fit(frame, device);
            may_be_repeat |= fit > Fit::No && entry.origin() == Origin::Repeat;
            if Some(index) != own && fit != Fit::Exact {
                continue;
            } else if entry.is_due(frame.asked_at) {
                due.push(index);
            } else if entry.is_outstanding() {
                overdue.push(index);
            }
        }
        (due, overdue, may_be_repeat)
    }

    /// Which of these entries can go for a frame that is one of theirs, if any: the first, if they all stand for the
    /// same request or the device answers in order. The device has then passed over those before it.
    fn place(&mut self, frame: &Frame, device: &Device, candidates: &[usize]) -> Option<usize> {
        let (first, entries) = (
            *candidates.first()?,
            candidates.iter().map(|it| &self.entries[*it]),
        );
        let is_in_order =
            self.is_in_order(device) && entries.clone().all(|it| it.standing().is_some());
        let are_same = entries.clone().all(|it| {
            it.is_same_request(&self.entries[first]) && it.origin() == self.entries[first].origin()
        });
        if !applies(Rule::Forgetting) {
            return candidates.last().copied();
        } else if !is_in_order && !are_same {
            return None;
        }
        let standing = if is_in_order {
            Standing::RuledOut
        } else {
            Standing::Unlikely
        };
        self.entries.pass_over(frame, first, standing);
        // It may be the first that is still to come, and a reload may have given the others less time.
        let (until, last) = (
            self.entries[first].since + self.entries[first].span,
            *candidates.last()?,
        );
        let last = &mut self.entries[last];
        (last.span, last.until) = (
            last.span.max(until.since(last.since)),
            last.until.max(until),
        );
        Some(first)
    }

    fn place_reply(
        &mut self,
        frame: &Frame,
        device: &Device,
        due: &[usize],
        overdue: &[usize],
        may_be_repeat: bool,
    ) -> Option<usize> {
        let is_likely = |index: &usize| {
            self.is_in_order(device) || self.entries[*index].is_owed(frame.asked_at)
        };
        let likely: Vec<usize> = due.iter().copied().filter(is_likely).collect();
        let has_unlikely = likely.len() < due.len();
        let is_in_doubt =
            has_unlikely || !overdue.is_empty() || may_be_repeat && device.repeats.is_early(frame);
        match *likely {
            // A late reply comes at any time, and the true one at the usual.
            [_] if has_unlikely && !device.habits.pace.is_usual(frame.after) => None,
            [own] if is_in_doubt => {
                if overdue.is_empty() {
                    self.entries.pass_over(frame, own, Standing::Unlikely);
                }
                self.entries[own].weaken(
                    Standing::Presumed,
                    frame.at + device.next_reply_within(frame),
                );
                None
            }
            _ if !overdue.is_empty() => None,
            _ => self.place(frame, device, &likely),
        }
    }
}

/// `fits_ours` if it is an odd fit for the awaited reply, as when a loopback test comes back changed.
fn is_request(pdu: &Pdu, fits_ours: bool) -> bool {
    let may_be_reply = || fits_ours && pdu.function() == function::DIAGNOSTICS;
    Request::is_well_formed(pdu) && !may_be_reply()
}
