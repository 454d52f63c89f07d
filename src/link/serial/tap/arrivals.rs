//! When each byte was on the wire, as far as the times of its deliveries tell.

use std::collections::VecDeque;
use std::ops::Range;

use crate::time::Moment;
use crate::wire::Speed;

struct Delivery {
    positions: Range<u64>,
    at: Moment,
    follows_silence: bool,
}

#[derive(Default)]
pub struct Arrivals {
    deliveries: VecDeque<Delivery>,
    last: Moment,
    /// The latest time that was given out.
    told: Moment,
}

impl Arrivals {
    pub fn last(&self) -> Moment {
        self.last
    }

    /// Whether the line was silent before so many bytes that come now.
    pub fn shows_silence(&self, now: Moment, count: usize, speed: Speed) -> bool {
        now.since(self.last) >= speed.wire_time(count) + speed.t35()
    }

    pub fn note(&mut self, now: Moment, positions: Range<u64>, follows_silence: bool) {
        self.last = now;
        self.deliveries.push_back(Delivery {
            positions,
            at: now,
            follows_silence,
        });
    }

    /// No earlier position will be asked about.
    pub fn forget_before(&mut self, position: u64) {
        let is_past = |it: &Delivery| it.positions.end < position;
        self.deliveries
            .drain(..self.deliveries.partition_point(is_past));
    }

    /// As `end_of`, for bytes that are done with. No earlier time is given after that.
    pub fn advance_to(&mut self, position: u64, speed: Speed) -> Moment {
        self.told = self.end_of(position, speed);
        self.told
    }

    /// When the bytes up to this position had ended. Those that came with them took their time on the wire too.
    pub fn end_of(&self, position: u64, speed: Speed) -> Moment {
        let mut all = self.deliveries.iter();
        let at = all.find(|it| it.positions.end >= position).map(|it| {
            let later = speed.wire_time((it.positions.end - position) as usize);
            Moment(it.at.0.saturating_sub(later))
        });
        self.told.max(at.unwrap_or(self.last))
    }

    pub fn has_silence_before(&self, position: u64) -> bool {
        let mut all = self.deliveries.iter();
        all.any(|it| it.positions.start == position && it.follows_silence)
    }
}
