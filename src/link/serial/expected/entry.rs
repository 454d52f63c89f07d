//! One frame that may still arrive: what it looks like, when it can come, and what it holds up.

use std::ops::Range;
use std::time::Duration;

use super::super::device::Device;
use super::super::frame::Frame;
use crate::device::Telegram;
use crate::time::Moment;
use crate::wire::reply::{Fit, expected_len, fit, has_byte_count, longest_len};
use crate::wire::{Address, Pdu};

/// Address, function code and byte count: with these wrecked, a reply's data is read as frames.
const HEADING: usize = 3;
/// The scanner knows the awaited reply by less than its whole heading.
const JUNK_THAT_HIDES_THE_AWAITED: usize = 9;
/// An overdue reply is remembered for so many times the time that it had.
const MEMORY: u32 = 5;

/// When the first copy of our own frame is its echo.
#[derive(Clone, PartialEq, Eq)]
pub struct EchoWindow {
    /// It is, if it is complete at such a time after we began to send.
    pub certain: Range<Duration>,
    /// At other times it is if a reply follows within this. With `None` it is not.
    pub second_copy: Option<Duration>,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Source {
    /// The reply to a telegram of ours: the awaited one, or a late one.
    Reply(Standing),
    SecondMaster,
    Echo(EchoWindow),
    /// A second copy of this reply.
    Repeat(Pdu),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Owed,
    /// An exception came that fits other entries too. Another would, so all telegrams of its function wait.
    Unplaced,
    /// The device has taken the request with exception 05, and is busy with it.
    Acknowledged,
    /// The device has answered a later telegram, or something damaged came in its place. So the very same read may
    /// go, and exceptions are believed: else a meter that ignores one read could never refuse another.
    Unlikely,
    /// It has been answered, unless that frame was something improbable. The true one would follow at once.
    Presumed,
    /// With `resync`, the device has answered a later telegram. It is kept only to catch a device that is out of order.
    RuledOut,
}

/// What a frame is, other than the reply. Of two that it fits, the later here is the likelier.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    OutOfOrder,
    Repeat,
    Late,
    SecondMaster,
    Echo,
}

/// That a frame which fits the awaited reply is another entry's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Chance {
    /// None to speak of, or it would give the same answer.
    Harmless,
    /// It is if another follows. That should have begun within this time from the request's end.
    Small(Duration),
    Real,
    Certain,
}

pub struct Entry {
    pub address: Address,
    pub request: Pdu,
    pub source: Source,
    /// When the entry was made. A reply's values are no older.
    pub asked_at: Moment,
    /// A device that has nothing else to do sends it within `span` from `since`.
    pub since: Moment,
    pub span: Duration,
    /// Later than that if the device may have to finish others first.
    pub until: Moment,
    /// Its values may have been changed since it was asked for.
    pub is_outdated: bool,
    /// Its address was heard in noise, so it may have begun and paused.
    pub may_have_begun: bool,
}

impl Entry {
    pub fn standing(&self) -> Option<Standing> {
        match self.source {
            Source::Reply(standing) => Some(standing),
            _ => None,
        }
    }

    /// Whether it is a reply that has not come, whoever asked.
    pub fn is_outstanding(&self) -> bool {
        match self.source {
            Source::Reply(standing) => standing != Standing::RuledOut,
            ref other => *other == Source::SecondMaster,
        }
    }

    pub fn is_due(&self, at: Moment) -> bool {
        self.is_outstanding() && self.until > at
    }

    /// Whether the device may well be working on it.
    pub fn is_owed(&self, at: Moment) -> bool {
        self.is_due(at)
            && !matches!(
                self.standing(),
                Some(Standing::Unlikely | Standing::Presumed)
            )
    }

    /// An overdue reply holds nothing up, and is kept so that it is known for what it is if it does come.
    pub fn is_over(&self, now: Moment) -> bool {
        let memory = match self.source {
            Source::Reply(Standing::Presumed | Standing::RuledOut) => Duration::ZERO,
            Source::SecondMaster | Source::Echo(_) => Duration::ZERO,
            Source::Repeat(_) => self.span,
            Source::Reply(_) => self.span * MEMORY,
        };
        self.until <= now && now.since(self.since) >= memory
    }

    pub fn origin(&self) -> Origin {
        match self.source {
            Source::Reply(Standing::RuledOut) => Origin::OutOfOrder,
            Source::Reply(_) => Origin::Late,
            Source::SecondMaster => Origin::SecondMaster,
            Source::Echo(_) => Origin::Echo,
            Source::Repeat(_) => Origin::Repeat,
        }
    }

    pub fn fit(&self, frame: &Frame, device: &Device) -> Fit {
        match &self.source {
            _ if self.is_over(frame.asked_at) => Fit::No,
            Source::Echo(_) if frame.is_first_copy => Fit::Exact,
            Source::Echo(_) => Fit::No,
            Source::Repeat(reply) if *reply != frame.pdu => Fit::No,
            // A device that gives one odd block may give just the same to another read.
            Source::Repeat(_) if self.request.is_read() => fit(&self.request, &frame.pdu),
            _ => device.habits.fit(&self.request, &frame.pdu),
        }
    }

    /// Whether the frame may be register data from within the wreck of this one.
    pub fn may_contain(&self, frame: &Frame, is_awaited: bool) -> bool {
        let (junk, least_junk) = match is_awaited {
            true => (frame.junk_before, JUNK_THAT_HIDES_THE_AWAITED),
            false => (
                frame.junk_before.saturating_add(frame.earlier_junk),
                HEADING,
            ),
        };
        let has_room = || {
            has_byte_count(self.request.function())
                && longest_len(&self.request) >= 2 + frame.raw.len()
        };
        match &self.source {
            _ if frame.is_first_copy => false,
            _ if self.may_have_begun && !is_awaited => self.is_due(frame.asked_at) && has_room(),
            _ if junk == 0 => false,
            Source::Repeat(reply) => reply.windows(frame.raw.len()).any(|it| *it == frame.raw),
            _ => self.is_due(frame.asked_at) && junk >= least_junk && has_room(),
        }
    }

    /// For a frame that fits this entry as well as it fits the reply to `awaited`.
    pub fn chance(&self, frame: &Frame, awaited: &Self, device: &Device) -> Chance {
        let is_same = self.is_same_request(awaited);
        match &self.source {
            Source::Echo(window) if window.certain.contains(&frame.at.since(frame.asked_at)) => {
                Chance::Certain
            }
            Source::Echo(window) => window
                .second_copy
                .map_or(Chance::Harmless, |wait| Chance::Small(frame.after + wait)),
            // Its original has just failed to answer the telegram.
            Source::Repeat(_) if self.since > frame.asked_at => Chance::Real,
            // Equal values are too common to refuse, so a copy must give itself away by its time.
            Source::Repeat(_) => device.repeats.chance_of_copy(frame, is_same),
            Source::SecondMaster => Chance::Real,
            Source::Reply(Standing::RuledOut) => Chance::Harmless,
            Source::Reply(Standing::Unlikely | Standing::Presumed)
                if frame.pdu.exception().is_some() || self.until <= frame.asked_at =>
            {
                Chance::Harmless
            }
            Source::Reply(_) if self.until <= frame.asked_at => device.chance_of_overdue(frame),
            // The telegram would have waited, had it made a difference.
            Source::Reply(_) if is_same => Chance::Harmless,
            Source::Reply(_) => Chance::Real,
        }
    }

    /// Whether the telegram must wait for this entry's time to end.
    ///
    /// Only its normal reply is thought of. Its exception would fit any entry of its function, but to wait for that
    /// would stop the device after every timeout, for a case that is rare and is noticed.
    pub fn holds_up(
        &self,
        to: Address,
        telegram: &Telegram,
        is_retry: bool,
        device: &Device,
    ) -> bool {
        let is_same = self.address == to && self.request == telegram.pdu;
        match self.source {
            Source::Echo(_) | Source::Reply(Standing::RuledOut) => false,
            // These would collide with the telegram or its reply, whatever that is.
            Source::Repeat(_) | Source::SecondMaster | Source::Reply(Standing::Acknowledged) => {
                true
            }
            Source::Reply(Standing::Presumed) => self.is_alike(&telegram.pdu, device),
            Source::Reply(_) if is_same && is_retry => false,
            Source::Reply(Standing::Unlikely) if is_same && telegram.is_harmless() => {
                self.is_outdated
            }
            Source::Reply(Standing::Unplaced) => self.request.function() == telegram.pdu.function(),
            Source::Reply(_) => self.is_alike(&telegram.pdu, device),
        }
    }

    pub fn weaken(&mut self, standing: Standing, until: Moment) {
        (self.source, self.until) = (Source::Reply(standing), self.until.min(until));
    }

    fn is_alike(&self, request: &Pdu, device: &Device) -> bool {
        are_alike(&self.request, request, device)
    }

    pub fn is_same_request(&self, other: &Self) -> bool {
        self.address == other.address && self.request == other.request
    }
}

/// Whether the normal reply to one request could pass for that to the other.
pub fn are_alike(a: &Pdu, b: &Pdu, device: &Device) -> bool {
    let sizes_differ = || {
        let sizes = expected_len(a).zip(expected_len(b));
        sizes.is_some_and(|(a, b)| a != b) && !device.habits.has_odd_sizes()
    };
    a.function() == b.function() && !sizes_differ()
}
