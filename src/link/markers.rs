//! Takes a far end's registrations and heartbeats out of what it sends.
//!
//! The same bytes may be a reply's data. So a marker is taken out between frames, and within a frame only
//! where it begins a packet and is too long to be there by chance.

use bytes::Bytes;

use crate::settings::Settings;
use crate::wire::function::EXCEPTION_BIT;
use crate::wire::reply::{Length, announced_len};
use crate::wire::{Framing, MAX_PDU, Mode, mbap};

/// A shorter marker may be the start of a frame.
const DISTINCT: usize = 4;
const CRC: usize = 2;
/// So many bytes of short markers in a row are likelier the start of a wrecked reply.
const HEADING: usize = 3;
/// More than the link needs to know a wrecked reply by.
const MOST_DOUBTFUL: usize = 32;

enum Start {
    Marker(usize),
    Frame,
    Noise,
    Undecided,
}

pub struct Markers {
    markers: Vec<Bytes>,
    /// `None` is Modbus TCP.
    framing: Option<Framing>,
    request: Bytes,
    /// What has passed of the frame that is under way.
    frame: Vec<u8>,
    /// The next bytes will tell what these are.
    held: Vec<u8>,
    /// Short markers that no frame has followed yet. If noise does, they were part of it.
    doubtful: Vec<u8>,
    /// Since the request. It may be a wrecked reply, of which the link must see every byte.
    has_heard_noise: bool,
}

impl Markers {
    pub fn new(settings: &Settings) -> Self {
        let framing = Some(settings.framing).filter(|_| !settings.is_modbus_tcp());
        // Without a checksum, a byte that was wrongly taken out could give a wrong value.
        let is_safe = |marker: &&Bytes| framing.is_some() || marker.len() >= DISTINCT;
        Self {
            markers: settings.markers.iter().filter(is_safe).cloned().collect(),
            framing,
            request: Bytes::new(),
            frame: Vec::new(),
            held: Vec::new(),
            doubtful: Vec::new(),
            has_heard_noise: false,
        }
    }

    pub fn reconfigure(&mut self, settings: &Settings) {
        let new = Self::new(settings);
        (self.markers, self.framing) = (new.markers, new.framing);
    }

    pub fn is_in_use(&self) -> bool {
        !self.markers.is_empty() || !self.held.is_empty()
    }

    pub fn note_connection(&mut self) {
        self.frame.clear();
        self.held.clear();
    }

    pub fn note_request(&mut self, request: &Bytes) {
        (self.request, self.has_heard_noise) = (request.clone(), false);
        self.doubtful.clear();
        // Only Modbus TCP sends while a reply is under way. Elsewhere, that one was cut short.
        if self.framing.is_some() {
            self.frame.clear();
        }
    }

    /// What is left of one packet.
    pub fn strip(&mut self, packet: &[u8]) -> Vec<u8> {
        let input = [&std::mem::take(&mut self.held)[..], packet].concat();
        let (mut rest, mut output) = (&input[..], Vec::new());
        while let [byte, after @ ..] = rest {
            let start = match self.frame.is_empty() {
                true => self.start_of(rest),
                false if output.is_empty() => {
                    let marker = self.marker_at(rest, DISTINCT);
                    marker.map_or(Start::Frame, Start::Marker)
                }
                false => Start::Frame,
            };
            match start {
                Start::Undecided => break,
                Start::Marker(len) => {
                    if len < DISTINCT && self.doubtful.len() < MOST_DOUBTFUL {
                        self.doubtful.extend_from_slice(&rest[..len]);
                    }
                    rest = &rest[len..];
                    continue;
                }
                Start::Frame => {
                    self.frame.push(*byte);
                    if self.doubtful.len() >= HEADING {
                        output.append(&mut self.doubtful);
                    }
                    self.doubtful.clear();
                }
                Start::Noise => {
                    output.append(&mut self.doubtful);
                    self.has_heard_noise = true;
                }
            }
            if self.frame_has_ended() {
                self.frame.clear();
            }
            output.push(*byte);
            rest = after;
        }
        self.held = rest.to_vec();
        output
    }

    fn start_of(&self, bytes: &[u8]) -> Start {
        let is_begun = |marker: &Bytes| marker.len() > bytes.len() && marker.starts_with(bytes);
        if self.markers.iter().any(is_begun) {
            return Start::Undecided;
        }
        let shortest = if self.has_heard_noise { DISTINCT } else { 1 };
        match (self.marker_at(bytes, shortest), self.begins_frame(bytes)) {
            (Some(len @ DISTINCT..), _) | (Some(len), Some(false)) => Start::Marker(len),
            (None, Some(false)) => Start::Noise,
            (_, Some(true)) => Start::Frame,
            (_, None) => Start::Undecided,
        }
    }

    /// The length of the longest one that these bytes begin with.
    fn marker_at(&self, bytes: &[u8], shortest: usize) -> Option<usize> {
        let found = self.markers.iter().filter(|it| bytes.starts_with(it));
        found.map(Bytes::len).max().filter(|len| *len >= shortest)
    }

    /// `None` if they are too few to tell.
    fn begins_frame(&self, bytes: &[u8]) -> Option<bool> {
        let Some(framing) = self.framing else {
            return (!mbap::may_begin_reply(bytes)).then(|| mbap::reply_header(bytes).is_some());
        };
        if framing.mode == Mode::Ascii {
            return Some(matches!(bytes, [b':' | b'>', ..]));
        }
        let at = framing.address_bytes;
        let Some([address @ .., function]) = self.request.get(..=at) else {
            return Some(false);
        };
        if address.iter().zip(bytes).any(|(own, byte)| own != byte) {
            return Some(false);
        }
        bytes.get(at).map(|code| code & !EXCEPTION_BIT == *function)
    }

    fn frame_has_ended(&self) -> bool {
        let frame = &self.frame[..];
        let Some(framing) = self.framing else {
            return mbap::reply_header(frame).is_some_and(|(_, len)| frame.len() >= len);
        };
        let at = framing.address_bytes;
        match framing.mode {
            _ if frame.len() >= framing.frame_len(MAX_PDU) => true,
            Mode::Ascii => frame.ends_with(b"\n"),
            // It may be the request's echo.
            Mode::Rtu if self.request.starts_with(frame) => frame.len() == self.request.len(),
            Mode::Rtu => match announced_len(frame.get(at..).unwrap_or_default()) {
                Length::Known(len) => frame.len() >= at + len + CRC,
                Length::NeedMore | Length::Unknown => false,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Transport;
    use crate::wire::{Address, Dialect, Pdu, Speed};

    const MARKERS: [&[u8]; 4] = [b"barn", b"barn is alive", b"\x00", b"\x01"];

    /// With the frame of a reply to a read that is under way.
    fn asking(mode: Option<Mode>, reply: &str) -> (Markers, Bytes) {
        let transport = mode.map_or(Transport::ModbusTcp { max_in_flight: 1 }, |_| {
            Transport::SerialServer
        });
        let (baud, format) = (9600, Mode::Rtu.default_format());
        let mut settings =
            Settings::for_far_end(transport, Speed { baud, format }, mode.unwrap_or(Mode::Rtu));
        settings.markers = MARKERS.map(Bytes::from_static).into();
        let encode = |pdu: &str| match (mode, Pdu::from_hex(pdu)) {
            (None, pdu) => mbap::encode(0x4D01, 1, &pdu),
            (_, pdu) => (settings.framing).encode(Address::new(1), &pdu, Dialect::default()),
        };
        let mut markers = Markers::new(&settings);
        markers.note_request(&encode("03 0000 0004"));
        (markers, encode(reply))
    }

    #[test]
    fn markers_go_from_around_a_reply_however_it_is_cut_and_stay_in_its_data() {
        for mode in [Some(Mode::Rtu), Some(Mode::Ascii), None] {
            for marker in &MARKERS[..if mode.is_some() { 4 } else { 2 }] {
                for reply in ["83 02", "03 08 0001 6261726E 0100"] {
                    for piece in [1, 2, 3, 100] {
                        let (mut markers, frame) = asking(mode, reply);
                        let stream = [marker, marker, &frame[..], marker].concat();
                        let left = stream.chunks(piece).flat_map(|it| markers.strip(it));
                        assert_eq!(Vec::from_iter(left), frame, "{mode:?} {marker:?} {piece}");
                    }
                }
            }
        }
    }

    #[test]
    fn a_registration_goes_from_before_each_packet_of_a_reply() {
        for mode in [Some(Mode::Rtu), Some(Mode::Ascii), None] {
            let (mut markers, frame) = asking(mode, "03 08 0001 0002 0003 0004");
            let packets = frame.chunks(9).map(|piece| [b"barn", piece].concat());
            assert_eq!(
                Vec::from_iter(packets.flat_map(|it| markers.strip(&it))),
                frame
            );
        }
    }

    #[test]
    fn a_reply_with_a_damaged_heading_keeps_every_byte() {
        let (mut markers, _) = asking(Some(Mode::Rtu), "83 02");
        let wreck = [0, 0x43, 8, 0, 0, 0, 7, 0, 0, 9];
        assert_eq!(markers.strip(&wreck), wreck);
    }

    /// Seed 6403362.
    #[test]
    fn the_zeros_of_a_collision_are_no_heartbeats_whatever_follows_them() {
        let (mut markers, in_its_data) = asking(Some(Mode::Rtu), "83 7F");
        let wreck = [&[0; 12][..], &in_its_data].concat();
        assert_eq!(
            Vec::from_iter(wreck.chunks(4).flat_map(|it| markers.strip(it))),
            wreck
        );
    }

    #[test]
    fn an_echo_passes_whole() {
        let (mut markers, reply) = asking(Some(Mode::Rtu), "83 02");
        let both = [&markers.request[..], &reply].concat();
        assert_eq!(markers.strip(&[&both[..], b"\x00"].concat()), both);
    }
}
