//! `accept`, `registration` and `heartbeat`: a far end that connects to us, and what it sends beside replies.

use std::net::SocketAddr;

use bytes::Bytes;

use super::listener::Allow;
use crate::config::reader::section::Section;
use crate::wire::ascii::hex_byte;
use crate::wire::hex;

/// Converters allow 40.
pub const LONGEST_MARKER: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DialIn {
    pub bind: SocketAddr,
    pub allow: Allow,
    pub registration: Option<Bytes>,
    pub heartbeat: Option<Bytes>,
}

/// `key = "text"`, or `key = { hex = "01 02" }`.
pub fn read_marker(section: &Section<'_>, key: &str) -> Option<Bytes> {
    if !section.is_section(key) {
        return section.get(key, |text| marker(text.into()));
    }
    let table = section.section(key, "{ hex = \"...\" }")?;
    table.allow_only(&[&["hex"]]);
    table.require("hex", |text| marker(from_hex(text)?), "\"9C A5 25 01\"")
}

pub fn marker(bytes: Vec<u8>) -> Result<Bytes, String> {
    match bytes.len() {
        1..=LONGEST_MARKER => Ok(bytes.into()),
        _ => Err(format!("give 1 to {LONGEST_MARKER} bytes")),
    }
}

/// A MAC address may be pasted with its colons or dashes.
fn from_hex(text: &str) -> Result<Vec<u8>, String> {
    let text = text.to_ascii_uppercase();
    let groups = text.split([' ', ':', '-']);
    let pairs = groups.flat_map(|group| group.as_bytes().chunks(2));
    let bytes = pairs.map(|pair| hex_byte(pair).filter(|_| pair.len() == 2));
    bytes
        .collect::<Option<_>>()
        .ok_or_else(|| "write two hex digits for each byte, like \"9C A5 25 01\"".into())
}

/// As it would be written in a site file.
pub fn spell_marker(bytes: &[u8]) -> String {
    let is_plain = |byte: &u8| matches!(byte, b' '..=b'~') && !b"\"\\".contains(byte);
    match bytes.iter().all(is_plain) {
        true => format!("\"{}\"", String::from_utf8_lossy(bytes)),
        false => format!("{{ hex = \"{}\" }}", hex(bytes)),
    }
}
