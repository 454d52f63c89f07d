//! Hex dumps as people paste them: from terminals, logs, `xxd`, and other Modbus programs.
//!
//! Of each line, the longest run of words that are bytes is taken. All else is labels, counters and remarks.

use std::time::Duration;

use crate::wire::ascii::hex_byte;

/// Beside other words, fewer may be a date or a count.
const SHORTEST_RUN: usize = 4;
const BYTES_PER_ROW: usize = 16;
/// `hexdump` without `-C` has so many digits in its offsets, and swaps the bytes of each word.
const SWAPPING_OFFSET: usize = 7;
const DAY: Duration = Duration::from_secs(86_400);

pub struct Piece {
    /// Since the first midnight.
    pub time: Option<Duration>,
    pub bytes: Vec<u8>,
}

pub fn read(text: &str) -> Vec<Piece> {
    let (mut pieces, mut time, mut offset) = (Vec::<Piece>::new(), None, 0);
    for line in text.split(['\n', '\r']) {
        let line = line.trim_matches(|it: char| it.is_whitespace() || it == '\u{feff}');
        if line.starts_with('#') || line.starts_with("//") {
            continue;
        }
        let (clock, line) = take_time(line);
        time = clock.map(|clock| after(time, clock)).or(time);
        let row = row_at(&line, offset).or_else(|| Some((0, row_at(&line, 0)?.1)));
        match (row, pieces.last_mut()) {
            (Some((start @ 1.., bytes)), Some(piece)) => {
                offset = start + bytes.len();
                piece.bytes.extend(bytes);
            }
            (Some((_, bytes)), _) => {
                offset = bytes.len();
                pieces.push(Piece { time, bytes });
            }
            (None, last) => match (last, end_of_swapped_rows(&line, offset)) {
                (Some(piece), true) => drop(piece.bytes.pop()),
                _ => {
                    let bytes = ascii_frame(&line)
                        .or_else(|| quoted(&line))
                        .or_else(|| longest_run(&line));
                    pieces.extend(bytes.map(|bytes| Piece { time, bytes }));
                }
            },
        }
    }
    pieces.retain(|it| !it.bytes.is_empty());
    pieces
}

/// A clock that has gone far back has passed midnight.
fn after(earlier: Option<Duration>, clock: Duration) -> Duration {
    let earlier = earlier.unwrap_or_default();
    let time = Duration::from_secs(earlier.as_secs() / DAY.as_secs() * DAY.as_secs()) + clock;
    if time + DAY / 2 < earlier {
        time + DAY
    } else {
        time.max(earlier)
    }
}

/// The first time like 12:34:56.789, and the line without it. Whole seconds are too coarse to be of use.
fn take_time(line: &str) -> (Option<Duration>, String) {
    let is_part = |it: char| it.is_ascii_digit() || ":.,".contains(it);
    for word in line.split(|it| !is_part(it)) {
        let word = word.trim_matches([':', '.', ',']);
        let (clock, fraction) = word.split_once(['.', ',']).unwrap_or((word, ""));
        let numbers: Option<Vec<u64>> = clock.split(':').map(|it| it.parse().ok()).collect();
        let (Some(&[hours @ ..24, minutes @ ..60, seconds @ ..61]), 1..=9) =
            (numbers.as_deref(), fraction.len())
        else {
            continue;
        };
        // socat 1.7 gives microseconds nine digits.
        let fraction = fraction
            .strip_prefix("000")
            .filter(|it| it.len() == 6)
            .unwrap_or(fraction);
        if let Ok(nanoseconds) = format!("{fraction:0<9}").parse() {
            let time = Duration::new((hours * 60 + minutes) * 60 + seconds, nanoseconds);
            return (Some(time), line.replacen(word, " | ", 1));
        }
    }
    (None, line.into())
}

/// A row of `xxd`, `hexdump` or Wireshark, if it begins with this offset.
fn row_at(line: &str, offset: usize) -> Option<(usize, Vec<u8>)> {
    let (first, rest) = line.split_once(' ').unwrap_or((line, ""));
    let digits = first.trim_end_matches(':');
    if digits.len() < 4 || usize::from_str_radix(digits, 16) != Ok(offset) {
        return None;
    }
    // The same bytes follow as characters.
    let rest = rest.trim_start().split('|').next()?.split("   ").next()?;
    let mut bytes = Vec::new();
    for word in rest.split_whitespace() {
        let Some(mut more) = digit_pairs(word).filter(|_| bytes.len() < BYTES_PER_ROW) else {
            break;
        };
        if first.len() == SWAPPING_OFFSET {
            more.reverse();
        }
        bytes.extend(more);
    }
    (offset > 0 || !bytes.is_empty()).then_some((offset, bytes))
}

/// Such a dump fills its last word up, and then gives the true length.
fn end_of_swapped_rows(line: &str, offset: usize) -> bool {
    line.len() == SWAPPING_OFFSET
        && usize::from_str_radix(line, 16).ok() == offset.checked_sub(1)
        && offset > 0
}

/// A Modbus ASCII frame as text.
fn ascii_frame(line: &str) -> Option<Vec<u8>> {
    line.match_indices(':').find_map(|(at, _)| {
        let digits = line[at + 1..]
            .split(|it: char| !it.is_ascii_alphanumeric())
            .next()?;
        let sum = digit_pairs(digits)?.into_iter().fold(0, u8::wrapping_add);
        // Behind a label like "TX:", only its checksum tells it from an RTU frame.
        let is_frame = sum == 0 || !line[..at].ends_with(char::is_alphanumeric);
        (digits.len() >= 6 && is_frame).then(|| format!(":{digits}\r\n").into())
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

/// How a word spells its bytes. A run has one spelling throughout.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Spelling {
    Single,
    Prefixed,
    Grouped,
    Joined,
}

fn longest_run(line: &str) -> Option<Vec<u8>> {
    let is_separator = |it: char| it.is_whitespace() || ",;[]<>(){}'\"".contains(it);
    let (mut runs, mut has_other_words) = (Vec::<Vec<u8>>::new(), false);
    let mut last = None;
    for word in line.split(is_separator).filter(|it| !it.is_empty()) {
        let own = spelled(word);
        let found = own.clone().or_else(|| behind_label(word));
        has_other_words |= own.is_none() && !is_direction(word);
        let spelling = found.as_ref().map(|(spelling, _)| *spelling);
        match (found, runs.last_mut()) {
            (Some((_, bytes)), Some(run)) if own.is_some() && spelling == last => run.extend(bytes),
            (Some((_, bytes)), _) => runs.push(bytes),
            (None, _) => {}
        }
        last = spelling;
    }
    let longest = runs.into_iter().max_by_key(Vec::len)?;
    (!has_other_words || longest.len() >= SHORTEST_RUN).then_some(longest)
}

/// A frame that came in pieces has short lines too.
fn is_direction(word: &str) -> bool {
    let (word, is_sign) = (
        word.to_ascii_lowercase(),
        !word.contains(char::is_alphanumeric),
    );
    is_sign
        || word
            .split([':', '-'])
            .any(|it| ["rx", "tx", "recv", "send"].contains(&it))
}

fn spelled(word: &str) -> Option<(Spelling, Vec<u8>)> {
    let prefixed = ["0x", "0X", "$"]
        .iter()
        .find_map(|it| word.strip_prefix(it));
    if let Some(digits) = prefixed.or_else(|| word.strip_suffix(['h', 'H'])) {
        let padded = format!("{digits:0>2}");
        return Some((
            Spelling::Prefixed,
            digit_pairs(&padded).filter(|_| !digits.is_empty())?,
        ));
    }
    if let Some(bytes) = digit_pairs(word) {
        return Some((
            if bytes.len() == 1 {
                Spelling::Single
            } else {
                Spelling::Grouped
            },
            bytes,
        ));
    }
    let pairs = word
        .split([':', '-', '.'])
        .map(|it| digit_pairs(it).filter(|it| it.len() == 1));
    let bytes = pairs.collect::<Option<Vec<_>>>()?.concat();
    (bytes.len() >= SHORTEST_RUN).then_some((Spelling::Joined, bytes))
}

/// Like "Rx:000123-01" or "data=01:03:00:0A".
fn behind_label(word: &str) -> Option<(Spelling, Vec<u8>)> {
    let mut ends = word.match_indices([':', '-', '=']).take(8);
    ends.find_map(|(at, _)| spelled(&word[at + 1..]))
}

fn digit_pairs(digits: &str) -> Option<Vec<u8>> {
    let pairs = digits.as_bytes().chunks(2).map(hex_byte);
    pairs.collect::<Option<_>>().filter(|_| !digits.is_empty())
}
