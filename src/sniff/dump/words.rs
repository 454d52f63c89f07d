//! The bytes among a line's words. All else is labels, counters and remarks.

use super::{digit_pairs, is_frame};

/// Beside other words, fewer may be a date or a count.
const SHORTEST_RUN: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Spelling {
    Single,
    Prefixed,
    Grouped,
    Joined,
}

struct Word {
    /// `None` if it is no bytes.
    spelling: Option<Spelling>,
    bytes: Vec<u8>,
    /// It has a label of its own, so it continues nothing.
    is_labelled: bool,
}

/// A whole frame if there is one, and otherwise the longest run of words that are spelled alike.
/// Unless the line `follows_frame`, its first word may be the end of the one before.
pub fn bytes_in(line: &str, follows_frame: bool) -> Option<Vec<u8>> {
    let is_separator = |it: char| it.is_whitespace() || ",;[]<>(){}'\"".contains(it);
    let texts = Vec::from_iter(line.split(is_separator).filter(|it| !it.is_empty()));
    let words = Vec::from_iter(texts.iter().map(|it| Word::of(it)));
    let longest = |is_alike: fn(&Word, &Word) -> bool| {
        let runs = words.chunk_by(|a, b| !b.is_labelled && is_alike(a, b));
        runs.max_by_key(|run| run.iter().map(|it| it.bytes.len()).sum::<usize>())
    };
    let alike = longest(|a, b| a.spelling == b.spelling)?;
    let any = longest(|a, b| a.spelling.is_some() == b.spelling.is_some())?;
    let trimmed = [(1, 0), (0, 1), (1, 1)].map(|(start, end)| any.get(start..any.len() - end));
    let trimmed = trimmed.into_iter().flatten().filter(|_| follows_frame);
    let mut readings = [alike, any]
        .into_iter()
        .chain(trimmed)
        .map(joined)
        .chain(decimal(&texts));
    if let Some(frame) = readings.find(|it| is_frame(it)) {
        return Some(frame);
    }
    let is_plain = |(word, text): (&Word, &&str)| {
        word.spelling.is_some() && !word.is_labelled || is_direction(text)
    };
    let is_one_run = words.iter().filter(|it| it.spelling.is_some()).count() == any.len();
    match is_one_run && words.iter().zip(&texts).all(is_plain) {
        true => Some(joined(any)),
        false => Some(joined(alike)).filter(|it| it.len() >= SHORTEST_RUN),
    }
}

fn joined(words: &[Word]) -> Vec<u8> {
    words.iter().flat_map(|it| &it.bytes).copied().collect()
}

/// Like [1, 3, 0, 0, 0, 2, 196, 11].
fn decimal(texts: &[&str]) -> Option<Vec<u8>> {
    let runs = texts.split(|it| it.parse::<u8>().is_err());
    runs.max_by_key(|it| it.len())?
        .iter()
        .map(|it| it.parse().ok())
        .collect()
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

impl Word {
    /// A label is like that in "Rx:000123-01" or "data=01:03:00:0A".
    fn of(text: &str) -> Self {
        let own = spelled(text);
        let is_labelled = own.is_none();
        let mut labels = text.match_indices([':', '-', '=']).take(8);
        match own.or_else(|| labels.find_map(|(at, _)| spelled(&text[at + 1..]))) {
            Some((spelling, bytes)) => Self {
                spelling: Some(spelling),
                bytes,
                is_labelled,
            },
            None => Self {
                spelling: None,
                bytes: Vec::new(),
                is_labelled,
            },
        }
    }
}

fn spelled(word: &str) -> Option<(Spelling, Vec<u8>)> {
    let padded =
        |digits: &str| digit_pairs(&format!("{digits:0>2}")).filter(|_| !digits.is_empty());
    let prefixed = ["0x", "0X", "$"]
        .iter()
        .find_map(|it| word.strip_prefix(it));
    if let Some(digits) = prefixed.or_else(|| word.strip_suffix(['h', 'H'])) {
        return Some((Spelling::Prefixed, padded(digits)?));
    }
    if let Some(bytes) = padded(word) {
        let spelling = if bytes.len() == 1 {
            Spelling::Single
        } else {
            Spelling::Grouped
        };
        return Some((spelling, bytes));
    }
    let pairs = word
        .split([':', '-', '.'])
        .map(|it| digit_pairs(it).filter(|it| it.len() == 1));
    let bytes = pairs.collect::<Option<Vec<_>>>()?.concat();
    (bytes.len() >= SHORTEST_RUN).then_some((Spelling::Joined, bytes))
}
