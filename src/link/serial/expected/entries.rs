//! The entries in the order of their requests, and how one's time follows from the others'.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::super::device::Device;
use super::super::frame::Frame;
use super::entry::{Entry, Source, Standing};
use crate::time::Moment;
use crate::wire::reply::Fit;
use crate::wire::{Address, Pdu};

const OVERDUE_KEPT: usize = 32;

#[derive(Default)]
pub struct Entries {
    all: Vec<Entry>,
    /// The far end does not say which device a reply is from, so all count as one.
    pub is_anonymous: bool,
}

impl Deref for Entries {
    type Target = Vec<Entry>;

    fn deref(&self) -> &Vec<Entry> {
        &self.all
    }
}

impl DerefMut for Entries {
    fn deref_mut(&mut self) -> &mut Vec<Entry> {
        &mut self.all
    }
}

impl Entries {
    pub fn of(&self, address: Address) -> impl DoubleEndedIterator<Item = (usize, &Entry)> + Clone {
        let all = self.all.iter().enumerate();
        all.filter(move |(_, it)| it.address == address || self.is_anonymous)
    }

    pub fn add(
        &mut self,
        address: Address,
        request: &Pdu,
        source: Source,
        since: Moment,
        span: Duration,
    ) -> &mut Entry {
        // A device that queues what it hears begins when it has finished the others.
        let owed = self.of(address).filter(|(_, it)| it.is_owed(since));
        let begins = owed.map(|(_, it)| it.until).fold(since, Ord::max);
        self.all.push_mut(Entry {
            address,
            request: request.clone(),
            source,
            asked_at: since,
            since,
            span,
            until: begins + span,
            is_outdated: false,
            may_have_begun: false,
        })
    }

    pub fn acknowledge(&mut self, frame: &Frame, candidates: &[usize]) {
        for index in candidates {
            let entry = &mut self.all[*index];
            if let Source::Reply(standing) = &mut entry.source {
                *standing = Standing::Acknowledged;
            }
            (entry.since, entry.until) = (frame.at, entry.until.max(frame.at + entry.span));
        }
        let addresses = self.all.iter_mut().filter(|it| it.address == frame.sender);
        addresses
            .filter(|it| it.is_owed(frame.at))
            .fold(frame.at, |free, it| {
                it.until = it.until.max(free + it.span);
                it.until
            });
    }

    pub fn note_change(&mut self, address: Address) {
        let reached = self.all.iter_mut().filter(|it| it.address.meets(address));
        reached.for_each(|it| it.is_outdated = true);
    }

    pub fn pass_over(&mut self, frame: &Frame, answered: usize, standing: Standing) {
        if self.all[answered].standing().is_none() {
            return;
        }
        let earlier = self.all[..answered].iter_mut();
        for entry in earlier.filter(|it| it.address == frame.sender) {
            match entry.standing() {
                None | Some(Standing::Acknowledged | Standing::RuledOut) => {}
                Some(Standing::Presumed) if standing == Standing::Unlikely => {}
                Some(_) => entry.weaken(standing, entry.since + entry.span),
            }
        }
    }

    /// Whichever frame this was, an overdue reply has been allowed for once.
    pub fn forget_overdue(&mut self, frame: &Frame, device: &Device) {
        let is_anonymous = self.is_anonymous;
        self.all.retain(|it| {
            let is_overdue = it.is_outstanding() && !it.is_due(frame.asked_at);
            let is_senders = it.address == frame.sender || is_anonymous;
            !(is_overdue && is_senders && it.fit(frame, device) == Fit::Exact)
        });
    }

    /// The device has finished whatever has left the list, so what it still owes is due sooner.
    pub fn restack(&mut self, frame: &Frame) {
        let (mut free, is_anonymous) = (frame.at, self.is_anonymous);
        let own = self
            .all
            .iter_mut()
            .filter(|it| it.address == frame.sender || is_anonymous);
        for entry in own.filter(|it| it.is_owed(frame.at)) {
            entry.until = entry.until.min(entry.since.max(free) + entry.span);
            free = free.max(entry.until);
        }
    }

    pub fn tidy(&mut self, now: Moment) {
        self.all.retain(|it| !it.is_over(now));
        self.keep_latest(OVERDUE_KEPT, |it| {
            it.standing().is_some() && !it.is_due(now)
        });
    }

    pub fn keep_latest(&mut self, count: usize, is_counted: impl Fn(&Entry) -> bool) {
        let mut excess = self
            .all
            .iter()
            .filter(|it| is_counted(it))
            .count()
            .saturating_sub(count);
        self.all.retain(|it| {
            let goes = excess > 0 && is_counted(it);
            excess -= usize::from(goes);
            !goes
        });
    }
}
