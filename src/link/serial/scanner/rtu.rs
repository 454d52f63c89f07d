//! RTU frames have no delimiters, and register data can look like a whole frame. So the leftmost
//! frame that may be under way is judged first, and nothing inside a damaged one is believed.

use std::collections::BTreeMap;
use std::ops::Range;

use super::TRAILING_JUNK;
use super::verdict::{Awaited, Sound, Verdict, View};
use crate::wire::function::EXCEPTION_BIT;
use crate::wire::reply::{Length, announced_len, expected_len, has_byte_count};
use crate::wire::{Address, CrcOrder, Framing, MAX_PDU, Pdu, Request, rtu};

const CRC_LEN: usize = 2;
const READ_LEN: usize = 5;

#[derive(Default)]
pub(super) struct Memory {
    /// The stream positions that are a damaged frame's data.
    damaged_data: Range<u64>,
    /// How many bytes of 00 followed each device's last reply of certain length.
    trailing_zeros: BTreeMap<Address, usize>,
    /// Whose reply that was most recently: the best guess for a device that has had none.
    last_sender: Option<Address>,
    /// Where it ended, while more 00 may follow.
    reply_end: Option<u64>,
}

impl Memory {
    pub(super) fn start_exchange(&mut self) {
        self.damaged_data = 0..0;
        self.reply_end = None;
    }

    pub(super) fn judge(&mut self, view: View<'_>, position: u64) -> Verdict {
        if let (Some(end), Some(zeros)) = (
            self.reply_end,
            self.last_sender
                .and_then(|it| self.trailing_zeros.get_mut(&it)),
        ) && position == end + *zeros as u64
            && view.bytes[0] == 0
        {
            *zeros += 1;
        }
        let (sender, pdu) = match view.framing.split_address(view.bytes) {
            Some((sender, pdu)) if pdu.len() >= 2 => (sender, pdu),
            _ => {
                return if view.paused {
                    Verdict::Skip
                } else {
                    Verdict::NeedMore
                };
            }
        };
        let start = Start::new(view, sender, pdu);
        if view.is_tap && start.own.is_none() && reply_starts_in_heading(view) {
            return Verdict::Skip;
        } else if let Some(verdict) = view.is_tap.then(|| start.request_first()).flatten() {
            return verdict;
        }
        // The awaited reply may begin with bytes that pass as a request, so it is given time to end.
        let may_be_the_reply =
            !view.paused && start.own.is_some() && start.known_len() == start.expected;
        if may_be_the_reply && start.expected.is_some_and(|len| pdu.len() < len + CRC_LEN) {
            return Verdict::NeedMore;
        }
        // With a glitch before it, one request in 65,536 passes for a reply. A tap would miss it in every round.
        let is_glitch = view.is_tap && start.own.is_none() && may_be_glitch(sender);
        if let Some((len, sound)) = start.intact_by_length().filter(|_| !is_glitch) {
            let verdict = self.believe(position, len, sound, start.own.map(|_| sender));
            // Another frame may have come in a pause of the damaged one, whose rest then follows it.
            if start.own.is_none() && position < self.damaged_data.end {
                self.damaged_data.end += len as u64;
            }
            return verdict;
        }
        if let Some(len) = start.intact_but_for_heading() {
            self.distrust(
                position + heading_len(view.framing) as u64..position + (len - CRC_LEN) as u64,
            );
            return Verdict::Suspect { len, whole: true };
        }
        if let Some((len, sound)) = start.intact_as_request().filter(|_| !may_be_the_reply) {
            // To miss one is dangerous, and to imagine one only costs time: so it is believed even in a damaged frame.
            if position < self.damaged_data.end {
                self.damaged_data.end += len as u64;
            }
            return Verdict::Found(len, sound);
        }
        let verdict = if start.own.is_some() {
            // It may be longer than it announced, so only silence can end it.
            if !view.paused && view.bytes.len() <= view.framing.frame_len(MAX_PDU) + TRAILING_JUNK {
                return Verdict::NeedMore;
            }
            let habit = [Some(sender), self.last_sender]
                .into_iter()
                .find_map(|it| self.trailing_zeros.get(&it?));
            if let Some((len, sound)) = start
                .intact_by_silence(habit.copied())
                .or_else(|| start.intact_until_a_pause(position))
            {
                let is_certain = view.bytes[len - 1] != 0 && view.bytes.get(len) != Some(&0);
                return self.believe(position, len, sound, is_certain.then_some(sender));
            }
            let claimed = start.known_len().map(|len| view.framing.frame_len(len));
            let whole = claimed.is_some_and(|len| len <= view.bytes.len())
                && start
                    .expected
                    .is_none_or(|len| start.known_len() == Some(len));
            Verdict::Suspect {
                len: claimed.unwrap_or(usize::MAX).min(view.bytes.len()),
                whole,
            }
        } else {
            if view.awaited.is_none() && start.may_be_vendors() {
                if let Some((len, sound)) = start.intact(pdu.len() - CRC_LEN) {
                    return Verdict::Found(len, sound);
                }
                if !view.paused && view.bytes.len() < view.framing.frame_len(MAX_PDU) {
                    return Verdict::NeedMore;
                }
            }
            if reply_starts_in_heading(view) {
                return Verdict::Skip;
            }
            if !view.paused && start.may_be_unfinished() {
                return Verdict::NeedMore;
            }
            Verdict::Skip
        };
        if let Some(len) = start.damaged_extent() {
            self.distrust(
                position + heading_len(view.framing) as u64..position + (len - CRC_LEN) as u64,
            );
        }
        verdict
    }

    /// `replier` is set for the awaited reply, if its length is certain.
    fn believe(
        &mut self,
        position: u64,
        len: usize,
        sound: Sound,
        replier: Option<Address>,
    ) -> Verdict {
        let end = position + len as u64;
        if self.damaged_data.start <= position && end <= self.damaged_data.end {
            return Verdict::Skip;
        }
        if let Some(sender) = replier {
            (self.reply_end, self.last_sender) = (Some(end), replier);
            self.trailing_zeros.insert(sender, 0);
        }
        Verdict::Found(len, sound)
    }

    fn distrust(&mut self, data: Range<u64>) {
        if data.start > self.damaged_data.end {
            self.damaged_data = data;
        } else {
            self.damaged_data.end = self.damaged_data.end.max(data.end);
        }
    }
}

/// Address, function code and byte count: no frame can hide in these.
fn heading_len(framing: Framing) -> usize {
    framing.address_bytes + 2
}

/// Whether the awaited reply is whole and starts so early that the bytes before it are just noise.
fn reply_starts_in_heading(view: View<'_>) -> bool {
    (1..heading_len(view.framing)).any(|offset| {
        let view = View {
            bytes: &view.bytes[offset..],
            ..view
        };
        let start = view
            .framing
            .split_address(view.bytes)
            .filter(|(_, pdu)| pdu.len() >= 2);
        let start = start.map(|(sender, pdu)| Start::new(view, sender, pdu));
        start.is_some_and(|start| start.own.is_some() && start.intact_by_length().is_some())
    })
}

pub(super) fn sender(framing: Framing, bytes: &[u8]) -> Option<Address> {
    framing
        .split_address(bytes)
        .filter(|(sender, pdu)| !pdu.is_empty() && !sender.is_broadcast())
        .map(|(sender, _)| sender)
}

pub(super) fn may_begin_frame(
    framing: Framing,
    bytes: &[u8],
    is_ours: impl Fn(Address) -> bool,
) -> bool {
    framing.split_address(bytes).is_some_and(|(address, pdu)| {
        let is_request = !pdu.is_empty() && Request::announced_len(pdu) != Length::Unknown;
        let may_be_trailing = pdu.is_empty() && may_be_glitch(address);
        is_request || !address.is_broadcast() && !may_be_trailing && is_ours(address)
    })
}

pub(super) fn is_whole_by_checksum(framing: Framing, bytes: &[u8]) -> bool {
    let opened = rtu::decode(bytes, false).and_then(|body| framing.open(body));
    opened.is_some_and(|(_, pdu)| announced_len(&pdu) == Length::Unknown)
}

/// The longest frame that these bytes may be the start of, as a reply or as a request.
pub(super) fn claimed_len(framing: Framing, bytes: &[u8]) -> usize {
    let claimed = |announced_len| match rtu::frame_len(bytes, framing.address_bytes, announced_len)
    {
        Some(Length::Known(len)) => len,
        Some(Length::NeedMore) if bytes.len() >= framing.address_bytes => {
            framing.frame_len(MAX_PDU)
        }
        _ => 0,
    };
    claimed(announced_len).max(claimed(Request::announced_len))
}

/// Bytes taken as the start of a frame, of which at least the heading has arrived.
struct Start<'a> {
    view: View<'a>,
    sender: Address,
    pdu: &'a [u8],
    /// Set if it starts like the awaited reply.
    own: Option<&'a Awaited>,
    announced: Length,
    /// The PDU length that the request calls for.
    expected: Option<usize>,
}

impl<'a> Start<'a> {
    fn new(view: View<'a>, sender: Address, pdu: &'a [u8]) -> Self {
        let own = view
            .awaited
            .filter(|awaited| awaited.begins_with(sender, pdu[0]));
        let expected = own
            .filter(|_| pdu[0] & EXCEPTION_BIT == 0)
            .and_then(|own| expected_len(&own.request));
        Self {
            view,
            sender,
            pdu,
            own,
            announced: announced_len(pdu),
            expected,
        }
    }

    fn known_len(&self) -> Option<usize> {
        match self.announced {
            Length::Known(len) => Some(len),
            Length::Unknown => self.expected,
            Length::NeedMore => None,
        }
        .filter(|len| *len <= MAX_PDU)
    }

    fn intact(&self, pdu_len: usize) -> Option<(usize, Sound)> {
        let frame = self
            .view
            .bytes
            .get(..self.view.framing.frame_len(pdu_len))?;
        match self
            .view
            .awaited
            .filter(|awaited| awaited.senders.contains(&self.sender))
        {
            Some(awaited) => rtu::decode(frame, awaited.dialect.crc != CrcOrder::Standard),
            None => rtu::decode(frame, false).or_else(|| rtu::decode(frame, true)),
        }?;
        Some((
            frame.len(),
            Sound::Frame {
                address: self.sender,
                pdu: Pdu::new(&self.pdu[..pdu_len])?,
            },
        ))
    }

    fn intact_by_length(&self) -> Option<(usize, Sound)> {
        self.intact(self.known_len()?)
    }

    /// The length of the awaited reply, if that is what these bytes become when their heading is put right.
    fn intact_but_for_heading(&self) -> Option<usize> {
        let (awaited, framing) = (self.view.awaited?, self.view.framing);
        let (len, _) = self.as_awaited().filter(|(_, is_likely)| *is_likely)?;
        let frame = self.view.bytes.get(..len)?;
        let address = awaited.senders.first()?.number().to_be_bytes();
        let count = len.checked_sub(framing.frame_len(2))? as u8;
        let heading = [
            &address[2 - framing.address_bytes..],
            &[awaited.request.function(), count],
        ]
        .concat();
        let mended = [&heading, &frame[heading.len()..]].concat();
        rtu::decode(&mended, awaited.dialect.crc != CrcOrder::Standard).map(|_| len)
    }

    /// Only its checksum can end such a frame. That is worth the wait on an idle line, for a second master's sake.
    fn may_be_vendors(&self) -> bool {
        let is_unknown = self.announced == Length::Unknown
            && Request::announced_len(self.pdu) == Length::Unknown;
        is_unknown && self.pdu[0] != 0 && !self.sender.is_broadcast()
    }

    /// A second master's.
    fn intact_as_request(&self) -> Option<(usize, Sound)> {
        let Length::Known(len) = Request::announced_len(self.pdu) else {
            return None;
        };
        let is_request = |sound: &Sound| matches!(sound, Sound::Frame { pdu, .. } if Request::is_well_formed(pdu));
        self.intact(len).filter(|(_, sound)| is_request(sound))
    }

    /// With a zero byte less or more, a read passes for a reply. On a tap it is a request, unless that reply is awaited.
    fn request_first(&self) -> Option<Verdict> {
        let Length::Known(len) = Request::announced_len(self.pdu) else {
            return None;
        };
        let has_arrived = |len: usize| self.view.paused || self.pdu.len() >= len + CRC_LEN;
        let may_be_reply = self
            .known_len()
            .is_some_and(|len| !has_arrived(len) || self.intact(len).is_some());
        if may_be_reply && self.own.is_some() && self.known_len() == self.expected {
            // A short one may yet turn out to be the start of a read.
            let padded = [self.view.bytes, &[0; CRC_LEN]].concat();
            let may_go_on = !has_arrived(len)
                && len == READ_LEN
                && Start::new(
                    View {
                        bytes: &padded,
                        ..self.view
                    },
                    self.sender,
                    &padded[self.view.framing.address_bytes..],
                )
                .intact_as_request()
                .is_some();
            return may_go_on.then_some(Verdict::NeedMore);
        } else if !has_arrived(len) {
            return (len == READ_LEN).then_some(Verdict::NeedMore);
        }
        // A device may swap the CRC of its replies alone.
        let view = View {
            awaited: None,
            ..self.view
        };
        let request = Start::new(view, self.sender, self.pdu);
        let found = match may_be_reply || may_be_glitch(self.sender) {
            true => request.intact_as_request(),
            false => request.intact(len),
        };
        found.map(|(len, sound)| Verdict::Found(len, sound))
    }

    /// A good frame followed by 00 passes the CRC too, one byte longer. Only the habit of the device,
    /// `trailing_zeros`, can tell that from a frame whose CRC ends in 00.
    fn intact_by_silence(&self, trailing_zeros: Option<usize>) -> Option<(usize, Sound)> {
        let all = self
            .pdu
            .len()
            .checked_sub(CRC_LEN)
            .filter(|_| self.view.paused)?;
        // Each length tried is a chance for damage to pass, so a reply that misstates its own gets fewer.
        let may_trail = |byte: &&u8| self.known_len().is_none() || rtu::is_glitch(**byte);
        let trailing = self
            .pdu
            .iter()
            .rev()
            .take(TRAILING_JUNK)
            .take_while(may_trail)
            .count();
        let intact: Vec<usize> = (all.saturating_sub(trailing)..=all)
            .rev()
            .filter(|len| self.intact(*len).is_some())
            .collect();
        let len = match self.expected.filter(|len| intact.contains(len)) {
            Some(expected) => expected,
            None => *intact
                .get(trailing_zeros.unwrap_or(usize::MAX))
                .or(intact.last())?,
        };
        // Likewise, a frame that lost the final 00 of its CRC still passes.
        let lost_last_byte = self.known_len() == Some(len + 1) && self.expected != Some(len);
        self.intact(len).filter(|_| !lost_last_byte)
    }

    /// Something else may have followed a reply of unknown length, after a silence too short to end it.
    fn intact_until_a_pause(&self, position: u64) -> Option<(usize, Sound)> {
        let overhead = self.view.framing.frame_len(0) as u64;
        let lengths = self
            .view
            .pauses
            .iter()
            .filter_map(|pause| pause.checked_sub(position + overhead));
        lengths
            .filter(|_| self.view.paused && self.known_len().is_none())
            .find_map(|len| self.intact(len as usize))
    }

    /// Any bytes may be the awaited reply with its heading destroyed. This gives that reply's length,
    /// if it carries data, and whether two of the heading's three fields say that they are.
    fn as_awaited(&self) -> Option<(usize, bool)> {
        let awaited = self
            .view
            .awaited
            .filter(|awaited| has_byte_count(awaited.request.function()))?;
        let len = expected_len(&awaited.request).filter(|len| *len <= MAX_PDU)?;
        let fields = [
            awaited.senders.contains(&self.sender),
            self.pdu[0] == awaited.request.function(),
            usize::from(self.pdu[1]) + 2 == len,
        ];
        Some((
            self.view.framing.frame_len(len),
            fields.iter().filter(|right| **right).count() >= 2,
        ))
    }

    fn may_be_unfinished(&self) -> bool {
        let (framing, arrived) = (self.view.framing, self.view.bytes.len());
        let claimed =
            claimed_len(framing, self.view.bytes).max(self.as_awaited().map_or(0, |(len, _)| len));
        arrived < claimed
    }

    /// How far the frame reaches if it is a damaged one. A length that never arrived was only noise,
    /// unless the heading is the awaited reply's.
    fn damaged_extent(&self) -> Option<usize> {
        let arrived = self.view.bytes.len();
        let has_only_its_word = self.own.is_some() && self.expected.is_none();
        let claimed = match self.known_len().map(|len| self.view.framing.frame_len(len)) {
            Some(len) => Some(len).filter(|len| *len <= arrived || has_only_its_word),
            None => self.own.map(|_| arrived),
        };
        let awaited = self
            .as_awaited()
            .filter(|(len, is_likely)| *len <= arrived || *is_likely);
        claimed.max(awaited.map(|(len, _)| len))
    }
}

fn may_be_glitch(address: Address) -> bool {
    u8::try_from(address.number()).is_ok_and(rtu::is_glitch)
}
