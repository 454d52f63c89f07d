//! The list on a line that only listens. It has nothing but a second master's entries, and no rule for sending.
//!
//! That master keeps no guard. After a lost reply, each reply of that size may therefore be one behind, and so leaves
//! its own request in the list as `Presumed`. One of three things ends that chain:
//!
//! - The device is silent for longer than it would need for the reply that it still owed.
//! - It answers a later request for certain.
//! - A reply is just what its request got the last time, and not what the others got.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use super::super::device::Device;
use super::super::frame::Frame;
use super::entries::Entries;
use super::entry::{Entry, Origin, Source, Standing};
use crate::settings::USUAL_ADAPTER_DELAY;
use crate::time::Moment;
use crate::wire::reply::Fit;
use crate::wire::{Address, Exception, Pdu};

/// More than the fastest line carries in three seconds.
const ENTRIES_KEPT: usize = 1024;
const REPLIES_KEPT: usize = 4096;

pub enum Paired {
    /// It answers the request on the line, with values that are no older than this.
    Reply(Moment),
    /// It fits that request, and just as well something that gives another answer.
    Ambiguous,
    Other(Origin),
    Unexpected,
}

/// When a frame began, by its device's habits.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Timing {
    Early,
    Usual,
    Late,
    /// Not as usual, as far as a few replies tell.
    Unknown,
}

impl Timing {
    fn of(after: Duration, device: &Device) -> Self {
        let pace = &device.habits.pace;
        let Some((start, limit)) = pace.usual_start().zip(pace.usual_limit()) else {
            return Self::Unknown;
        };
        match (
            after + USUAL_ADAPTER_DELAY < start,
            after > limit + USUAL_ADAPTER_DELAY,
        ) {
            (false, false) => Self::Usual,
            _ if !pace.is_well_known() => Self::Unknown,
            (true, _) => Self::Early,
            (false, true) => Self::Late,
        }
    }

    fn is_unusual(self) -> bool {
        matches!(self, Self::Early | Self::Late)
    }
}

#[derive(Default)]
pub struct Pairing {
    entries: Entries,
    /// The last of the master's entries is for the request on the line.
    is_awaiting: bool,
    /// Until then a request that could not be read may be answered.
    unread_until: Moment,
    /// Devices that may have such a request in hand, since what followed it may have answered an earlier one, and
    /// until when.
    unread_in_hand: BTreeMap<Address, Moment>,
    /// By how many replies each device may be behind: those that it has not given since it was last in step.
    behind: BTreeMap<Address, usize>,
    /// Digests of the latest request of each kind, and of its certain reply.
    last_replies: BTreeMap<(Address, u64), u64>,
}

impl Pairing {
    /// A device with nothing else to do answers within `span`, or never.
    pub fn await_reply(&mut self, request: &Frame, span: Duration) {
        let (address, at) = (request.sender, request.at);
        self.entries.tidy(at);
        self.entries.keep_latest(ENTRIES_KEPT - 1, |_| true);
        if !self.entries.of(address).any(|(_, it)| it.is_due(at)) {
            self.behind.remove(&address);
        }
        self.allow_for_stall(address, at);
        // The master may ask a dead device for ever, so these do not queue up.
        self.entries
            .add(address, &request.pdu, Source::SecondMaster, at, span)
            .until = at + span;
        self.is_awaiting = true;
    }

    pub fn stop_awaiting(&mut self) {
        self.is_awaiting = false;
    }

    /// Something other than a read was sent to this address.
    pub fn note_change(&mut self, address: Address) {
        self.entries.note_change(address);
    }

    /// Bytes were damaged or missed, and may have been a request.
    pub fn note_unread(&mut self, until: Moment) {
        self.unread_until = self.unread_until.max(until);
    }

    /// The master has moved on after junk, in which a request and a reply to an earlier one may both be hidden.
    pub fn note_hidden_exchange(&mut self, at: Moment) {
        for entry in self.entries.iter().filter(|it| it.is_due(at)) {
            self.unread_in_hand.insert(entry.address, self.unread_until);
        }
    }

    /// Something came `after` this time that was the awaited reply but for its checksum.
    pub fn note_damaged_reply(&mut self, at: Moment, after: Duration, device: &Device) {
        if let Some(own) = self.awaited() {
            let of_device = self.entries.of(self.entries[own].address);
            let due = of_device.filter(|(_, it)| it.is_due(at)).count();
            if due == 1 && !Timing::of(after, device).is_unusual() {
                self.entries.remove(own);
            }
        }
        self.is_awaiting = false;
    }

    pub fn has_been_answered(&self, address: Address, request: &Pdu) -> bool {
        self.last_replies.contains_key(&(address, digest(request)))
    }

    /// `follows_junk` if another request may lie between the one on the line and this frame.
    pub fn hear(&mut self, frame: &Frame, device: &Device, follows_junk: bool) -> Paired {
        let fitting = self.entries.of(frame.sender);
        let fitting = fitting.filter(|(_, it)| it.fit(frame, device) == Fit::Exact);
        let fitting = Vec::from_iter(fitting.map(|(index, _)| index));
        let is_owed = fitting.iter().any(|it| self.entries[*it].is_outstanding());
        let paired = match self.awaited().filter(|own| fitting.contains(own)) {
            Some(own) => self.hear_awaited(frame, device, (own, fitting), follows_junk),
            None => self.hear_other(frame, &fitting, follows_junk),
        };
        if follows_junk && is_owed {
            self.unread_in_hand.insert(frame.sender, self.unread_until);
        }
        paired
    }

    fn hear_awaited(
        &mut self,
        frame: &Frame,
        device: &Device,
        (own, mut others): (usize, Vec<usize>),
        follows_junk: bool,
    ) -> Paired {
        let timing = Timing::of(frame.after, device);
        others.retain(|it| *it != own && may_be(&self.entries[*it], frame, timing));
        let may_be_unread = follows_junk
            || self.unread_in_hand.remove(&frame.sender) > Some(frame.at)
            || frame.at < self.unread_until && timing.is_unusual();
        let (awaited, entries) = (
            &self.entries[own],
            others.iter().map(|it| &self.entries[*it]),
        );
        let rivals = entries
            .clone()
            .filter(|it| !it.is_same_request(awaited) || it.is_outdated);
        let is_certain = !may_be_unread && rivals.clone().next().is_none();
        // Values do not tell a request from an earlier one that asked the same, as a missed one may have.
        let behind = self.count_behind(frame, own);
        let previous = entries
            .clone()
            .rev()
            .filter(|it| it.is_outstanding())
            .take(behind);
        let mut unanswered = entries
            .clone()
            .filter(|it| it.source == Source::SecondMaster)
            .chain(previous);
        let is_repeated = unanswered.any(|it| it.is_same_request(awaited))
            || behind > 1 && frame.at < self.unread_until;
        let is_own = !may_be_unread && !is_repeated && self.is_recognised(frame, awaited, rivals);
        let (earlier_attempt, asked_at) = (earlier_attempt(entries), awaited.asked_at);
        let request = awaited.request.clone();

        self.is_awaiting = false;
        self.behind.insert(frame.sender, behind);
        if frame.pdu.exception() == Some(Exception::ACKNOWLEDGE) {
            self.entries.acknowledge(frame, &[own]);
        } else if frame.pdu == request && is_certain && earlier_attempt.is_none() {
            // It may be the master's next attempt instead, so it proves nothing about other replies.
            self.entries.remove(own);
        } else if is_certain && earlier_attempt.is_none() || !is_certain && is_own {
            self.forget_up_to(own, device);
        } else if follows_junk || timing == Timing::Early {
            // It is likelier to answer something else, so its own reply is still owed.
            self.prolong(&others, frame, None);
        } else {
            let entry = &mut self.entries[own];
            entry.source = Source::Reply(Standing::Presumed);
            (entry.since, entry.until) = (frame.at, frame.at + entry.span);
            let usual = (timing == Timing::Usual).then(|| device.next_reply_within(frame));
            others.push(own);
            self.prolong(&others, frame, usual.map(|it| it + USUAL_ADAPTER_DELAY));
        }
        self.expect_repeat(frame, &request, device);
        if !is_certain {
            return Paired::Ambiguous;
        }
        self.remember(frame, &request);
        Paired::Reply(earlier_attempt.unwrap_or(asked_at))
    }

    /// If the frame is no reply to the `own` entry. Each stall adds to what the device was behind at its last reply.
    fn count_behind(&self, frame: &Frame, own: usize) -> usize {
        let entries = self.entries.of(frame.sender);
        let others = entries.filter(|(index, _)| *index != own).map(|(_, it)| it);
        let last_reply = others.clone().find(|it| it.origin() == Origin::Repeat);
        let owed = others.filter(|it| is_unanswered(it, frame.at));
        let is_new = |it: &&Entry| last_reply.is_none_or(|reply| it.since > reply.since);
        let before = self.behind.get(&frame.sender).copied().unwrap_or(0);
        let added = before.saturating_add(owed.clone().filter(is_new).count());
        added.max(owed.count()).max(1)
    }

    fn awaited(&self) -> Option<usize> {
        let is_masters = |it: &Entry| it.source == Source::SecondMaster;
        let last = || self.entries.iter().rposition(is_masters);
        self.is_awaiting.then(last).flatten()
    }

    fn hear_other(&mut self, frame: &Frame, fitting: &[usize], follows_junk: bool) -> Paired {
        let has = |origin| {
            fitting
                .iter()
                .any(|it| self.entries[*it].origin() == origin)
        };
        let origin = if has(Origin::Repeat) {
            Origin::Repeat
        } else {
            Origin::Late
        };
        match fitting {
            [] => return Paired::Unexpected,
            [only] if origin == Origin::Late && !follows_junk => drop(self.entries.remove(*only)),
            _ => self.prolong(fitting, frame, None),
        }
        Paired::Other(origin)
    }

    fn is_recognised<'a>(
        &self,
        frame: &Frame,
        awaited: &Entry,
        mut rivals: impl Iterator<Item = &'a Entry>,
    ) -> bool {
        let last_reply = |it: &Entry| self.last_replies.get(&(it.address, digest(&it.request)));
        let reply = digest(&frame.pdu);
        frame.pdu.exception().is_none()
            && last_reply(awaited) == Some(&reply)
            && rivals.all(|it| it.is_outstanding() && last_reply(it).is_some_and(|it| *it != reply))
    }

    /// The device has answered this entry. One that it has passed over may still come, unless it answers in order.
    fn forget_up_to(&mut self, answered: usize, device: &Device) {
        let address = self.entries.remove(answered).address;
        let is_settled = |it: &Entry| match it.source {
            Source::Reply(Standing::Presumed) => true,
            Source::SecondMaster => device.answers_in_order(),
            _ => false,
        };
        self.behind.remove(&address);
        self.entries
            .retain(|it| it.address != address || !is_settled(it));
    }

    /// Silence shows that a device is not behind only if it owes nothing else. Otherwise it may have stalled.
    fn allow_for_stall(&mut self, address: Address, now: Moment) {
        let last = self
            .entries
            .of(address)
            .rfind(|(_, it)| is_unanswered(it, now));
        let Some(asked_at) = last.map(|(_, it)| it.since) else {
            return;
        };
        for entry in self.entries.iter_mut().filter(|it| it.address == address) {
            if entry.standing() == Some(Standing::Presumed) && asked_at < entry.since + entry.span {
                entry.span = entry.until.since(entry.since);
            }
        }
    }

    /// If the device is behind, it begins with the next of these now. That takes its `usual` time, or any.
    fn prolong(&mut self, candidates: &[usize], frame: &Frame, usual: Option<Duration>) {
        for index in candidates {
            let entry = &mut self.entries[*index];
            if entry.standing() == Some(Standing::Presumed) {
                entry.span = usual
                    .map_or(entry.until, |it| frame.at + it)
                    .since(entry.since);
            }
        }
    }

    fn expect_repeat(&mut self, frame: &Frame, request: &Pdu, device: &Device) {
        let (address, settings) = (frame.sender, &device.habits.settings);
        self.entries
            .retain(|it| it.address != address || it.origin() != Origin::Repeat);
        let (source, span) = (Source::Repeat(frame.pdu.clone()), settings.timeout);
        self.entries
            .add(address, request, source, frame.at, span + settings.guard())
            .until = frame.at + device.repeats.rest();
    }

    /// When the device's last reply came, if the frame equals it.
    pub fn original_of(&self, frame: &Frame) -> Option<Moment> {
        let mut own = self.entries.of(frame.sender).map(|(_, it)| it);
        own.find(|it| matches!(&it.source, Source::Repeat(reply) if *reply == frame.pdu))
            .map(|it| it.since)
    }

    fn remember(&mut self, frame: &Frame, request: &Pdu) {
        if !request.is_read() {
            return;
        }
        let key = (frame.sender, digest(request));
        if self.last_replies.len() < REPLIES_KEPT || self.last_replies.contains_key(&key) {
            self.last_replies.insert(key, digest(&frame.pdu));
        } else {
            self.last_replies.clear();
        }
    }
}

/// A request of the master that no frame has been taken for, and that may still be answered.
fn is_unanswered(entry: &Entry, at: Moment) -> bool {
    entry.source == Source::SecondMaster && entry.is_due(at)
}

/// Whether a frame that fits this entry, and the awaited reply too, may well be this entry's.
fn may_be(entry: &Entry, frame: &Frame, timing: Timing) -> bool {
    match entry.source {
        // Equal values are too common to refuse, so a copy must give itself away by its time.
        Source::Repeat(_) => timing == Timing::Early || frame.at < entry.until,
        Source::Reply(Standing::Presumed) if timing == Timing::Usual => {
            frame.at < entry.since + entry.span
        }
        _ => entry.is_due(frame.at),
    }
}

/// The master has asked the same before, and a frame may answer either attempt. This is when the earlier one began.
fn earlier_attempt<'a>(entries: impl Iterator<Item = &'a Entry> + Clone) -> Option<Moment> {
    let asked_at = |it: &Entry| it.asked_at;
    let unanswered = entries.clone().filter(|it| it.is_owed(Moment::default()));
    let presumed = entries.filter(|it| it.standing() == Some(Standing::Presumed));
    unanswered
        .map(asked_at)
        .chain(presumed.map(asked_at).max())
        .min()
}

fn digest(pdu: &Pdu) -> u64 {
    let mut hasher = DefaultHasher::new();
    pdu[..].hash(&mut hasher);
    hasher.finish()
}
