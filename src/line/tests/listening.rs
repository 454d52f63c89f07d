//! A line with `listen_only`, on which the test is both the other master and the devices.

use std::sync::Arc;
use std::time::Duration;

use super::rig::{flip_last, frame, ms, read, truth, write};
use crate::device::Rules;
use crate::event::*;
use crate::line::Bus;
use crate::settings::*;
use crate::time::Moment;
use crate::wire::{Address, Dialect, Exception, Mode, Pdu, Span, Speed, Table};

struct Tapped {
    bus: Bus<()>,
    settings: Settings,
    now: Moment,
    /// Characters per delivery.
    fifo: usize,
    events: Vec<Event>,
}

impl Tapped {
    fn new() -> Self {
        Self::with(Mode::Rtu, |_| {})
    }

    fn with(mode: Mode, edit: impl FnOnce(&mut DeviceSettings)) -> Self {
        let format = mode.default_format();
        let mut settings = Settings::new(
            Speed {
                baud: 19200,
                format,
            },
            mode,
        );
        let device = Arc::make_mut(&mut settings.other_devices);
        device.cache = Some(Duration::from_secs(10));
        edit(device);
        settings.listen_only = true;
        let (mut bus, now) = (Bus::new(settings.clone()), Moment(Duration::from_secs(100)));
        bus.handle_port_opened(now, true);
        Self {
            bus,
            settings,
            now,
            fifo: 8,
            events: Vec::new(),
        }
    }

    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(wake) = self.bus.poll_wake(self.now).filter(|it| it.at <= end) {
            self.now = self.now.max(wake.at);
            self.bus.handle_time(self.now);
        }
        self.now = end;
        assert_eq!(self.bus.poll_transmit(end), None);
        self.events
            .extend(std::iter::from_fn(|| self.bus.poll_event()));
    }

    /// After so many milliseconds of silence.
    fn play(&mut self, silence: u64, bytes: &[u8]) {
        self.wait(ms(silence));
        for piece in bytes.chunks(self.fifo) {
            self.now = self.now + self.settings.speed.wire_time(piece.len());
            self.bus.handle_bytes(self.now, piece);
        }
    }

    fn frame(&self, pdu: &Pdu) -> Vec<u8> {
        self.settings
            .framing
            .encode(Address::new(1), pdu, Dialect::default())
            .into()
    }

    fn send(&mut self, silence: u64, pdu: &Pdu) {
        self.play(silence, &self.frame(pdu));
    }

    fn exchange(&mut self, request: &Pdu) {
        self.send(3, request);
        self.send(5, &truth(request));
    }

    fn ask(&mut self, request: &Pdu) -> Pdu {
        let submission = Submission::new(ClientId(1), Address::new(1), request.clone(), ());
        self.bus.handle_request(self.now, submission);
        self.bus.poll_answer().unwrap().reply
    }

    #[track_caller]
    fn has(&mut self, request: &Pdu) {
        assert_eq!(self.ask(request), truth(request));
    }

    #[track_caller]
    fn lacks(&mut self, request: &Pdu) {
        assert_eq!(self.ask(request), request.refusal(Exception::NO_REPLY));
    }

    /// Since the last call.
    fn heard(&mut self) -> Vec<&'static str> {
        self.wait(Duration::ZERO);
        let kind = |event: Event| match event {
            Event::Traffic(it) => Some(match it.kind {
                TrafficKind::Error(error) => error.label(),
                TrafficKind::Request => "request",
                _ => "reply",
            }),
            Event::Ended {
                end: End::Silence, ..
            } => Some("timeout"),
            Event::WentOffline(_) => Some("offline"),
            _ => None,
        };
        self.events.drain(..).filter_map(kind).collect()
    }
}

fn values(words: &[u16]) -> Pdu {
    Table::Holding.read_reply(words)
}

#[test]
fn reads_are_served_from_what_was_overheard_until_it_is_too_old() {
    for mode in [Mode::Rtu, Mode::Ascii] {
        let mut line = Tapped::with(mode, |_| {});
        line.lacks(&read(10, 8));
        line.exchange(&read(10, 8));
        line.exchange(&read(18, 4));
        for held in [read(10, 8), read(12, 4), read(16, 6)] {
            line.has(&held);
        }
        for missing in [read(9, 2), read(20, 3), Table::Input.read(Span::one(10))] {
            line.lacks(&missing);
        }
        assert_eq!(line.ask(&write(10, 1)), Pdu::from_hex("86 01"));
        assert_eq!(line.ask(&Pdu::from_hex("41 00")), Pdu::from_hex("C1 01"));
        assert_eq!(line.heard(), ["request", "reply", "request", "reply"]);
        line.wait(Duration::from_secs(10));
        line.lacks(&read(10, 8));
    }
}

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
fn a_reply_that_fits_two_requests_gives_no_value() {
    let mut line = Tapped::new();
    line.send(3, &read(10, 2));
    line.send(300, &read(20, 2));
    line.send(100, &truth(&read(10, 2)));
    // The device has queued them, and stays one behind.
    for first in [30, 40, 50] {
        line.send(3, &read(first, 2));
        line.send(80, &truth(&read(first - 10, 2)));
    }
    for first in [10, 20, 30, 40, 50] {
        line.lacks(&read(first, 2));
    }
    assert_eq!(
        line.heard()[..4],
        ["request", "timeout", "request", "ambiguous_reply"]
    );
    line.wait(Duration::from_secs(3));
    line.exchange(&read(20, 2));
    line.has(&read(20, 2));
}

#[test]
fn a_late_reply_of_another_size_and_a_retry_cost_nothing() {
    let mut line = Tapped::new();
    line.send(3, &read(10, 2));
    line.send(300, &read(20, 3));
    line.send(50, &truth(&read(10, 2)));
    line.send(5, &truth(&read(20, 3)));
    line.send(3, &read(30, 2));
    line.send(300, &read(30, 2));
    line.send(5, &truth(&read(30, 2)));
    line.has(&read(20, 3));
    line.has(&read(30, 2));
    line.lacks(&read(10, 2));
    assert!(line.heard().contains(&"late_reply"));
}

/// Loses one reply of a master whose reads have one size, and returns for how long there were no values.
fn doubt_after_a_loss(pause: u64, other: Option<Pdu>, value: impl Fn(u16, u16) -> u16) -> Duration {
    let (mut line, mut lost_at, mut last_doubt) =
        (Tapped::new(), Moment::default(), Moment::default());
    for round in 0..200 {
        for first in [10, 20, 30] {
            line.send(3, &read(first, 1));
            if (round, first) == (10, 20) {
                lost_at = line.now;
                line.wait(ms(300));
            } else {
                line.send(5, &values(&[value(round, first)]));
            }
            if line.heard().contains(&"ambiguous_reply") {
                last_doubt = line.now;
            }
        }
        other.iter().for_each(|it| line.exchange(it));
        line.wait(ms(pause));
    }
    assert!(last_doubt > lost_at);
    last_doubt.since(lost_at)
}

#[test]
fn the_doubt_after_a_lost_reply_ends_with_a_pause_another_size_or_a_steady_value() {
    let moving = |round, first| round * 100 + first;
    let soon = ms(2200);
    assert!(doubt_after_a_loss(200, None, moving) < soon);
    assert!(doubt_after_a_loss(0, Some(read(0, 4)), moving) < soon);
    assert!(
        doubt_after_a_loss(0, None, |round, first| if first == 10 {
            7
        } else {
            moving(round, first)
        }) < soon
    );
    // Without any of these, nothing shows that the device is not one behind.
    assert!(doubt_after_a_loss(0, None, moving) > 4 * soon);
}

#[test]
fn the_reply_to_a_request_that_was_misheard_is_not_taken_for_the_one_before() {
    for (damaged, kept) in (0..8).map(|it| (it, 8)).chain((3..8).map(|it| (7, it))) {
        let mut line = Tapped::new();
        line.send(3, &read(10, 2));
        let mut misheard = line.frame(&read(20, 2));
        misheard[damaged] ^= 0x04;
        line.play(300, &misheard[..kept]);
        line.send(5, &truth(&read(20, 2)));
        line.wait(ms(500));
        line.lacks(&read(10, 2));
    }
}

#[test]
fn a_late_reply_that_is_hidden_behind_a_misheard_request_leaves_the_device_in_doubt() {
    let mut line = Tapped::new();
    let (first, second) = (read(0x0406, 2), read(0x0216, 2));
    line.exchange(&first);
    line.send(3, &first);
    let mut misheard = line.frame(&second);
    misheard[4] ^= 0x02;
    let late = line.frame(&truth(&first));
    line.play(500, &[misheard, vec![0xFF], late, vec![0xFF]].concat());
    line.send(3, &first);
    line.send(5, &truth(&second));
    line.wait(ms(500));
    line.has(&first);
}

#[test]
fn a_reply_that_comes_too_early_leaves_the_true_one_owed() {
    let mut line = Tapped::new();
    let [slow, overtaken, steady] = [10, 20, 30].map(|first| read(first, 2));
    for request in [&slow, &overtaken, &steady].repeat(4) {
        line.send(3, request);
        line.send(120, &truth(request));
    }
    line.send(3, &slow);
    line.send(500, &overtaken);
    line.send(5, &truth(&slow));
    line.send(3, &steady);
    line.send(120, &truth(&steady));
    line.send(3, &slow);
    line.send(5, &truth(&overtaken));
    line.wait(ms(500));
    line.has(&slow);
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

#[test]
fn a_device_that_is_one_behind_may_stall_too() {
    let mut line = Tapped::new();
    let (first, second) = (read(10, 2), read(20, 2));
    for _ in 0..4 {
        line.send(3, &first);
        line.send(5, &values(&[1, 1]));
    }
    line.send(3, &second);
    // From here on, each reply is that to the request before.
    for round in 0..200 {
        line.send(if round == 0 { 500 } else { 3 }, &first);
        line.send(5, &values(&[2, round]));
        line.send(3, &second);
        if round < 199 {
            line.send(5, &values(&[3, round]));
        }
    }
    line.send(500, &second);
    line.send(5, &values(&[3, 199]));
    line.wait(ms(500));
    line.lacks(&second);
}

#[test]
fn a_write_that_may_be_a_retry_does_not_prove_that_an_earlier_reply_is_lost() {
    let mut line = Tapped::with(Mode::Rtu, |device| {
        (device.resync, device.cache) = (true, Some(ms(1000)));
    });
    let write = Table::Holding.write_one(50, 1);
    line.send(3, &read(10, 2));
    line.send(200, &write);
    line.send(200, &write);
    line.send(800, &read(10, 2));
    line.send(5, &truth(&read(10, 2)));
    line.wait(ms(100));
    line.lacks(&read(10, 2));
}

#[test]
fn a_late_reply_does_not_replace_the_values_of_a_later_request() {
    let mut line = Tapped::new();
    line.send(3, &read(10, 3));
    line.send(500, &read(11, 1));
    line.send(5, &values(&[22]));
    line.send(3, &read(10, 3));
    line.send(5, &values(&[1, 2, 3]));
    line.wait(ms(100));
    assert_eq!(line.ask(&read(11, 1)), values(&[22]));
    assert_eq!(line.ask(&read(10, 3)), values(&[1, 22, 3]));
}

#[test]
fn values_that_may_answer_the_request_before_are_as_old_as_that_request() {
    let mut line = Tapped::with(Mode::Rtu, |device| device.cache = Some(ms(1000)));
    let request = read(10, 2);
    line.send(3, &request);
    line.wait(ms(500));
    for _ in 0..12 {
        line.send(3, &request);
        line.send(200, &truth(&request));
    }
    line.wait(ms(500));
    line.has(&request);
    line.wait(ms(150));
    line.lacks(&request);
}

#[test]
fn a_wrecked_request_that_looks_like_the_awaited_reply_does_not_settle_it() {
    let mut line = Tapped::new();
    line.send(3, &read(0x0221, 1));
    line.play(600, &[0x01, 0x03, 0x02, 0x07, 0x02, 0x01, 0x34]);
    line.send(600, &read(0x0112, 1));
    line.send(5, &truth(&read(0x0221, 1)));
    line.wait(ms(500));
    line.lacks(&read(0x0112, 1));
}

#[test]
fn a_steady_value_may_answer_a_missed_request_while_the_device_is_a_round_behind() {
    let mut line = Tapped::new();
    let (steady, moving) = (read(10, 1), read(20, 1));
    let reply_to = |request: &Pdu, step| values(&[if *request == steady { 7 } else { step }]);
    for step in 100..104 {
        for request in [&steady, &moving] {
            line.send(3, request);
            line.send(120, &reply_to(request, step));
        }
    }
    line.send(3, &steady);
    line.send(600, &moving);
    line.wait(ms(600));
    for step in 200..220 {
        if step == 215 {
            let wreck = &line.frame(&steady)[..7];
            line.play(3, wreck);
        } else {
            line.send(3, &steady);
        }
        line.send(120, &reply_to(&steady, step));
        line.send(3, &moving);
        line.send(120, &reply_to(&moving, step));
    }
    // One reply is lost, so the device is now only one behind.
    line.send(3, &steady);
    line.send(120, &reply_to(&moving, 300));
    line.wait(ms(100));
    assert_ne!(line.ask(&steady), values(&[300]));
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
fn a_device_that_is_behind_stays_in_doubt_across_a_misheard_request() {
    let mut line = Tapped::new();
    (0..10).for_each(|_| line.exchange(&read(0, 3)));
    line.send(3, &read(10, 2));
    line.play(300, &flip_last(line.frame(&read(20, 4)))[0].1);
    line.send(5, &truth(&read(10, 2)));
    line.send(3, &read(30, 4));
    line.send(5, &truth(&read(20, 4)));
    line.wait(ms(500));
    line.lacks(&read(30, 4));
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
fn a_write_takes_out_only_the_values_that_it_changes() {
    let (mut line, input) = (Tapped::new(), Table::Input.read(Span::between(0, 9)));
    line.exchange(&read(0, 10));
    line.exchange(&input);
    let own = Table::Holding.values_in(&truth(&read(2, 1)), 1).unwrap()[0];
    line.exchange(&Table::Holding.write(2, &[own, 0xBEEF]));
    line.play(3, &frame("00 06 0008 BEEF"));
    for kept in [read(0, 3), read(4, 4), input.clone()] {
        line.has(&kept);
    }
    for changed in [read(3, 1), read(0, 10), read(8, 1)] {
        line.lacks(&changed);
    }
    line.send(200, &Pdu::from_hex("41 00"));
    line.wait(ms(200));
    line.lacks(&input);
}

#[test]
fn a_read_from_before_a_write_does_not_answer_its_retry() {
    let mut line = Tapped::new();
    line.send(3, &read(0, 2));
    line.send(300, &Table::Holding.write(0, &[5, 6]));
    line.send(300, &read(0, 2));
    line.send(5, &truth(&read(0, 2)));
    line.lacks(&read(0, 2));
}

#[test]
fn a_second_reply_takes_the_first_back_unless_it_is_a_copy() {
    for (second, is_kept) in [(truth(&read(0, 2)), true), (values(&[8, 9]), false)] {
        let mut line = Tapped::new();
        line.exchange(&read(0, 2));
        line.send(5, &second);
        assert_eq!(line.ask(&read(0, 2)) == truth(&read(0, 2)), is_kept);
    }
}

#[test]
fn the_devices_rules_say_where_overheard_values_may_be_cut() {
    let mut line = Tapped::with(Mode::Rtu, |device| {
        device.rules = Arc::new(Rules {
            keep_together: [Span::between(3, 4)].into_iter().collect(),
            clears_on_read: [Span::one(9)].into_iter().collect(),
            read_alone: [Span::one(6)].into_iter().collect(),
            ..Rules::default()
        });
    });
    line.exchange(&read(0, 4));
    line.exchange(&read(4, 6));
    line.has(&read(5, 3));
    for refused in [read(2, 4), read(8, 2), read(6, 1)] {
        line.lacks(&refused);
    }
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
fn a_device_goes_offline_and_a_lost_port_loses_the_values() {
    let mut line = Tapped::new();
    line.exchange(&read(0, 2));
    (0..3).for_each(|_| line.send(500, &read(5, 3)));
    line.wait(Duration::from_secs(3));
    assert_eq!(line.heard()[6..], ["request", "timeout", "offline"]);
    line.bus.handle_port_lost(line.now);
    assert_eq!(line.ask(&read(0, 2)), Pdu::from_hex("83 0A"));
    line.bus.handle_port_opened(line.now, true);
    line.lacks(&read(0, 2));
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

#[test]
fn no_client_sees_an_older_value_after_a_newer_one() {
    let mut line = Tapped::new();
    for (request, reply) in [(read(0, 4), &[1, 1, 1, 1][..]), (read(1, 2), &[2, 2])] {
        line.send(3, &request);
        line.send(5, &values(reply));
    }
    assert_eq!(line.ask(&read(0, 4)), values(&[1, 2, 2, 1]));
}

#[test]
fn the_confirmation_of_a_misheard_write_takes_its_values_out() {
    let (mut line, change) = (Tapped::new(), Table::Holding.write(0, &[5, 5]));
    line.exchange(&read(0, 3));
    line.play(3, &flip_last(line.frame(&change))[0].1);
    line.send(5, &change.confirmation());
    line.wait(ms(500));
    line.lacks(&read(0, 2));
    line.has(&read(2, 1));
}

#[test]
fn a_reply_later_than_the_site_expects_gives_no_value_if_its_time_shows_it() {
    let mut line = Tapped::new();
    (0..10).for_each(|_| line.exchange(&read(0, 3)));
    line.send(3, &read(10, 2));
    line.send(3000, &read(20, 2));
    line.send(400, &truth(&read(10, 2)));
    line.lacks(&read(20, 2));
}

#[test]
fn an_equal_reply_to_a_misheard_request_does_not_make_all_equal_replies_copies() {
    let (mut line, zero) = (Tapped::new(), values(&[0]));
    for first in 0..6 {
        let request = line.frame(&read(first, 1));
        line.play(
            3,
            &if first == 1 {
                flip_last(request).remove(0).1
            } else {
                request
            },
        );
        line.send(5, &zero);
    }
    line.wait(ms(500));
    assert_eq!(line.ask(&read(2, 4)), values(&[0; 4]));
}

/// Seed 6375.
#[test]
fn a_request_stays_owed_when_the_reply_to_a_misheard_one_fits_it() {
    let mut line = Tapped::new();
    line.send(3, &read(10, 2));
    line.play(300, &flip_last(line.frame(&read(20, 2)))[0].1);
    line.send(5, &truth(&read(20, 2)));
    (0..2).for_each(|_| line.exchange(&read(0, 3)));
    line.send(200, &read(30, 2));
    line.send(5, &truth(&read(10, 2)));
    line.wait(ms(500));
    line.lacks(&read(30, 2));
}

/// Seed 1584.
#[test]
fn an_exception_does_not_show_that_a_device_has_caught_up() {
    let (mut line, refusal) = (Tapped::new(), Pdu::from_hex("83 02"));
    [10, 20, 40]
        .into_iter()
        .for_each(|first| line.exchange(&read(first, 1)));
    line.send(3, &read(30, 1));
    line.send(5, &refusal);
    line.send(3, &read(10, 1));
    // From here on it is one behind, and the lost request's time runs out.
    for (silence, first, reply) in [
        (1980, 20, truth(&read(10, 1))),
        (3, 30, refusal),
        (3, 40, values(&[666])),
    ] {
        line.send(silence, &read(first, 1));
        line.send(5, &reply);
    }
    line.has(&read(40, 1));
}

/// Seed 3121.
#[test]
fn a_pause_between_rounds_does_not_make_a_dead_device_a_slow_one() {
    let (mut line, coils) = (Tapped::new(), |first| {
        Table::Coils.read(Span::counted(first, 24).unwrap())
    });
    for _ in 0..3 {
        line.send(400, &coils(0));
        line.send(1400, &coils(0x0300));
    }
    assert!(!line.heard().contains(&"reply"));
}

/// Seed 2551.
#[test]
fn a_steady_value_does_not_end_the_doubt_about_a_device_that_is_a_whole_round_behind() {
    let (mut line, reads) = (Tapped::new(), [read(10, 1), read(20, 1)]);
    reads.iter().for_each(|it| line.exchange(it));
    reads.iter().for_each(|it| line.send(400, it));
    line.wait(ms(400));
    (0..200).for_each(|count| line.exchange(&reads[count % 2]));
    // It does not understand one request, and is then only one behind.
    line.play(3, &flip_last(line.frame(&reads[0]))[0].1);
    line.send(5, &truth(&reads[0]));
    line.send(3, &reads[0]);
    line.send(5, &truth(&reads[1]));
    line.wait(ms(500));
    assert_ne!(line.ask(&reads[0]), truth(&reads[1]));
}
