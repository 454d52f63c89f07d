//! The times in a dump's lines.

use std::time::Duration;

const DAY: Duration = Duration::from_secs(86_400);

/// It holds until a line has another.
#[derive(Default)]
pub struct Clock {
    /// Since the first midnight.
    pub time: Duration,
    pub has_fractions: bool,
}

impl Clock {
    /// Returns the line without its first time, like 12:34:56.789.
    pub fn take_time(&mut self, line: &str) -> String {
        let is_part = |it: char| it.is_ascii_digit() || ":.,".contains(it);
        for word in line
            .split(|it| !is_part(it))
            .map(|it| it.trim_matches([':', '.', ',']))
        {
            let start = word.as_ptr() as usize - line.as_ptr() as usize;
            let (before, after) = (&line[..start], &line[start + word.len()..]);
            if let Some((time, has_fractions)) =
                time_in(word).filter(|_| !is_among_bytes(before, after))
            {
                (self.time, self.has_fractions) = (self.next(time), has_fractions);
                return format!("{before} | {after}");
            }
        }
        line.into()
    }

    /// A clock that has gone far back has passed midnight.
    fn next(&self, of_day: Duration) -> Duration {
        let time =
            Duration::from_secs(self.time.as_secs() / DAY.as_secs() * DAY.as_secs()) + of_day;
        match time + DAY / 2 < self.time {
            true => time + DAY,
            false => time.max(self.time),
        }
    }
}

/// As the 01:03:00 of 0A:01:03:00:FF is.
fn is_among_bytes(before: &str, after: &str) -> bool {
    let is_byte = |text: Option<&str>| text.is_some_and(|it| u8::from_str_radix(it, 16).is_ok());
    let ahead = after.strip_prefix(':').and_then(|it| it.get(..2));
    let behind = before
        .strip_suffix(':')
        .and_then(|it| it.get(it.len().checked_sub(2)?..));
    let is_digit = |it: char| it.is_ascii_hexdigit();
    is_byte(ahead) || is_byte(behind) || after.starts_with(is_digit) || before.ends_with(is_digit)
}

/// With whether it has fractions of a second.
fn time_in(word: &str) -> Option<(Duration, bool)> {
    let (clock, fraction) = match word.rsplit_once(['.', ',', ':'])? {
        (_, seconds)
            if word.matches(':').count() == 2
                && !word.contains(['.', ','])
                && seconds.len() == 2 =>
        {
            (word, "")
        }
        (clock, fraction) if fraction.len() == 3 || !word[clock.len()..].starts_with(':') => {
            (clock, fraction)
        }
        _ => return None,
    };
    let numbers: Option<Vec<u64>> = clock.split(':').map(|it| it.parse().ok()).collect();
    let &[hours @ ..24, minutes @ ..60, seconds @ ..61] = &numbers?[..] else {
        return None;
    };
    // socat 1.7 gives microseconds nine digits.
    let fraction = fraction
        .strip_prefix("000")
        .filter(|it| it.len() == 6)
        .unwrap_or(fraction);
    let nanoseconds = format!("{fraction:0<9.9}").parse().ok()?;
    let time = Duration::new((hours * 60 + minutes) * 60 + seconds, nanoseconds);
    Some((time, !fraction.is_empty()))
}
