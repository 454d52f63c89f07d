//! What any link needs when it runs over a connection that comes and goes.
//!
//! Some far ends hang up after each reply. A telegram that crosses their FIN is lost, and a write cannot
//! be sent again. So a write waits until it is known whether the connection stays.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::contract::{Availability, Ending, Link, Outgoing, Report};
use super::markers::Markers;
use crate::device::Telegram;
use crate::event::Event;
use crate::settings::{Settings, Transport};
use crate::time::{Moment, Wake};
use crate::wire::{Address, Pdu, Speed};

/// A far end that has not hung up this long after a reply is taken to stay.
const HANG_UP_TIME: Duration = Duration::from_millis(250);
/// And one that is known to hang up, to have changed its ways.
const LONGEST_HANG_UP_TIME: Duration = Duration::from_millis(500);
/// A serial server may begin a connection with what it received during the gap.
pub const BACKLOG_TIME: Duration = Duration::from_millis(200);

/// What it keeps over so short a gap is no later than any other late reply.
const QUICK_RECONNECT: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Habit {
    Unknown,
    Stays,
    HangsUp,
}

pub struct OverConnection<L> {
    link: L,
    markers: Markers,
    settings: Settings,
    habit: Habit,
    /// On this connection.
    replies: u32,
    last_reply: Moment,
    silent_until: Moment,
    /// When bytes last came that may have been kept from the link, though they were on the wire.
    last_filtered: Option<Moment>,
    /// Their numbers, and whether they are harmless.
    in_flight: Vec<(u64, bool)>,
    /// A reply may still come that nobody waits for. At first, that to another program's request.
    has_unanswered: bool,
    closed_at: Moment,
    is_connected: bool,
    reports: VecDeque<Report>,
}

impl<L: Link> OverConnection<L> {
    pub fn new(link: L, settings: &Settings) -> Self {
        Self {
            link,
            markers: Markers::new(settings),
            settings: settings.clone(),
            habit: match settings.is_udp {
                true => Habit::Stays,
                false => Habit::Unknown,
            },
            replies: 0,
            last_reply: Moment::default(),
            silent_until: Moment::default(),
            last_filtered: None,
            in_flight: Vec::new(),
            has_unanswered: true,
            closed_at: Moment::default(),
            is_connected: false,
            reports: VecDeque::new(),
        }
    }

    /// Until then a telegram could cross the far end's FIN. For a harmless one that is risked once.
    fn may_hang_up_until(&self, is_harmless: bool) -> Moment {
        let hang_up_time = match self.habit {
            _ if self.replies != 1 => None,
            Habit::HangsUp => Some(LONGEST_HANG_UP_TIME),
            Habit::Unknown if !is_harmless => Some(HANG_UP_TIME),
            _ => None,
        };
        hang_up_time
            .map(|time| self.last_reply + time)
            .unwrap_or_default()
    }

    fn note_closed(&mut self, now: Moment) {
        if std::mem::take(&mut self.is_connected) {
            self.closed_at = now;
        }
    }

    fn take_reports(&mut self) {
        while let Some(mut report) = self.link.poll_report() {
            if let Report::Ended { number, ending, .. } = &mut report {
                let is_harmless = self.in_flight.contains(&(*number, true));
                self.in_flight.retain(|(own, _)| own != number);
                match ending {
                    Ending::Reply { .. } => self.replies = self.replies.saturating_add(1),
                    Ending::Lost if is_harmless => {
                        (*ending, self.has_unanswered) = (Ending::Interrupted, true)
                    }
                    _ => self.has_unanswered = true,
                }
                if self.replies > 1 {
                    self.habit = Habit::Stays;
                }
            }
            self.reports.push_back(report);
        }
    }
}

impl<L: Link> Availability for OverConnection<L> {
    fn is_free(&self) -> bool {
        self.link.is_free() && (self.in_flight.is_empty() || self.habit == Habit::Stays)
    }

    fn is_pipelined(&self) -> bool {
        self.link.is_pipelined()
    }

    fn guard_end(&self, address: Address, telegram: &Telegram, is_retry: bool) -> Moment {
        let own = self.may_hang_up_until(telegram.is_harmless());
        self.link.guard_end(address, telegram, is_retry).max(own)
    }

    fn gap_end(&self, address: Address) -> Moment {
        let after_filtered = self
            .last_filtered
            .map(|at| at + self.settings.device(address).frame_gap);
        let own = self.silent_until.max(after_filtered.unwrap_or_default());
        self.link.gap_end(address).max(own)
    }

    fn devices_to_resync(&self, now: Moment) -> Vec<Address> {
        self.link.devices_to_resync(now)
    }

    fn resync_read(&self, now: Moment, address: Address, waiting: &Pdu) -> Option<(Moment, Pdu)> {
        let (at, read) = self.link.resync_read(now, address, waiting)?;
        Some((at.max(self.may_hang_up_until(true)), read))
    }
}

impl<L: Link> Link for OverConnection<L> {
    fn send(&mut self, now: Moment, outgoing: Outgoing) -> Bytes {
        self.in_flight
            .push((outgoing.number, outgoing.telegram.is_harmless()));
        let frame = self.link.send(now, outgoing);
        self.markers.note_request(&frame);
        frame
    }

    fn speed(&self) -> Speed {
        self.link.speed()
    }

    fn handle_transmitted(&mut self, began: Range<Moment>) {
        self.link.handle_transmitted(began);
    }

    fn handle_bytes(&mut self, now: Moment, bytes: &[u8]) {
        let stripped = self.markers.is_in_use().then(|| self.markers.strip(bytes));
        self.last_filtered = stripped.is_some().then_some(now);
        let bytes = stripped.as_deref().unwrap_or(bytes);
        if bytes.is_empty() {
            return;
        }
        if !self.in_flight.is_empty() {
            self.last_reply = now;
        }
        self.link.handle_bytes(now, bytes);
    }

    fn handle_time(&mut self, now: Moment) {
        self.link.handle_time(now);
    }

    fn handle_opened(&mut self, now: Moment, has_wire_time: bool) {
        let may_have_backlog = self.settings.transport == Transport::SerialServer
            && now.since(self.closed_at) > QUICK_RECONNECT
            && std::mem::take(&mut self.has_unanswered);
        let backlog_time = if may_have_backlog {
            BACKLOG_TIME
        } else {
            Duration::ZERO
        };
        (self.replies, self.silent_until) =
            (0, now + self.settings.connect_delay.max(backlog_time));
        self.is_connected = true;
        self.markers.note_connection();
        self.link.handle_opened(now, has_wire_time);
    }

    fn handle_reopening(&mut self, now: Moment) {
        self.note_closed(now);
        self.link.handle_reopening(now);
    }

    fn handle_lost(&mut self, now: Moment) {
        self.link.handle_lost(now);
        self.take_reports();
        if std::mem::take(&mut self.replies) == 1 && now.since(self.last_reply) < HANG_UP_TIME {
            self.habit = Habit::HangsUp;
        }
        self.note_closed(now);
    }

    fn reconfigure(&mut self, settings: &Settings) {
        self.settings = settings.clone();
        self.markers.reconfigure(settings);
        self.link.reconfigure(settings);
    }

    fn poll_wake(&self) -> Option<Wake> {
        self.link.poll_wake()
    }

    fn poll_report(&mut self) -> Option<Report> {
        self.take_reports();
        self.reports.pop_front()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.link.poll_event()
    }

    fn replies_owed_until(&self) -> Moment {
        self.link.replies_owed_until()
    }

    fn wants_reopen(&self) -> bool {
        self.link.wants_reopen()
    }
}
