//! Devices that send a reply twice.
//!
//! The second copy would pass as the answer to the next request of the same shape. Two things give
//! it away: it equals a recent reply, and it comes sooner than the device ever answers.

use std::time::Duration;

use super::expected::Chance;
use super::frame::{Frame, Onset};

/// Replies without a copy after which a device is trusted again.
const PROBATION: u32 = 100;
const KNOWN_PACE: u8 = 3;
/// A true reply can be doubted too, and must not wait out a generous timeout.
const LONGEST_DOUBT: Duration = Duration::from_secs(1);
const TRUE_EQUALS: u8 = 8;
const NETWORK_JITTER: Duration = Duration::from_millis(50);
const JITTER: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Repeats {
    is_behind_network: bool,
    /// The network itself makes copies, however well the device behaves.
    is_udp: bool,
    fastest: Option<Duration>,
    latest: Duration,
    /// Replies that `fastest` is drawn from.
    timed: u8,
    /// The longest time from a reply to its copy.
    lag: Duration,
    probation: u32,
    /// Replies that were accepted although they equalled one to another request.
    true_equals: u8,
    has_copy_since_timeout: bool,
    /// Since its last reply.
    timeouts_after_copies: u8,
}

impl Repeats {
    pub fn new(is_behind_network: bool, is_udp: bool) -> Self {
        Self {
            is_behind_network,
            is_udp,
            ..Self::default()
        }
    }

    /// That a frame which equals a recent reply is a copy of it. `is_same_request` if the same was asked both times.
    pub fn chance_of_copy(&self, frame: &Frame, is_same_request: bool) -> Chance {
        // The same answer to the same question is the normal case. It is doubted only if no device could be so quick.
        let is_routine = is_same_request && frame.onset == Onset::Plausible;
        // A network hides when a copy came, so there it is doubted at any time, until some such have proved true.
        let is_untried = self.true_equals < TRUE_EQUALS || self.probation > 0 || self.is_udp;
        let by_network = (self.is_behind_network && is_untried && !is_same_request)
            .then(|| frame.after.max(2 * self.latest) + self.lag + NETWORK_JITTER);
        // A device whose pace is well known gets long; a first slow reply proves little.
        let least = if self.timed >= KNOWN_PACE {
            LONGEST_DOUBT
        } else {
            Duration::ZERO
        };
        let by_time =
            (!is_routine && self.is_early(frame)).then(|| least.max(2 * self.latest + JITTER));
        match by_time.max(by_network) {
            Some(_) if frame.onset == Onset::Premature => Chance::Certain,
            Some(wait) => Chance::Small(wait),
            None => Chance::Harmless,
        }
    }

    pub fn is_early(&self, frame: &Frame) -> bool {
        let by_time = |fastest: Duration| frame.after < fastest * 3 / 4;
        frame.is_found_late
            || self
                .fastest
                .map_or(frame.onset != Onset::Plausible, by_time)
    }

    /// How long the device is left alone after a reply, so that a copy arrives while nothing is expected.
    pub fn rest(&self) -> Duration {
        if self.probation == 0 {
            Duration::ZERO
        } else {
            self.lag * 3 / 2 + JITTER
        }
    }

    /// `after` is `None` if the reply may have been a late one. `equals_other` if another request has just had the same.
    pub fn note_reply(&mut self, after: Option<Duration>, equals_other: bool) {
        self.true_equals = self.true_equals.saturating_add(equals_other.into());
        (self.has_copy_since_timeout, self.timeouts_after_copies) = (false, 0);
        if let Some(after) = after {
            // What `note_timeout` supposed gives way to what is measured.
            let measured = self.fastest.filter(|_| self.timed > 0);
            self.fastest = Some(measured.map_or(after, |fastest| fastest.min(after)));
            (self.latest, self.timed) = (after, self.timed.saturating_add(1));
        }
        self.probation = self.probation.saturating_sub(1);
        if self.probation == 0 {
            self.lag = Duration::ZERO;
        }
    }

    /// A copy came `lag` after its original.
    pub fn note_copy(&mut self, lag: Duration) {
        (self.lag, self.probation, self.has_copy_since_timeout) =
            (self.lag.max(lag), PROBATION, true);
    }

    /// If nothing but supposed copies come, they may be true replies from a device that has turned quick.
    pub fn note_timeout(&mut self) {
        if std::mem::take(&mut self.has_copy_since_timeout) {
            self.timeouts_after_copies += 1;
        }
        if self.timeouts_after_copies >= 2 {
            (self.fastest, self.timed, self.timeouts_after_copies) = (Some(Duration::ZERO), 0, 0);
        }
    }

    /// It has answered sooner than the line's baud rate allows, so that rate is not the true one.
    pub fn outruns_the_wire(&self) -> bool {
        self.fastest == Some(Duration::ZERO)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Moment;
    use crate::wire::{Address, Pdu};

    #[test]
    fn a_device_that_was_thought_to_have_turned_quick_is_timed_anew() {
        let usual = Duration::from_millis(6);
        let reply = Pdu::from_hex("03 02 0007");
        let instant_copy = Frame::new(
            Address::new(1),
            reply,
            Default::default(),
            Moment::default(),
            0,
        );
        let doubts =
            |repeats: &Repeats| repeats.chance_of_copy(&instant_copy, true) > Chance::Harmless;
        for (next, is_doubted) in [(usual, true), (Duration::ZERO, false)] {
            let mut repeats = Repeats::default();
            repeats.note_reply(Some(usual), false);
            for _ in 0..2 {
                assert!(doubts(&repeats));
                repeats.note_copy(usual);
                repeats.note_timeout();
            }
            assert!(!doubts(&repeats));
            repeats.note_reply(Some(next), false);
            assert_eq!(doubts(&repeats), is_doubted);
        }
    }
}
