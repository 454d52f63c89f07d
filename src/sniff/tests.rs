use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Value, json};

use super::*;
use crate::ask::probe::search::speeds;
use crate::observe::pcap;
use crate::settings::Settings;
use crate::time::Moment;
use crate::wire::{Address, Dialect, Mode, Parity, Span, Speed, Table, hex};

const REQUEST: &str = "01 03 00 0A 00 02 E4 09";
const REPLY: &str = "01 03 04 00 0A 00 0B 9B F6";

fn line(baud: u32, format: &str, mode: Mode) -> Settings {
    let format = format.parse().unwrap();
    Settings::new(Speed { baud, format }, mode)
}

fn replay(file: &[u8]) -> Replay {
    let recording = Recording::read(file).unwrap();
    let own = |index| {
        let mut settings = line(9600, "8E1", Mode::Rtu);
        settings.framing = recording.framing(index);
        (index, (index.to_string(), settings))
    };
    let lines = BTreeMap::from_iter(recording.lines().into_iter().map(own));
    recording.replay(lines)
}

fn rows(file: &[u8]) -> Vec<Value> {
    replay(file).map(|(_, row)| json!(row)).collect()
}

#[test]
fn a_dump_reads_the_same_however_it_is_written() {
    let spelled = |spell: fn(&str) -> String, between: &str| {
        [REQUEST, REPLY].map(|it| Vec::from_iter(it.split(' ').map(spell)).join(between))
    };
    let lower = |it: &str| it.to_lowercase();
    let spellings = [
        spelled(str::to_owned, " "),
        spelled(lower, ""),
        spelled(lower, ":"),
        spelled(str::to_owned, "-"),
        spelled(str::to_owned, "\t"),
        spelled(|it| format!("0x{it}"), ", "),
        spelled(
            |it| format!("{:#x}", u8::from_str_radix(it, 16).unwrap()),
            " ",
        ),
        spelled(|it| format!("{it}h"), " "),
        spelled(
            |it| format!("{:X}", u8::from_str_radix(it, 16).unwrap()),
            " ",
        ),
        spelled(|it| u8::from_str_radix(it, 16).unwrap().to_string(), ", "),
        spelled(|it| format!("[{it}]"), ""),
        spelled(|it| format!("\\x{it}"), ""),
    ];
    let mut dumps = Vec::new();
    for [request, reply] in spellings {
        dumps.extend([
            format!("{request}\n{reply}"),
            format!("\u{feff}# 2 frames\r\n\r\nTX: {request}\r\nRX: {reply}  \r\n"),
            format!("2026-03-04 10:11:12 INFO sent 8 bytes: {request}\nwaiting for 9 bytes\n[10:11:12] got {reply} ok"),
            format!("10:11:12.100 >>> {request} // read\n10:11:12.150 <<< {reply}"),
        ]);
    }
    dumps.extend([
        format!("{REQUEST} {REPLY}"),
        format!("Tx:000000-{REQUEST}\nRx:000001-{REPLY}"),
        format!("12:00:10 {REQUEST}\n12:00:10:130 {REPLY}"),
        format!("10 {REQUEST} (8)\n11 {REPLY} (21)"),
        format!("\x1b[0;36m[12:00:10][D][uart:114]: >>> {REQUEST}\x1b[0m\n<<< {REPLY}\x1b[0m"),
        "01 03 000A 0002 E409\n0103 0400 0a00 0b9b f6".into(),
        "0000000 0301 0a00 0200 09e4 0301 0004 000a 9b0b\n0000020 00f6\n0000021".into(),
        format!("Tx:000012-{REQUEST}\nRx:000013-{REPLY}"),
        format!("000012-Tx:{REQUEST}\n000013-Rx:01 03 04\n000014-Rx:00 0A 00 0B 9B F6"),
        format!("{REQUEST}\n01 03 04 00 0A 00 0B 9B\nF6"),
        r"send b'\x01\x03\x00\n\x00\x02\xe4\t' got".to_owned()
            + "\n"
            + r"b'\x01\x03\x04\x00\n\x00\x0b\x9b\xf6'",
        "0000   01 03 00 0a 00 02 e4 09 01 03 04 00 0a 00 0b 9b   ................\n0010   f6   ."
            .into(),
        "00000000: 0103 000a 0002 e409  ........\n00000000: 0103 0400 0a00 0b9b f6    ........."
            .into(),
        "0000000 0301 0a00 0200 09e4 0301 0004 000a 9b0b\n0000010 00f6\n0000011".into(),
    ]);
    for dump in dumps {
        let utf16 = Vec::from_iter(dump.encode_utf16().flat_map(u16::to_le_bytes));
        for file in [dump.as_bytes(), &utf16] {
            let rows = rows(file);
            assert_eq!(
                Vec::from_iter(rows.iter().map(|it| &it["hex"])),
                [REQUEST, REPLY],
                "{dump}"
            );
            assert_eq!(
                (&rows[1]["start"], &rows[1]["values"]),
                (&json!(10), &json!([10, 11])),
                "{dump}"
            );
        }
    }
}

#[test]
fn ascii_frames_may_be_text_or_bytes() {
    let frames = [":0103000A0002F0", ":010304000A000BE3"];
    for dump in [
        frames.join("\n"),
        frames.map(|it| format!("TX{it}<CR><LF>")).join("\n"),
        frames.map(|it| format!("send b'{it}\\r\\n'")).join("\n"),
        frames
            .map(|it| hex(format!("{it}\r\n").as_bytes()))
            .join("\n"),
    ] {
        assert_eq!(
            rows(dump.as_bytes())[1]["values"],
            json!([10, 11]),
            "{dump}"
        );
    }
}

#[test]
fn a_dumps_times_give_response_times_and_the_load_also_across_midnight() {
    let dump = format!(
        "23:59:59.500 {REQUEST}\n23:59:59.530 {REPLY}\n00:00:00,500 {REQUEST}\n00:00:00,540 {REPLY}"
    );
    let mut replay = replay(dump.as_bytes());
    let times = Vec::from_iter(
        replay
            .by_ref()
            .filter_map(|(_, row)| json!(row)["response_ms"].as_f64()),
    );
    // Nine characters of eleven bits take 10.3 ms.
    assert_eq!(times, [19.687, 29.687]);
    let summary = replay.summaries().next().unwrap().1.to_json("");
    let request = &summary["requests"][0];
    assert_eq!(
        (&request["asked"], &request["period_ms"]),
        (&json!(2), &json!(1000.0))
    );
    // The request, a gap, the 30 ms until the reply has ended, in each second.
    assert_eq!(summary["load"], 0.043);
    assert_eq!(
        rows(format!("{REQUEST}\n{REPLY}").as_bytes())[1]["response_ms"],
        Value::Null
    );
}

#[test]
fn times_in_whole_seconds_end_the_doubt_after_a_lost_reply() {
    let other = "01 03 00 00 00 02 C4 0B";
    for (second, kind) in [(1, "ambiguous_reply"), (9, "reply")] {
        let dump = format!("12:00:00 {other}\n12:00:0{second} {REQUEST}\n12:00:0{second} {REPLY}");
        assert_eq!(rows(dump.as_bytes())[3]["kind"], kind);
    }
}

#[test]
fn a_capture_reads_as_what_was_captured_even_if_it_is_cut_short() {
    let dump = format!(
        "10:00:00.000 {REQUEST}\n10:00:00.030 {REPLY}\n10:00:01.000 DE AD BE EF\n10:00:02.000 {REQUEST}"
    );
    let frames =
        Vec::from_iter(replay(dump.as_bytes()).filter_map(|(_, row)| Some((0, row.frame?))));
    assert_eq!(frames[0].1.time, UNIX_EPOCH + Duration::from_secs(36_000));
    let file = pcap::write(&frames);
    assert_eq!(rows(&file), rows(dump.as_bytes()));
    let cut = &file[..file.len() - 3];
    assert_eq!(rows(cut)[..], rows(&file)[..3]);
    assert!(
        Recording::read(cut)
            .unwrap()
            .warning
            .unwrap()
            .contains("damaged or missing")
    );
}

#[test]
fn what_is_no_recording_is_refused_with_its_cause() {
    let mut ethernet = [0xA1B2_C3D4, 0x0002_0004, 0, 0, 65535, 1, 0, 0, 1, 1]
        .map(u32::to_be_bytes)
        .concat();
    ethernet.push(0);
    for (file, cause) in [
        (&b""[..], "no bytes"),
        (b"On 2026-03-04 we had 12 faults.", "no bytes"),
        (b"\x01\x03\x00\x0A\x00\x02\xE4\x09", "xxd"),
        (&ethernet, "Wireshark"),
        (&b"01\n".repeat(2 << 20), "4 MiB"),
    ] {
        assert!(
            Recording::read(file).err().unwrap().contains(cause),
            "{cause}"
        );
    }
}

fn parity_bit(byte: u8, parity: Parity) -> Option<bool> {
    (parity != Parity::None).then_some((byte.count_ones() % 2 == 1) != (parity == Parity::Odd))
}

/// What a UART at `own` speed makes of a frame, bit by bit. Linux drops a bad character, or with parity gives 0 for it.
fn as_received(frame: &[u8], sent: Speed, own: Speed) -> Vec<u8> {
    let bits = Vec::from_iter(frame.iter().flat_map(|byte| {
        let data = (0..sent.format.data_bits).map(move |bit| byte >> bit & 1 == 1);
        let stop = (0..sent.format.stop_bits).map(|_| true);
        [false]
            .into_iter()
            .chain(data)
            .chain(parity_bit(*byte, sent.format.parity))
            .chain(stop)
    }));
    let (bit_time, mut at, mut bytes) = (
        f64::from(sent.baud) / f64::from(own.baud),
        0.0f64,
        Vec::new(),
    );
    let level = |at: f64| bits.get(at as usize).copied().unwrap_or(true);
    while let Some(start) =
        (at.ceil() as usize..bits.len()).find(|it| !bits[*it] && (*it == 0 || bits[it - 1]))
    {
        let sample = |bit: u8| level(start as f64 + bit_time * (f64::from(bit) + 0.5));
        let (count, parity) = (own.format.data_bits, own.format.parity);
        let byte = (0..count).fold(0, |byte, bit| byte | u8::from(sample(1 + bit)) << bit);
        let stop = 1 + count + u8::from(parity != Parity::None);
        let is_good =
            sample(stop) && parity_bit(byte, parity).is_none_or(|it| it == sample(1 + count));
        let is_break = (0..=stop).all(|bit| !sample(bit));
        match (is_good, parity) {
            (true, _) => bytes.push(byte),
            (false, Parity::None) if !is_break => {}
            (false, _) => bytes.push(0),
        }
        at = start as f64 + bit_time * (f64::from(stop) + 0.5);
    }
    bytes
}

#[test]
fn every_setting_is_found_by_listening() {
    let formats = [
        ("8E1", Mode::Rtu),
        ("8N1", Mode::Rtu),
        ("8O1", Mode::Rtu),
        ("7E1", Mode::Ascii),
        ("7N2", Mode::Ascii),
        ("8N1", Mode::Ascii),
    ];
    for (baud, (format, mode)) in [1200, 9600, 19200, 57600, 115_200]
        .into_iter()
        .flat_map(|it| formats.map(|own| (it, own)))
    {
        let (truth, mut now) = (line(baud, format, mode), Moment::default());
        let mut search = Search::new(
            now,
            line(9600, "8E1", Mode::Rtu),
            speeds(None, None, None),
            None,
        );
        let mut frames = (0..20_000).map(|count: u16| {
            let pdu = match count % 2 {
                0 => Table::Input.read(Span::between(count % 30, count % 30 + 3)),
                _ => Table::Input.read_reply(&[count, 230, 0, 5000]),
            };
            truth
                .framing
                .encode(Address::new(1), &pdu, Dialect::default())
        });
        let is_found = frames.any(|frame| {
            now = now + Duration::from_millis(500);
            let mut step = search.handle_silence(now);
            if matches!(step, Step::Listen) {
                step = search.handle_bytes(now, &as_received(&frame, truth.speed, search.speed()));
            }
            if matches!(step, Step::Try(_)) {
                search.handle_switched(now);
            }
            matches!(step, Step::Found)
        });
        assert!(
            is_found && !search.has_tried_all(),
            "{}",
            truth.describe_framing()
        );
        assert_eq!(
            search.finish().0.describe_framing(),
            truth.describe_framing()
        );
    }
}

#[test]
fn a_frame_by_chance_does_not_hold_the_search_up() {
    let mut now = Moment::default();
    let mut search = Search::new(
        now,
        line(9600, "8E1", Mode::Rtu),
        speeds(None, None, None),
        None,
    );
    let garbage = [
        &[0xE0; 40][..],
        &[0xE9, 0xF9, 0xF4, 0xE3, 0xE3],
        &[0xE0; 40],
    ]
    .concat();
    let moves_on = (0..3).any(|_| {
        search.handle_bytes(now, &garbage);
        now = now + Duration::from_secs(2);
        matches!(search.handle_silence(now), Step::Try(_))
    });
    assert!(moves_on);
}
