//! Hex dumps as people paste them: from terminals, logs, `xxd`, and other Modbus programs.

mod clock;
mod rows;
mod words;

use std::time::Duration;

use self::clock::Clock;
use crate::wire::ascii::hex_byte;
use crate::wire::rtu;

pub struct Piece {
    /// Since the first midnight.
    pub time: Duration,
    /// That is to a fraction of a second.
    pub is_timed: bool,
    pub bytes: Vec<u8>,
}

pub fn read(text: &str) -> Vec<Piece> {
    let (mut pieces, mut clock, mut offset) = (Vec::<Piece>::new(), Clock::default(), 0);
    for line in text.split(['\n', '\r']).map(without_colours) {
        let line = line.trim_matches(|it: char| it.is_whitespace() || it == '\u{feff}');
        if line.starts_with('#') || line.starts_with("//") {
            continue;
        }
        let line = clock.take_time(line);
        let row = rows::at(&line, offset).or_else(|| rows::at(&line, 0));
        let bytes = match (row, pieces.last_mut()) {
            (Some((start @ 1.., bytes)), Some(piece)) => {
                offset = start + bytes.len();
                piece.bytes.extend(bytes);
                None
            }
            (Some((_, bytes)), _) => {
                offset = bytes.len();
                Some(bytes)
            }
            (None, Some(piece)) if rows::ends_before(&line, offset) => {
                piece.bytes.pop();
                offset = 0;
                None
            }
            (None, last) => {
                let follows_frame = last.is_none_or(|it| is_frame(&it.bytes));
                let bytes = ascii_frame(&line).or_else(|| quoted(&line));
                bytes.or_else(|| words::bytes_in(&line, follows_frame))
            }
        };
        pieces.extend(bytes.filter(|it| !it.is_empty()).map(|bytes| Piece {
            time: clock.time,
            is_timed: clock.has_fractions,
            bytes,
        }));
    }
    pieces
}

fn is_frame(bytes: &[u8]) -> bool {
    (4..=257).contains(&bytes.len()) && rtu::decode(bytes, false).is_some()
}

fn without_colours(line: &str) -> String {
    let mut parts = line.split("\u{1b}[");
    let first = parts.next().unwrap_or_default();
    let rest = parts.map(|it| {
        it.split_once(char::is_alphabetic)
            .map_or("", |(_, text)| text)
    });
    [first].into_iter().chain(rest).collect()
}

fn digit_pairs(digits: &str) -> Option<Vec<u8>> {
    let pairs = digits.as_bytes().chunks(2).map(hex_byte);
    pairs.collect::<Option<_>>().filter(|_| !digits.is_empty())
}

/// A Modbus ASCII frame as text.
fn ascii_frame(line: &str) -> Option<Vec<u8>> {
    line.match_indices(':').find_map(|(at, _)| {
        let rest = &line[at + 1..];
        let digits = rest.split(|it: char| !it.is_ascii_alphanumeric()).next()?;
        let bytes = digit_pairs(digits).filter(|it| it.len() >= 3 && !is_frame(it))?;
        // Behind a label like "TX:", only its checksum tells it from a counter.
        let sums_up = bytes.iter().fold(0, |sum, it| it.wrapping_add(sum)) == 0
            && !rest[digits.len()..].starts_with('-');
        (sums_up || !line[..at].ends_with(char::is_alphanumeric))
            .then(|| format!(":{digits}\r\n").into())
    })
}

/// Like Python's b'\x01\x03\x00\n'.
fn quoted(line: &str) -> Option<Vec<u8>> {
    let escape = line.find("\\x")?;
    let before = &line[..escape];
    let opening = before.rfind("b'").or(before.rfind("b\"")).map(|at| at + 1);
    let opening = opening.or(before.rfind(['\'', '"']));
    let (start, quote) = (
        opening.map_or(escape, |at| at + 1),
        opening.map(|at| line.as_bytes()[at]),
    );
    let (mut rest, mut bytes) = (&line.as_bytes()[start..], Vec::new());
    loop {
        let (byte, len) = match rest {
            [b'\\', b'x', digits @ ..] => (hex_byte(digits)?, 4),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', other, ..] => (*other, 2),
            [b' ', ..] if quote.is_none() => {
                rest = &rest[1..];
                continue;
            }
            [byte, ..] if quote.is_some_and(|it| it != *byte) => (*byte, 1),
            _ => return Some(bytes),
        };
        bytes.push(byte);
        rest = &rest[len..];
    }
}
