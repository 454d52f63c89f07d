//! The rows of `xxd`, `hexdump`, `od` and Wireshark, each of which begins with its offset.

use super::digit_pairs;

const BYTES_PER_ROW: usize = 16;
/// `od`, and `hexdump` without `-C`, have so many digits in their offsets, and swap the bytes of each word.
const SWAPPING_OFFSET: usize = 7;

/// `od` counts in octal.
fn is_offset(digits: &str, offset: usize) -> bool {
    let is_in = |radix| usize::from_str_radix(digits, radix) == Ok(offset);
    digits.len() >= 4 && is_in(16) || digits.len() == SWAPPING_OFFSET && is_in(8)
}

/// The offset and the bytes, if the line is the row at that offset.
pub fn at(line: &str, offset: usize) -> Option<(usize, Vec<u8>)> {
    let (first, rest) = line.split_once(' ').unwrap_or((line, ""));
    if !is_offset(first.trim_end_matches(':'), offset) {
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

/// A dump of words fills its last one up, and then gives the true length.
pub fn ends_before(line: &str, offset: usize) -> bool {
    line.len() == SWAPPING_OFFSET && offset > 0 && is_offset(line, offset - 1)
}
