//! Where the frames on a tapped line begin and end, and which of them are requests.

use super::*;

#[test]
fn listening_may_begin_at_any_byte_and_bytes_may_come_in_any_lumps() {
    let reads = [read(0, 20), read(0x0200, 1), read(0x0400, 2), read(7, 3)];
    for mode in [Mode::Rtu, Mode::Ascii] {
        let sample = Tapped::with(mode, |_| {});
        let exchanges = reads
            .each_ref()
            .map(|it| [sample.frame(it), sample.frame(&truth(it))].concat());
        for (start, fifo) in
            (1..exchanges[0].len()).flat_map(|it| [1, 7, 62, 1024].map(|fifo| (it, fifo)))
        {
            let mut line = Tapped::with(mode, |_| {});
            line.fifo = fifo;
            line.play(1, &exchanges.concat()[start..]);
            line.wait(Duration::from_secs(2));
            assert_eq!(
                line.heard(),
                ["request", "reply"].repeat(3),
                "{mode} {start} {fifo}"
            );
            line.lacks(&reads[0]);
            reads[1..].iter().for_each(|it| line.has(it));
        }
    }
}

#[test]
fn frames_that_a_false_byte_count_seems_to_cover_keep_their_times() {
    let mut line = Tapped::new();
    line.send(3, &read(0, 1));
    line.play(5, &[1, 3, 0xFF]);
    for first in 10..30 {
        line.exchange(&read(first, 1));
    }
    line.wait(ms(200));
    let times = line.events.iter().filter_map(|event| match event {
        Event::Traffic(it) if it.kind == TrafficKind::Request => Some(it.at),
        _ => None,
    });
    let times = Vec::from_iter(times);
    assert_eq!(times.len(), 21);
    assert!(times.is_sorted_by(|a, b| b.since(*a) > ms(5)), "{times:?}");
}

/// Seeds 44238 and 48468.
#[test]
fn damage_that_a_false_byte_count_seems_to_cover_is_heard() {
    let (mut line, first, second) = (Tapped::new(), read(10, 1), read(20, 1));
    line.send(3, &read(0, 2));
    line.play(5, &[1, 3, 0xFF]);
    line.exchange(&read(0, 3));
    line.send(3, &first);
    line.send_damaged(5, &truth(&first));
    line.send_damaged(3, &second);
    line.send(5, &truth(&second));
    line.wait(ms(500));
    line.lacks(&first);
}

#[test]
fn a_request_that_passes_the_crc_with_a_glitch_before_it_is_heard() {
    let by_chance = [
        (0x00, Table::Input.read(Span::between(0x12, 0x20))),
        (0xFF, read(0x040D, 1)),
    ];
    for ((glitch, request), address) in by_chance.into_iter().zip([1, 3]) {
        let mut line = Tapped::new();
        let encode = |pdu: &Pdu| {
            let framing = line.settings.framing;
            framing.encode(Address::new(address), pdu, Dialect::default())
        };
        let (asked, reply) = (encode(&request), encode(&truth(&request)));
        line.play(1500, &[&[glitch], &asked[..]].concat());
        line.play(5, &reply);
        line.wait(ms(100));
        assert_eq!(line.heard(), ["noise", "request", "reply"]);
    }
}

fn damage(line: &mut Tapped, words: &[u16]) {
    line.send(3, &read(0, words.len()));
    let mut damaged = line.frame(&values(words));
    *damaged.last_mut().unwrap() ^= 1;
    line.play(5, &damaged);
}

#[test]
fn a_damaged_reply_costs_only_itself() {
    let mut line = Tapped::new();
    damage(&mut line, &[1, 2]);
    line.exchange(&read(100, 2));
    line.wait(ms(500));
    line.lacks(&read(0, 2));
    line.has(&read(100, 2));
    assert_eq!(line.heard(), ["request", "checksum", "request", "reply"]);
}

#[test]
fn nothing_in_the_data_of_a_damaged_reply_is_believed() {
    let mut line = Tapped::new();
    let planted = [
        line.frame(&read(50, 1)),
        line.frame(&values(&[666])),
        vec![0],
    ]
    .concat();
    let words = Vec::from_iter(
        planted
            .chunks(2)
            .map(|it| u16::from_be_bytes([it[0], it[1]])),
    );
    damage(&mut line, &words);
    line.wait(ms(500));
    line.lacks(&read(50, 1));
}

#[test]
fn a_request_that_passes_for_a_reply_is_still_a_request() {
    let coils = |first, count| Table::Coils.read(Span::counted(first, count).unwrap());
    for (lost, next, trailing) in [
        // Its CRC ends in 00.
        (coils(0, 16), coils(0x0200, 185), &[][..]),
        (read(10, 2), read(0x0400, 5), &[0]),
        (coils(0, 24), coils(0x0300, 8), &[]),
    ] {
        let mut line = Tapped::new();
        line.fifo = 16;
        for is_after_loss in [false, true] {
            if is_after_loss {
                line.send(3, &lost);
            }
            line.play(300, &[&line.frame(&next), trailing].concat());
            line.send(5, &truth(&next));
            line.wait(ms(500));
            line.lacks(&lost);
            assert_eq!(
                line.heard().iter().filter(|it| **it == "request").count(),
                1 + usize::from(is_after_loss)
            );
            assert!(is_after_loss || line.ask(&next) == truth(&next));
        }
    }
}

#[test]
fn a_reply_that_passes_for_a_request_is_the_reply_if_it_comes_in_time() {
    let (mut line, coils) = (Tapped::new(), Table::Coils.read(Span::between(0, 23)));
    line.send(3, &coils);
    line.send(5, &Pdu::from_hex("01 03 81 00 05"));
    assert_eq!(line.ask(&coils), Pdu::from_hex("01 03 81 00 05"));
    for silence in [3, 20, 3, 500] {
        line.send(silence, &write(1, 7));
    }
    assert_eq!(
        line.heard()[2..],
        ["request", "reply", "request", "timeout", "request"]
    );
}

#[test]
fn function_23_gives_values_and_vendors_frames_are_no_noise() {
    let mut line = Tapped::new();
    line.send(3, &Pdu::from_hex("41 01 02"));
    line.send(5, &Pdu::from_hex("41 09 08 07"));
    line.send(5, &Pdu::from_hex("17 0004 0002 0010 0001 02 0007"));
    line.send(5, &Pdu::from_hex("17 04 0001 0002"));
    assert_eq!(line.ask(&read(4, 2)), values(&[1, 2]));
    assert_eq!(line.heard(), ["request", "reply"].repeat(2));
}

#[test]
fn a_slow_devices_short_reply_is_no_request() {
    let (mut line, address) = (Tapped::new(), Address::new(4));
    let [request, reply] = ["04 03 0000 0001", "04 03 02 0000"].map(frame);
    line.play(3, &request);
    line.play(90, &reply);
    line.wait(ms(200));
    line.bus.handle_request(
        line.now,
        Submission::new(ClientId(1), address, read(0, 1), ()),
    );
    assert_eq!(line.bus.poll_answer().unwrap().reply, values(&[0]));
}

#[test]
fn a_master_that_goes_on_at_once_shows_that_a_slow_frame_was_the_reply() {
    let coils = Table::Coils.read(Span::between(0, 23));
    let bits = || (coils.clone(), Pdu::from_hex("01 03 00 00 05"));
    for exchanges in [
        [bits(), bits()],
        [7, 8].map(|it| (write(1, it), write(1, it))),
    ] {
        let mut line = Tapped::new();
        for (request, reply) in exchanges {
            line.send(3, &request);
            line.send(300, &reply);
        }
        assert_eq!(line.heard().last(), Some(&"reply"));
    }
}
