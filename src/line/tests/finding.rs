//! Finding the reply among noise and other frames.

use std::sync::Arc;

use super::rig::*;
use crate::device::tests::limited;
use crate::event::Outcome::{Corrupt, Exception, Ok, Timeout};
use crate::event::{Event, LineError};
use crate::wire::{CrcOrder, LrcOver, Mode, Pdu, ascii, hex, rtu};

/// A reply of ten registers from device 1, whose data holds `inner`.
fn hiding(inner: &[u8]) -> Vec<u8> {
    frame(&format!(
        "01 03 14 AA BB {} {}",
        hex(inner),
        "CC".repeat(18 - inner.len())
    ))
}

fn pdu_of(frame: &[u8]) -> Pdu {
    Pdu::new(&frame[1..frame.len() - 2]).unwrap()
}

#[test]
fn a_reply_is_found_at_every_cut_point() {
    for mode in [Mode::Rtu, Mode::Ascii] {
        let mut rig = Rig::on(mode, |_| {});
        for cut in 1..rig.settings.framing.frame_len(8) {
            rig.fault(move |frame| vec![(0, frame[..cut].into()), (45, frame[cut..].into())])
                .check(1, &read(cut as u16, 3));
        }
    }
}

#[test]
fn any_two_bytes_of_noise_around_a_reply_are_skipped() {
    let mut rig = Rig::new();
    let suspicious = [0, 1, 2, 3, 4, 6, 0x10, 0x18, 0x2B, 0x41, 0x83, 0xFF];
    for (index, noise) in suspicious
        .iter()
        .flat_map(|a| suspicious.map(|b| [*a, b]))
        .enumerate()
    {
        let noisy = move |frame: Vec<u8>| vec![(0, [&noise, &frame[..], &noise].concat())];
        rig.fault(noisy).check(1, &read(index as u16, 2));
        rig.fault(noisy).check(1, &write(9999, index as u16));
        assert_eq!(
            rig.fault(move |_| noisy(frame("01 83 02")))
                .ask(1, &read(0, 9))
                .0,
            Exception,
            "{noise:?}"
        );
    }
}

#[test]
fn a_glitch_before_the_reply_costs_no_wait() {
    let mut rig = Rig::new();
    rig.fault(|_| vec![(0, [&[0xFF][..], &frame("01 83 02")].concat())])
        .ask(1, &read(0, 9));
    assert!(rig.now.since(rig.sent[0].at) < ms(11));
}

#[test]
fn data_that_looks_like_a_frame_is_data_at_every_cut_point() {
    let outer = hiding(&frame("01 83 02"));
    for cut in 1..outer.len() {
        let pieces = vec![(0, outer[..cut].to_vec()), (40, outer[cut..].to_vec())];
        assert_eq!(
            Rig::new()
                .fault(move |_| pieces.clone())
                .ask(1, &read(0, 10)),
            (Ok, pdu_of(&outer))
        );
    }
}

#[test]
fn nothing_inside_a_damaged_or_cut_reply_is_believed() {
    for inner in [frame("01 83 02"), frame("01 03 02 1234")] {
        let outer = hiding(&inner);
        let after_inner = 5 + inner.len();
        let flipped = (0..5)
            .chain(after_inner..outer.len())
            .flat_map(|at| [0x01, 0x80].map(|bit| (at, bit)));
        let flipped =
            flipped.map(|(at, bit)| [&outer[..at], &[outer[at] ^ bit], &outer[at + 1..]].concat());
        for damaged in flipped.chain((after_inner..outer.len()).map(|cut| outer[..cut].to_vec())) {
            let shown = hex(&damaged);
            let (_, reply) = Rig::new()
                .fault(move |_| vec![(0, damaged.clone())])
                .ask(1, &read(0, 10));
            assert_eq!(reply, Pdu::from_hex("83 0B"), "{shown}");
        }
    }
}

#[test]
fn another_devices_frame_is_skipped_with_whatever_it_hides() {
    let foreign = frame(&format!(
        "02 03 0A AA {} BB BB",
        hex(&frame("01 03 02 DEAD"))
    ));
    for damage in [0, 1] {
        let (mut rig, mut foreign) = (Rig::new(), foreign.clone());
        foreign[3] ^= damage;
        rig.fault(move |frame| vec![(0, foreign.clone()), (5, frame)])
            .check(1, &read(0, 1));
        assert_eq!(
            rig.errors(LineError::WrongAddress),
            usize::from(damage == 0)
        );
    }
}

#[test]
fn a_false_start_does_not_hide_the_reply_after_it() {
    let mut rig = Rig::new();
    rig.fault(|frame| vec![(0, frame[..5].into()), (10, frame)])
        .check(1, &read(0, 6));
    rig.fault(|frame| vec![(0, flip_last(frame.clone()).remove(0).1), (10, frame)])
        .check(1, &read(1, 6));
}

#[test]
fn a_damaged_reply_frees_the_line_early_but_not_its_device() {
    let mut rig = Rig::new();
    rig.fault(|frame| vec![(0, flip_last(frame.clone()).remove(0).1), (300, frame)]);
    assert_eq!(rig.ask(1, &read(0, 2)).0, Corrupt);
    assert!(rig.now.since(rig.sent[0].at) < ms(100));
    rig.check(1, &read(50, 2));
    assert_eq!(rig.errors(LineError::Checksum), 1);
}

#[test]
fn a_pause_longer_than_piece_timeout_breaks_the_reply() {
    let pausing = |frame: Vec<u8>| vec![(0, frame[..4].into()), (200, frame[4..].into())];
    assert_eq!(Rig::new().fault(pausing).ask(1, &read(0, 2)).0, Corrupt);
    Rig::on(Mode::Rtu, |line| line.piece_timeout = ms(250))
        .fault(pausing)
        .check(1, &read(0, 2));
}

#[test]
fn odd_replies_are_forwarded_but_never_joined() {
    for odd in [
        "01 03 08 0001 0002 0003 0004",
        "01 03 14 0001 0002",
        "01 03 02 0001 0002",
    ]
    .map(frame)
    {
        let padded = [&odd[..], &[0]].concat();
        let fault = move |_| vec![(0, padded.clone())];
        assert_eq!(
            Rig::new().fault(fault.clone()).ask(1, &read(0, 2)),
            (Ok, pdu_of(&odd))
        );
        let mut splitting = Rig::with(|device| device.rules = Arc::new(limited(2)));
        assert_eq!(
            splitting.fault(fault).ask(1, &read(0, 4)),
            (Corrupt, Pdu::from_hex("83 0B"))
        );
    }
}

#[test]
fn a_vendor_reply_ends_where_the_habit_of_its_device_says() {
    let ends_in_zero = (0..=255)
        .map(|byte| frame(&format!("01 41 07 {byte:02X}")))
        .find(|it| it.ends_with(&[0]))
        .unwrap();
    for reply in [ends_in_zero, frame("01 41 07 08 09")] {
        for padding in [&[][..], &[0], &[0xFF], &[0x7F, 0x13]] {
            let (mut rig, padded) = (Rig::new(), [&reply, padding].concat());
            rig.fault(move |frame| vec![(0, [&frame, padding].concat())])
                .check(1, &read(0, 1));
            assert_eq!(
                rig.fault(move |_| vec![(0, padded.clone())])
                    .ask(1, &Pdu::from_hex("41")),
                (Ok, pdu_of(&reply))
            );
        }
    }
}

#[test]
fn ascii_restarts_takes_lower_case_and_waits_for_slow_characters() {
    let slow = |frame: Vec<u8>| {
        vec![
            (0, [b"\0:01", &frame[..9].to_ascii_lowercase()[..]].concat()),
            (900, frame[9..12].into()),
            (900, frame[12..].into()),
        ]
    };
    Rig::on(Mode::Ascii, |_| {})
        .fault(slow)
        .check(1, &read(0, 6));
}

#[test]
fn odd_firmware_is_understood_only_when_the_site_says_so() {
    type Quirk = (
        Mode,
        fn(&mut crate::settings::DeviceSettings),
        fn(Vec<u8>) -> Vec<u8>,
    );
    let quirks: [Quirk; 4] = [
        (
            Mode::Rtu,
            |it| it.dialect.crc = CrcOrder::SwappedReplies,
            |frame| rtu::encode(frame[..6].into(), true).into(),
        ),
        (
            Mode::Rtu,
            |it| it.reply_from_new_address = true,
            |frame| rtu::encode([&[77], &frame[1..6]].concat(), false).into(),
        ),
        (
            Mode::Ascii,
            |it| it.dialect.angle_start = true,
            |frame| [b">", &frame[1..]].concat(),
        ),
        (
            Mode::Ascii,
            |it| it.dialect.lrc = LrcOver::Characters,
            |frame| {
                ascii::encode(
                    &ascii::decode(&frame, LrcOver::Bytes).unwrap(),
                    LrcOver::Characters,
                )
                .into()
            },
        ),
    ];
    for (mode, allow, mangle) in quirks {
        let mut strict = Rig::on(mode, |_| {});
        assert_eq!(
            strict
                .fault(move |frame| vec![(0, mangle(frame))])
                .ask(1, &write(2, 77))
                .1,
            Pdu::from_hex("86 0B")
        );
        let mut lenient = Rig::on(mode, |line| allow(Arc::make_mut(&mut line.other_devices)));
        lenient
            .fault(move |frame| vec![(0, mangle(frame))])
            .check(1, &write(2, 77));
    }
    let mut rig = Rig::with(|device| device.dialect.crc = CrcOrder::Swapped);
    rig.ask(1, &read(0, 10));
    assert_eq!(hex(&rig.sent[0].raw), "01 03 00 00 00 0A CD C5");
}

#[test]
fn each_device_has_its_own_habit_and_vendor_replies_teach_it_too() {
    let ends_in_zero = (0..=255)
        .map(|byte| frame(&format!("02 41 {byte:02X}")))
        .find(|it| it.ends_with(&[0]))
        .unwrap();
    let (mut rig, vendor) = (Rig::new(), Pdu::from_hex("41"));
    rig.fault(|frame| vec![(0, [frame, vec![0]].concat())])
        .check(1, &read(0, 1));
    for (address, reply, after) in [
        (2, frame("02 41 07"), vec![(20, vec![0x55])]),
        (1, frame("01 41 07"), vec![(0, vec![0])]),
        (2, ends_in_zero, vec![]),
    ] {
        let bursts = [vec![(0, reply.clone())], after].concat();
        assert_eq!(
            rig.fault(move |_| bursts.clone()).ask(address, &vendor),
            (Ok, pdu_of(&reply))
        );
    }
}

#[test]
fn a_read_that_was_answered_exactly_may_not_come_back_at_another_size() {
    let mut rig = Rig::new();
    for odd in ["01 03 02 1234", "01 03 06 0001 0002 0003"] {
        rig.check(1, &read(40, 2));
        assert_eq!(
            rig.fault(move |_| vec![(0, frame(odd))])
                .ask(1, &read(40, 2)),
            (Corrupt, Pdu::from_hex("83 0B"))
        );
    }
    assert_eq!(
        [LineError::ShortReply, LineError::WrongReply].map(|error| rig.errors(error)),
        [1, 1]
    );
}

#[test]
fn a_deep_fifo_or_one_delivery_at_the_end_loses_no_reply() {
    for (mode, fifo, echo) in [
        (Mode::Rtu, 48, true),
        (Mode::Rtu, 128, false),
        (Mode::Rtu, 128, true),
        (Mode::Rtu, 999, false),
        (Mode::Ascii, 128, false),
        (Mode::Ascii, 999, true),
    ] {
        let mut rig = Rig::on(mode, |line| {
            line.speed.baud = 1200;
            Arc::make_mut(&mut line.other_devices).frame_gap = line.speed.t35();
        });
        (rig.fifo, rig.echo) = (fifo, echo);
        rig.check(1, &read(0, 125));
        rig.check(1, &crate::wire::Table::Holding.write(200, &[7; 123]));
    }
}

#[test]
fn a_reply_from_address_0_is_named_and_not_used() {
    let mut rig = Rig::new();
    assert_eq!(
        rig.fault(|_| vec![(0, frame("00 03 02 1234"))])
            .ask(1, &read(0, 1))
            .0,
        Timeout
    );
    assert!(
        rig.events
            .iter()
            .any(|event| matches!(event, Event::AnsweredAsZero(asked) if asked.number() == 1))
    );
}

#[test]
fn listen_only_needs_no_reply_but_may_be_refused() {
    let (mut rig, request) = (
        Rig::with(|device| device.offline_after = 1),
        Pdu::from_hex("08 0004 0000"),
    );
    assert_eq!(rig.ask(1, &request).1, Pdu::from_hex("88 01"));
    assert_eq!(rig.fault(|_| vec![]).ask(1, &request).0, Ok);
    assert!(rig.now.since(rig.sent[1].at) < ms(120));
    assert!(
        !rig.events
            .iter()
            .any(|event| matches!(event, Event::WentOffline(_)))
    );
}

#[test]
fn an_exception_in_the_data_of_a_reply_without_its_heading_is_not_believed() {
    let mut rig = Rig::new();
    rig.fault(|_| vec![(0, [vec![0; 12], frame("01 83 7F"), vec![0; 30]].concat())]);
    assert_eq!(rig.ask(1, &read(0, 25)).1, Pdu::from_hex("83 0B"));
}

/// Seed 6118167.
#[test]
fn another_frame_does_not_count_towards_the_size_of_a_damaged_reply() {
    let (mut rig, request) = (Rig::new(), read(0, 10));
    rig.check(1, &request);
    let short = frame(&format!("01 03 11 {}", "5A".repeat(17)));
    let planted = crate::wire::hex(&frame("01 83 7F"));
    let own = frame(&format!("01 03 14 7E {planted} {}", "00".repeat(14)));
    let expected = Pdu::new(&own[1..own.len() - 2]).unwrap();
    // Up to the pause, as many bytes have come as the reply has.
    rig.fault(move |_| {
        vec![
            (0, short.clone()),
            (2, own[..3].into()),
            (35, own[3..].into()),
        ]
    });
    assert_eq!(rig.ask(1, &request).1, expected);
}
