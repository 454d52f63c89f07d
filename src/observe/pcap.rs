//! Captures as pcap files.
//!
//! Intact frames are rewrapped as Modbus TCP, which Wireshark decodes with no set-up, RTU and ASCII
//! alike. All else is raw data. On the line with index n, the gateway is 127.(n).0.0 and the device
//! at address a is 127.(n).(a / 256).(a % 256), with n counted from 1.

use std::time::{Duration, UNIX_EPOCH};

use bytes::{BufMut, BytesMut};
use pcap_parser::{Block, PcapBlockOwned, PcapNGSlice};
use tokio_util::codec::Encoder;

use super::capture::Captured;
use crate::event::{LineError, Traffic, TrafficKind};
use crate::wire::{Address, Pdu, mbap};

/// Wireshark's "exported PDU": tags that name a dissector and the endpoints, then the data.
const LINK_TYPE_EXPORTED_PDU: u32 = 252;
const TAG_END: u16 = 0;
const TAG_DISSECTOR: u16 = 12;
const TAG_SOURCE_IPV4: u16 = 20;
const TAG_DESTINATION_IPV4: u16 = 21;
const TAG_PORT_TYPE: u16 = 24;
const TAG_SOURCE_PORT: u16 = 25;
const TAG_DESTINATION_PORT: u16 = 26;
const PORT_TYPE_TCP: u32 = 2;
/// Wireshark tells requests from replies by this port.
const DEVICE_PORT: u32 = 502;
const GATEWAY_PORT: u32 = 49152;

const LONGEST_PACKET: u32 = 65535;
const MBAP_HEADER: usize = 7;
const NANOSECONDS: u64 = 1_000_000_000;

pub struct Writer {
    /// The latest of each line.
    transactions: [u16; 256],
}

impl Writer {
    /// With the start of the file.
    pub fn new() -> (Self, Vec<u8>) {
        let header = [
            0xA1B2_C3D4,
            0x0002_0004,
            0,
            0,
            LONGEST_PACKET,
            LINK_TYPE_EXPORTED_PDU,
        ];
        let transactions = [0; 256];
        (Self { transactions }, header.map(u32::to_be_bytes).concat())
    }

    /// `line` is an index.
    pub fn record(&mut self, line: usize, frame: &Captured) -> Vec<u8> {
        let line = (line + 1) as u8;
        let is_request = frame.traffic.kind == TrafficKind::Request;
        let transaction = &mut self.transactions[usize::from(line)];
        *transaction = transaction.wrapping_add(is_request.into());
        let packet = packet(line, frame.exchange.unwrap_or(*transaction), &frame.traffic);
        let time = frame.time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let len = packet.len() as u32;
        let header = [time.as_secs() as u32, time.subsec_micros(), len, len];
        [&header.map(u32::to_be_bytes).concat()[..], &packet].concat()
    }
}

pub fn write(frames: &[(usize, Captured)]) -> Vec<u8> {
    let (mut writer, mut file) = Writer::new();
    file.extend(
        frames
            .iter()
            .flat_map(|(line, frame)| writer.record(*line, frame)),
    );
    file
}

fn packet(line: u8, transaction: u16, traffic: &Traffic) -> BytesMut {
    let mut packet = BytesMut::new();
    let [high, low] = traffic
        .address
        .map_or(0, |address| address.number())
        .to_be_bytes();
    let (gateway, device) = (
        ([127, line, 0, 0], GATEWAY_PORT),
        ([127, line, high, low], DEVICE_PORT),
    );
    let is_request = matches!(
        traffic.kind,
        TrafficKind::Request | TrafficKind::Error(LineError::ForeignRequest)
    );
    let (from, to) = if is_request {
        (gateway, device)
    } else {
        (device, gateway)
    };
    let tags: [(u16, &[u8]); 7] = [
        (
            TAG_DISSECTOR,
            if traffic.pdu.is_some() {
                b"mbtcp\0\0\0"
            } else {
                b"data\0\0\0\0"
            },
        ),
        (TAG_SOURCE_IPV4, &from.0),
        (TAG_DESTINATION_IPV4, &to.0),
        (TAG_PORT_TYPE, &PORT_TYPE_TCP.to_be_bytes()),
        (TAG_SOURCE_PORT, &from.1.to_be_bytes()),
        (TAG_DESTINATION_PORT, &to.1.to_be_bytes()),
        (TAG_END, &[]),
    ];
    for (tag, value) in tags {
        packet.put_u16(tag);
        packet.put_u16(value.len() as u16);
        packet.put_slice(value);
    }
    match traffic.pdu.clone() {
        // A dropped frame or an echo gets a transaction id that no request has.
        Some(pdu) => {
            let transaction = if matches!(traffic.kind, TrafficKind::Error(_) | TrafficKind::Echo) {
                0
            } else {
                transaction
            };
            let _infallible = mbap::Codec.encode(
                &mbap::Frame {
                    transaction,
                    unit: low,
                    pdu,
                },
                &mut packet,
            );
        }
        None => packet.put_slice(&traffic.raw),
    }
    packet
}

pub struct Packet<'a> {
    /// Since 1970.
    pub time: Duration,
    /// An index.
    pub line: usize,
    pub content: Content<'a>,
}

pub enum Content<'a> {
    Frame(Address, Pdu),
    Bytes(&'a [u8]),
}

pub struct Packets<'a> {
    pub all: Vec<Packet<'a>>,
    /// The file goes on with something that is no packet.
    pub is_cut_short: bool,
    /// Those that another program has captured.
    pub foreign: usize,
}

/// Takes what Wireshark saves of our files too. `None` if it is neither pcap nor pcapng.
pub fn read(file: &[u8]) -> Option<Packets<'_>> {
    let mut packets = Packets {
        all: Vec::new(),
        is_cut_short: false,
        foreign: 0,
    };
    let take = |link_type: i32, time, data| {
        let is_ours = link_type == LINK_TYPE_EXPORTED_PDU as i32;
        match is_ours.then(|| unpack(time, data)).flatten() {
            Some(packet) => packets.all.push(packet),
            None => packets.foreign += 1,
        }
    };
    packets.is_cut_short = match pcap_parser::parse_pcap_header(file) {
        Ok((rest, header)) => !read_pcap(rest, &header, take),
        Err(_) => !read_pcapng(PcapNGSlice::from_slice(file).ok()?, take),
    };
    Some(packets)
}

/// Returns whether it came to the end.
fn read_pcap<'a>(
    mut rest: &'a [u8],
    header: &pcap_parser::PcapHeader,
    mut take: impl FnMut(i32, Duration, &'a [u8]),
) -> bool {
    let parse = match header.is_bigendian() {
        true => pcap_parser::parse_pcap_frame_be,
        false => pcap_parser::parse_pcap_frame,
    };
    let unit = if header.is_nanosecond_precision() {
        1
    } else {
        1000
    };
    while let Ok((after, block)) = parse(rest) {
        let fraction = Duration::from_nanos(u64::from(block.ts_usec) * unit);
        take(
            header.network.0,
            Duration::from_secs(block.ts_sec.into()) + fraction,
            block.data,
        );
        rest = after;
    }
    rest.is_empty()
}

fn read_pcapng<'a>(blocks: PcapNGSlice<'a>, mut take: impl FnMut(i32, Duration, &'a [u8])) -> bool {
    let mut interfaces = Vec::new();
    for block in blocks {
        match block {
            Ok(PcapBlockOwned::NG(Block::SectionHeader(_))) => interfaces.clear(),
            Ok(PcapBlockOwned::NG(Block::InterfaceDescription(it))) => {
                interfaces.push((it.linktype.0, it.ts_resolution()));
            }
            Ok(PcapBlockOwned::NG(Block::EnhancedPacket(it))) => {
                let (Some((link_type, Some(per_second))), Some(data)) = (
                    interfaces.get(it.if_id as usize),
                    it.data.get(..it.caplen as usize),
                ) else {
                    return false;
                };
                let ticks = u128::from(it.ts_high) << 32 | u128::from(it.ts_low);
                let nanoseconds = ticks * u128::from(NANOSECONDS) / u128::from(*per_second);
                take(*link_type, Duration::from_nanos(nanoseconds as u64), data);
            }
            Ok(_) => {}
            Err(_) => return false,
        }
    }
    true
}

fn unpack(time: Duration, mut data: &[u8]) -> Option<Packet<'_>> {
    let (mut is_frame, mut place) = (false, None);
    loop {
        let ([a, b, c, d], rest) = data.split_first_chunk()?;
        let value;
        (value, data) = rest.split_at_checked(u16::from_be_bytes([*c, *d]).into())?;
        match (u16::from_be_bytes([*a, *b]), value) {
            (TAG_END, _) => break,
            (TAG_DISSECTOR, name) => is_frame = name.starts_with(b"mbtcp"),
            // The gateway's own is the lower.
            (TAG_SOURCE_IPV4 | TAG_DESTINATION_IPV4, &[127, line, high, low]) => {
                place = place.max(Some((line, u16::from_be_bytes([high, low]))));
            }
            _ => {}
        }
    }
    let (line, address) = place?;
    Some(Packet {
        time,
        line: line.wrapping_sub(1).into(),
        content: match is_frame {
            true => Content::Frame(Address::new(address), Pdu::new(data.get(MBAP_HEADER..)?)?),
            false if data.len() > LONGEST_PACKET as usize => return None,
            false => Content::Bytes(data),
        },
    })
}
