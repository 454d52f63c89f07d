//! What every kind of link offers.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use crate::device::Telegram;
use crate::event::Event;
use crate::settings::Settings;
use crate::time::{Moment, Wake};
use crate::wire::{Address, Pdu, Speed};

#[derive(Clone, Debug)]
pub struct Outgoing {
    /// Names the telegram in its report.
    pub number: u64,
    pub address: Address,
    pub telegram: Telegram,
    pub attempt: Attempt,
}

/// What depends on a telegram's reply coming in time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    /// Its request fails without one.
    Last,
    /// It would be sent again.
    Repeatable,
    /// It is the read from `resync_read`, which nobody has asked for.
    Resync,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Ending {
    /// `may_be_late` if it could as well be the reply to an earlier telegram.
    Reply {
        pdu: Pdu,
        may_be_late: bool,
    },
    /// No reply was due.
    Sent,
    Timeout,
    /// What came was unusable.
    Corrupt,
    /// The port went away.
    Lost,
    /// The far end closed the connection first. The telegram does no harm, and may go again on the next.
    Interrupted,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Report {
    /// Every telegram gets exactly one. `took` is its use of the line.
    Ended {
        number: u64,
        ending: Ending,
        took: Duration,
    },
    /// Somebody else may have changed this device.
    ForeignWrite(Address),
    /// On a line that only listens: a request that is no read.
    OverheardChange(Address, Pdu),
    /// There too: a certain reply, whose values are no older than `asked_at`.
    OverheardReply {
        address: Address,
        request: Pdu,
        reply: Pdu,
        asked_at: Moment,
    },
}

/// When a telegram could go. This is all that a schedule asks of a link.
pub trait Availability {
    /// Whether it can take another telegram at all.
    fn is_free(&self) -> bool;
    /// Whether one device may have several reads in flight.
    fn is_pipelined(&self) -> bool {
        false
    }
    /// Until then its reply could be mistaken. Other telegrams may go meanwhile.
    /// A retry may be answered by the reply to its earlier attempt.
    fn guard_end(&self, address: Address, telegram: &Telegram, is_retry: bool) -> Moment;
    /// Until then the line must stay silent before a telegram to this device.
    fn gap_end(&self, address: Address) -> Moment;
    /// The devices with `resync` that may still send a reply.
    fn devices_to_resync(&self, _now: Moment) -> Vec<Address> {
        Vec::new()
    }
    /// A read whose reply would end the guard for the `waiting` request, and when it could go.
    fn resync_read(&self, _now: Moment, _: Address, _waiting: &Pdu) -> Option<(Moment, Pdu)> {
        None
    }
}

/// The caller reports what happened with `handle_*`, then asks what follows with `poll_*`.
pub trait Link: Availability {
    /// Returns the frame, to be sent now in one write.
    fn send(&mut self, now: Moment, outgoing: Outgoing) -> Bytes;
    /// What a serial port must be set to for that frame, and until the next.
    fn speed(&self) -> Speed;
    /// That frame began to leave between these moments.
    fn handle_transmitted(&mut self, began: Range<Moment>);
    fn handle_bytes(&mut self, now: Moment, bytes: &[u8]);
    fn handle_time(&mut self, now: Moment);
    /// `has_wire_time` is false for a pseudo-terminal, where a reply may come faster than any wire.
    fn handle_opened(&mut self, now: Moment, has_wire_time: bool);
    /// The port was closed between two telegrams, and is being opened again.
    fn handle_reopening(&mut self, now: Moment);
    fn handle_lost(&mut self, now: Moment);
    fn reconfigure(&mut self, settings: &Settings);
    fn poll_wake(&self) -> Option<Wake>;
    fn poll_report(&mut self) -> Option<Report>;
    fn poll_event(&mut self) -> Option<Event>;
    /// Until then a late reply may come that another user of the line could mistake.
    fn replies_owed_until(&self) -> Moment {
        Moment::default()
    }
    /// Whether the port seems to have stalled, and no telegram is on the line. It takes none until it is reopened.
    fn wants_reopen(&self) -> bool;
}
