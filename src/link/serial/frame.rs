//! An intact frame, and what was going on when it came.

use std::time::Duration;

use bytes::Bytes;

use crate::time::Moment;
use crate::wire::{Address, Pdu};

/// When a frame began, seen from the end of the telegram on the line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Onset {
    /// Before it, so that it cannot be the reply.
    Premature,
    /// Sooner than a device that keeps any silence would begin.
    Instant,
    Plausible,
}

pub struct Frame {
    pub sender: Address,
    pub pdu: Pdu,
    pub raw: Bytes,
    /// When its last byte came.
    pub at: Moment,
    /// When the telegram on the line was sent, or `at` if there is none. What was expected then still is.
    pub asked_at: Moment,
    /// From the end of that telegram to the start of this frame.
    pub after: Duration,
    pub onset: Onset,
    /// The time that the reply to that telegram needs to reach us, once it has begun.
    pub delivery: Duration,
    /// Characters that were no frame, since the last telegram or its reply.
    pub junk_before: usize,
    /// Those from before that telegram, if a lost connection may have cut a reply.
    pub earlier_junk: usize,
    /// It was found only when more had come behind it, so it ended earlier than `at` says.
    pub is_found_late: bool,
    /// It is the first copy of that telegram to come back.
    pub is_first_copy: bool,
}

impl Frame {
    /// As heard while no telegram is on the line.
    pub fn new(sender: Address, pdu: Pdu, raw: Bytes, at: Moment, junk_before: usize) -> Self {
        Self {
            sender,
            pdu,
            raw,
            at,
            asked_at: at,
            after: Duration::ZERO,
            onset: Onset::Instant,
            delivery: Duration::ZERO,
            junk_before,
            earlier_junk: 0,
            is_found_late: false,
            is_first_copy: false,
        }
    }
}
