//! A capture or a hex dump, and its way through the decoders as if it were heard now.

use std::collections::BTreeMap;
use std::time::Duration;

use super::decoder::Decoder;
use super::dump;
use super::row::Row;
use super::summary::Summary;
use crate::config::encoding;
use crate::observe::pcap::{self, Content, Packets};
use crate::settings::Settings;
use crate::time::Moment;
use crate::wire::{Address, CrcOrder, Framing, LrcOver, Mode, Pdu, ascii, rtu};

/// Between the lines of a dump that has no times: long for a silence, and short for a timeout.
const INVENTED_PAUSE: Duration = Duration::from_millis(40);
const DUMP_MEBIBYTES: usize = 4;
/// As much as a port gives at once.
const LONGEST_DELIVERY: usize = 1024;

enum Sound {
    Bytes(Vec<u8>),
    /// A capture keeps only the content of an intact frame.
    Frame(Address, Pdu),
}

struct Piece {
    /// An index.
    line: usize,
    at: Moment,
    sound: Sound,
}

pub struct Recording {
    pieces: Vec<Piece>,
    pub has_times: bool,
    /// What was left out of it.
    pub warning: Option<String>,
}

impl Recording {
    /// Fails with the cause, and the fix, in words.
    pub fn read(file: &[u8]) -> Result<Self, String> {
        if let Some(packets) = pcap::read(file) {
            return Self::of_capture(packets);
        }
        if file.len() > DUMP_MEBIBYTES << 20 {
            return Err(format!(
                "it is no pcap file, and a hex dump may have {DUMP_MEBIBYTES} MiB; cut it into parts"
            ));
        }
        let text = encoding::decode(file)
            .map(|it| it.text)
            .filter(|it| !it.contains('\0'));
        let text =
            text.ok_or("it is neither a pcap file nor text; turn raw bytes into text with `xxd`")?;
        let pieces = dump::read(&text);
        let has_times = pieces.iter().all(|it| it.is_timed);
        let deliveries = pieces.iter().flat_map(|piece| {
            piece.bytes.chunks(LONGEST_DELIVERY).map(|bytes| Piece {
                line: 0,
                at: Moment(piece.time),
                sound: Sound::Bytes(bytes.into()),
            })
        });
        match pieces.is_empty() {
            true => Err(
                "it holds no bytes; write them in hexadecimal, like 01 03 00 00 00 02 C4 0B".into(),
            ),
            false => Ok(Self {
                pieces: deliveries.collect(),
                has_times,
                warning: None,
            }),
        }
    }

    fn of_capture(packets: Packets<'_>) -> Result<Self, String> {
        if packets.all.is_empty() && packets.foreign > 0 {
            return Err("multidrop did not capture it; open it in Wireshark".into());
        }
        let pieces = packets.all.into_iter().filter_map(|it| {
            let sound = match it.content {
                Content::Frame(address, pdu) => Sound::Frame(address, pdu),
                Content::Bytes(bytes) if is_echo(bytes) => return None,
                Content::Bytes(bytes) => Sound::Bytes(bytes.into()),
            };
            Some(Piece {
                line: it.line,
                at: Moment(it.time),
                sound,
            })
        });
        let warning = match (packets.is_cut_short, packets.foreign) {
            (true, _) => Some("its end is damaged or missing".into()),
            (false, 0) => None,
            (false, count) => Some(format!(
                "{count} of its packets are not multidrop's, and are left out"
            )),
        };
        Ok(Self {
            pieces: pieces.collect(),
            has_times: true,
            warning,
        })
    }

    /// The indexes of the lines that it has anything of.
    pub fn lines(&self) -> Vec<usize> {
        let lines = std::collections::BTreeSet::from_iter(self.pieces.iter().map(|it| it.line));
        lines.into_iter().collect()
    }

    /// ASCII if most of a dump is frames of that kind, and two address bytes if a capture needs them.
    pub fn framing(&self, line: usize) -> Framing {
        let sounds = || {
            self.pieces
                .iter()
                .filter(|it| it.line == line)
                .map(|it| &it.sound)
        };
        let bytes = Vec::from_iter(
            sounds()
                .flat_map(|it| match it {
                    Sound::Bytes(bytes) => &bytes[..],
                    Sound::Frame(..) => &[],
                })
                .copied(),
        );
        let lines = bytes.split_inclusive(|it| *it == b'\n');
        let frames =
            lines.filter_map(|text| Some(&text[text.iter().rposition(|it| *it == b':')?..]));
        let frames =
            frames.filter(|it| ascii::decode(it, LrcOver::Bytes).is_some_and(|it| it.len() > 1));
        let is_ascii = 2 * frames.map(<[u8]>::len).sum::<usize>() > bytes.len();
        let is_wide = |it: &Sound| matches!(it, Sound::Frame(address, _) if address.number() > u8::MAX.into());
        Framing {
            mode: if is_ascii { Mode::Ascii } else { Mode::Rtu },
            address_bytes: 1 + usize::from(sounds().any(is_wide)),
        }
    }

    /// `lines` has the names and settings of those that are wanted, by their index.
    pub fn replay(self, lines: BTreeMap<usize, (String, Settings)>) -> Replay {
        let origin = self.has_times.then_some(Duration::ZERO);
        let player = |(index, (name, settings)): (usize, (String, Settings))| {
            let decoder = Decoder::new(settings.clone(), origin);
            (
                index,
                Player {
                    name,
                    settings,
                    decoder,
                    now: Moment::default(),
                    last_stated: Moment::default(),
                    has_times: self.has_times,
                },
            )
        };
        Replay {
            players: lines.into_iter().map(player).collect(),
            pieces: Some(self.pieces.into_iter()),
        }
    }
}

/// An intact frame is captured as bytes only if it is the adapter's echo of our own.
fn is_echo(bytes: &[u8]) -> bool {
    bytes.len() >= 4 && rtu::decode(bytes, false).is_some()
        || ascii::decode(bytes, LrcOver::Bytes).is_some()
}

struct Player {
    name: String,
    settings: Settings,
    decoder: Decoder,
    now: Moment,
    last_stated: Moment,
    has_times: bool,
}

impl Player {
    fn play(&mut self, Piece { at, sound, .. }: Piece) {
        let bytes = match sound {
            Sound::Bytes(bytes) => bytes,
            Sound::Frame(address, pdu) => {
                // A request is taken with its CRC in either order, and a reply only in the device's own.
                let mut dialect = self.settings.device(address).dialect;
                if dialect.crc == CrcOrder::SwappedReplies {
                    dialect.crc = CrcOrder::Swapped;
                }
                self.settings.framing.encode(address, &pdu, dialect).into()
            }
        };
        let wire_time = self.settings.speed.wire_time(bytes.len());
        self.now = match self.has_times {
            true => self.now.max(at),
            // Times in whole seconds still show the long pauses.
            false => {
                self.now
                    + INVENTED_PAUSE.max(at.since(self.last_stated + Duration::from_secs(1)))
                    + wire_time
            }
        };
        self.last_stated = at;
        self.decoder
            .handle_silence(Moment(self.now.0.saturating_sub(wire_time)));
        self.decoder.handle_bytes(self.now, &bytes);
    }
}

pub struct Replay {
    players: BTreeMap<usize, Player>,
    /// `None` once they are played.
    pieces: Option<std::vec::IntoIter<Piece>>,
}

impl Replay {
    pub fn summaries(&self) -> impl Iterator<Item = (&str, &Summary)> {
        self.players
            .values()
            .map(|it| (it.name.as_str(), it.decoder.summary()))
    }
}

/// Each row comes with the index of its line.
impl Iterator for Replay {
    type Item = (usize, Row);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            for (index, player) in &mut self.players {
                if let Some(mut row) = player.decoder.poll_row() {
                    row.line.clone_from(&player.name);
                    return Some((*index, row));
                }
            }
            match self.pieces.as_mut()?.next() {
                Some(piece) => {
                    if let Some(player) = self.players.get_mut(&piece.line) {
                        player.play(piece);
                    }
                }
                None => {
                    self.pieces = None;
                    self.players
                        .values_mut()
                        .for_each(|it| it.decoder.handle_closed(it.now));
                }
            }
        }
    }
}
