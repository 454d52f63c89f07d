//! What a framing is given to judge, and what it makes of it.

use bytes::Bytes;

use crate::wire::{Address, Dialect, Framing, Pdu, function};

/// The reply that the link is waiting for.
pub struct Awaited {
    /// Empty if no device may answer.
    pub senders: Vec<Address>,
    pub request: Pdu,
    pub dialect: Dialect,
    /// Our own frame, while a copy of it may be its echo.
    pub echo: Option<Bytes>,
}

impl Awaited {
    /// Whether a frame that starts like this could be the reply.
    pub fn begins_with(&self, sender: Address, code: u8) -> bool {
        let asked = self.request.function();
        self.senders.contains(&sender) && [asked, asked | function::EXCEPTION_BIT].contains(&code)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Sound {
    /// The first copy of our own frame.
    Copy,
    /// The first copy of an earlier one.
    LateEcho,
    /// Its checksum is right. Whether it answers anything is for the link to judge.
    Frame {
        address: Address,
        pdu: Pdu,
    },
    /// It began like the awaited reply. `whole` if it also had its length.
    Damaged {
        whole: bool,
    },
    Noise,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Heard {
    pub raw: Bytes,
    pub sound: Sound,
}

/// What a framing makes of the bytes at the front.
pub enum Verdict {
    NeedMore,
    /// The first byte starts nothing.
    Skip,
    /// This many bytes are accounted for.
    Found(usize, Sound),
    /// This many bytes were a damaged reply, yet a good frame may start within them.
    Suspect {
        len: usize,
        whole: bool,
    },
}

/// The bytes to judge, and what is known around them.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub framing: Framing,
    pub awaited: Option<&'a Awaited>,
    pub bytes: &'a [u8],
    pub pauses: &'a [u64],
    pub paused: bool,
    /// The line only listens, so requests are as common as replies.
    pub is_tap: bool,
}
