//! What goes into a line, what comes out, and what it reports on the way.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::time::Moment;
use crate::wire::{Address, Pdu, Request, Span};

/// One connection. Clients take turns, and each one's requests to a device keep their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Priority {
    #[default]
    Normal,
    High,
}

#[derive(Clone, Copy, Debug)]
pub struct Unread {
    pub since: Moment,
    pub client_has_closed: bool,
}

/// When a client stops waiting for an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deadline {
    /// The site has said so. The request is answered by then, whatever its state.
    Stated(Moment),
    /// Most clients do. The request is answered then only if it is about to fail anyway.
    Assumed(Moment),
}

impl Deadline {
    pub fn at(self) -> Moment {
        let (Self::Stated(at) | Self::Assumed(at)) = self;
        at
    }
}

pub struct Submission<T> {
    pub client: ClientId,
    /// The client's address, for the traffic view.
    pub peer: Option<Arc<str>>,
    pub priority: Priority,
    pub address: Address,
    pub pdu: Pdu,
    /// Set if it lay unread for lack of room: others may have overtaken it.
    pub unread: Option<Unread>,
    pub deadline: Option<Deadline>,
    /// The caller's own note of where the answer goes.
    pub token: T,
}

impl<T> Submission<T> {
    pub fn new(client: ClientId, address: Address, pdu: Pdu, token: T) -> Self {
        Self {
            client,
            peer: None,
            priority: Priority::Normal,
            address,
            pdu,
            unread: None,
            deadline: None,
            token,
        }
    }
}

/// A sign that a client has stopped waiting for its reads. It is no proof: it may be patient.
#[derive(Clone, Copy, Debug)]
pub struct MovedOn {
    pub client: ClientId,
    /// From its last request to this sign.
    pub waited: Duration,
    /// It has closed its sending side. Otherwise it has sent another request.
    pub has_closed: bool,
}

/// Every submission gets exactly one.
pub struct Answer<T> {
    pub token: T,
    pub outcome: Outcome,
    pub reply: Pdu,
}

/// Declares an enum whose variants are a metric's label values.
macro_rules! labelled {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $label:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name { $($(#[$doc])* $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)* }
            }
        }
    };
}
pub(crate) use labelled;

labelled! {
    Outcome {
        Ok = "ok",
        /// The device's own exception.
        Exception = "exception",
        Timeout = "timeout",
        Corrupt = "corrupt",
        Offline = "offline",
        Busy = "busy",
        Refused = "refused",
        PortDown = "port_down",
        /// A read whose client left before it was sent.
        Dropped = "dropped",
        /// A read on a line that only listens, for which there are no fresh values.
        NotOverheard = "not_overheard",
    }
}

labelled! {
    LineError {
        Checksum = "checksum",
        Noise = "noise",
        LateReply = "late_reply",
        DuplicateReply = "duplicate_reply",
        WrongAddress = "wrong_address",
        /// Intact and from the right device, but no answer to the request.
        WrongReply = "wrong_reply",
        /// Shorter than the same read was answered before.
        ShortReply = "short_reply",
        /// A second master's.
        ForeignRequest = "foreign_request",
        /// On a line that only listens: it may answer either of two requests.
        AmbiguousReply = "ambiguous_reply",
    }
}

labelled! {
    /// Things counted per device.
    Tally {
        Telegram = "telegrams",
        Overheard = "overheard_requests",
        Retry = "retries",
        Resync = "resync_reads",
        SplitRequest = "split_requests",
        PartialWrite = "partial_writes",
        SharedRead = "shared_reads",
        CacheHit = "cache_hits",
        CacheMiss = "cache_misses",
        Poll = "polls",
        Prefetch = "prefetches",
        PrefetchHit = "prefetch_hits",
        PrefetchMiss = "prefetch_misses",
        PrefetchWasted = "prefetches_wasted",
        Superseded = "superseded_reads",
        HighPriority = "high_priority_requests",
        EepromWrite = "eeprom_writes",
        EepromSpared = "eeprom_writes_spared",
        LostClearingRead = "lost_clearing_reads",
    }
}

/// Whether a device answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Unasked,
    Online,
    /// Its last request went unanswered, but it is not offline yet.
    Failing,
    /// It has never answered, or nothing usable comes any more.
    Unheard,
    Offline,
    LineDown,
}

impl Health {
    /// As a virtual device's health register has it.
    pub fn code(self) -> u16 {
        match self {
            Self::Unasked => 0,
            Self::Online | Self::Failing => 1,
            Self::Unheard | Self::Offline => 2,
            Self::LineDown => 3,
        }
    }

    pub fn is_failing(self) -> bool {
        !matches!(self, Self::Unasked | Self::Online)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrafficKind {
    Request,
    Reply,
    Echo,
    Error(LineError),
}

/// Bytes that were on the line.
#[derive(Clone, Debug)]
pub struct Traffic {
    pub at: Moment,
    pub kind: TrafficKind,
    pub raw: Bytes,
    pub address: Option<Address>,
    /// Present if the frame was intact.
    pub pdu: Option<Pdu>,
}

impl Traffic {
    /// Whether a second master may have changed something with it.
    pub fn may_be_foreign_write(&self) -> bool {
        let change = self.pdu.as_ref().filter(|pdu| !pdu.is_read());
        match self.kind {
            TrafficKind::Error(LineError::ForeignRequest) => change.is_some(),
            // A supposed copy of a confirmation has the same bytes as the write.
            TrafficKind::Error(LineError::DuplicateReply) => {
                change.is_some_and(Request::is_well_formed)
            }
            _ => false,
        }
    }
}

/// Where the line's time went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub wire: Duration,
    /// The gaps that the protocol and the site require.
    pub silence: Duration,
    /// Waiting for a device, beyond the silence before its reply.
    pub device: Duration,
}

impl std::ops::AddAssign for Usage {
    fn add_assign(&mut self, more: Self) {
        self.wire += more.wire;
        self.silence += more.silence;
        self.device += more.device;
    }
}

/// What became of a telegram.
#[derive(Clone, Debug)]
pub enum End {
    Reply(Pdu),
    Silence,
    /// What came was unusable.
    Damage,
    /// No reply was due, or the port went away.
    Other,
}

#[derive(Clone, Debug)]
pub enum Event {
    Traffic(Traffic),
    /// The telegram that has just gone out is for this client.
    SentFor(Arc<str>),
    /// Every telegram gets exactly one.
    Ended {
        address: Address,
        request: Pdu,
        end: End,
    },
    /// The request is malformed, or breaks one of the device's rules.
    Refused {
        address: Address,
        request: Pdu,
    },
    /// A telegram's use of the line is over.
    Used(Usage),
    /// `after` runs from the end of the request to the start of the reply.
    Replied {
        address: Address,
        after: Duration,
        at: Moment,
    },
    /// A reply that cannot be the late one to another request.
    Answered {
        address: Address,
        request: Pdu,
        reply: Pdu,
        at: Moment,
    },
    /// `waited` is `None` for a request that never reached the line.
    Finished {
        address: Address,
        outcome: Outcome,
        took: Duration,
        waited: Option<Duration>,
    },
    Counted(Address, Tally),
    /// The line's time that a request took, or would have taken had there been any for it.
    Demand {
        client: ClientId,
        address: Address,
        request: Pdu,
        time: Duration,
        is_met: bool,
    },
    TimeoutLearnt {
        address: Address,
        timeout: Duration,
    },
    PartialWrite {
        address: Address,
        request: Pdu,
        written: Vec<Span>,
    },
    /// At the present rate of writes, the device's EEPROM will not last.
    EepromWearing(Address),
    EepromLimitReached(Address),
    WentOffline(Address),
    /// A device with `resync` has answered an earlier request after a later one.
    OutOfOrder(Address),
    EchoLearned(bool),
    /// What came from the broadcast address would have answered the request to this one.
    AnsweredAsZero(Address),
}
