//! Frames that come at the wrong time: late replies, second copies and echoes.

use super::rig::*;
use crate::event::LineError;
use crate::event::Outcome::{Corrupt, Ok, Timeout};
use crate::settings::EchoMode;
use crate::wire::{Mode, Pdu, Table};

#[test]
fn a_late_reply_falls_into_the_guard_while_others_are_served() {
    let mut rig = Rig::new();
    assert_eq!(
        rig.fault(|frame| vec![(1500, frame)]).ask(1, &read(0, 2)).0,
        Timeout
    );
    let speed = rig.settings.speed;
    let late_reply_end = rig.sent[0].at
        + speed.wire_time(8)
        + speed.t35()
        + ms(1500)
        + speed.wire_time(8)
        + speed.wire_time(1);
    let next = rig.submit(1, 1, &read(50, 2));
    rig.check(2, &read(0, 2));
    assert_eq!(rig.wait(next), (Ok, truth(&read(50, 2))));
    assert_eq!(
        (rig.addresses(), rig.sent[2].at),
        (vec![1, 2, 1], late_reply_end + rig.settings.speed.t35())
    );
    assert_eq!(rig.errors(LineError::LateReply), 1);
}

#[test]
fn after_the_guard_a_frame_that_fits_only_the_old_request_is_still_dropped() {
    let mut rig = Rig::new();
    rig.fault(|frame| vec![(2100, frame)]).ask(1, &read(0, 4));
    rig.run_for(ms(1000));
    rig.fault(|frame| vec![(400, frame)]).check(1, &read(50, 2));
    assert_eq!(rig.errors(LineError::LateReply), 1);
}

#[test]
fn a_second_copy_never_answers_the_next_request() {
    for (has_wire_time, pause) in [(true, 0), (false, 0), (true, 12), (false, 12)] {
        let mut rig = Rig::new();
        rig.bus.handle_port_opened(rig.now, has_wire_time);
        for first in 0..20 {
            rig.fault(move |frame| vec![(20, frame.clone()), (pause, frame)])
                .check(1, &read(first, 2 + usize::from(first / 10)));
        }
        assert_eq!(rig.errors(LineError::DuplicateReply), 19);
    }
}

#[test]
fn a_device_that_is_suddenly_quick_with_the_same_values_is_believed() {
    let mut rig = Rig::new();
    rig.fault(|frame| vec![(30, frame)]).check(1, &read(0, 2));
    rig.check(1, &read(0, 2));
    assert!(
        rig.now.since(rig.sent[1].at) < ms(12),
        "a routine reply was held back"
    );
    let zeros = |pause| move |_| vec![(pause, frame("02 03 02 0000"))];
    assert_eq!(
        [(30, 0), (0, 1)].map(|(pause, first)| rig.fault(zeros(pause)).ask(2, &read(first, 1)).0),
        [Ok; 2]
    );
    assert_eq!(rig.errors(LineError::DuplicateReply), 0);
}

#[test]
fn an_echo_never_confirms_a_write_even_as_the_very_first_request() {
    for mode in [Mode::Rtu, Mode::Ascii] {
        for (echo, address, outcome) in [
            (true, 9, Timeout),
            (true, 1, Ok),
            (false, 9, Timeout),
            (false, 1, Ok),
        ] {
            let mut rig = Rig::on(mode, |_| {});
            rig.echo = echo;
            assert_eq!(rig.ask(address, &write(1, 3)).0, outcome);
            assert_eq!((rig.addresses(), rig.functions()), (vec![address], vec![6]));
        }
    }
}

#[test]
fn an_echo_is_learned_from_a_read_or_configured() {
    for (echo, setting) in [
        (true, EchoMode::Auto),
        (false, EchoMode::Auto),
        (true, EchoMode::Present),
        (false, EchoMode::Absent),
    ] {
        let mut rig = Rig::on(Mode::Rtu, |line| line.echo = setting);
        rig.echo = echo;
        if setting == EchoMode::Auto {
            rig.check(1, &read(0, 1));
        }
        rig.check(1, &write(1, 3));
        assert_eq!(rig.ask(9, &write(1, 3)).0, Timeout);
        assert!(!rig.addresses().contains(&0));
    }
}

#[test]
fn an_ascii_echo_with_a_letter_in_lower_case_is_still_an_echo() {
    let mut rig = Rig::on(Mode::Ascii, |line| line.echo = EchoMode::Present);
    assert_eq!(
        rig.fault(|frame| vec![(0, frame.to_ascii_lowercase())])
            .ask(1, &write(1, 0xAB))
            .0,
        Timeout
    );
}

#[test]
fn one_lost_echo_is_not_taken_for_a_new_adapter() {
    let mut rig = Rig::new();
    for echo in [true, false] {
        rig.echo = echo;
        rig.check(1, &read(0, 1));
    }
    rig.echo = true;
    assert_eq!(rig.ask(9, &write(1, 3)).0, Timeout);
}

#[test]
fn the_echo_of_a_read_plus_a_zero_is_not_its_reply() {
    for was_missed in [false, true] {
        let mut rig = Rig::new();
        if was_missed {
            rig.check(1, &read(0, 1));
        }
        rig.echo = true;
        // 01 03 04 00 00 02, its CRC and 00 have the length, byte count and CRC of a reply.
        rig.fault(|frame| vec![(0, vec![0]), (10, frame)])
            .check(1, &read(0x0400, 2));
    }
}

#[test]
fn an_echo_whose_final_zero_is_damaged_confirms_nothing() {
    let request = Table::Holding.write(0x20, &[0x254; 4]);
    let mut rig = Rig::on(Mode::Rtu, |line| line.echo = EchoMode::Present);
    let echo = rig.encode(1, &request);
    assert_eq!(echo.last(), Some(&0));
    assert_ne!(
        rig.fault(move |_| flip_last(echo.clone()))
            .ask(1, &request)
            .0,
        Ok
    );
}

#[test]
fn a_reply_later_than_the_guard_does_not_shift_the_following_ones() {
    let mut rig = Rig::with(|device| device.retries = 1);
    rig.fault(|frame| vec![(2050, frame)]);
    for first in 0..5 {
        rig.fault(|frame| vec![(150, frame)])
            .check(1, &read(first, 2));
    }
}

#[test]
fn a_late_reply_after_a_damaged_frame_is_no_odd_answer_to_the_next_request() {
    let mut rig = Rig::new();
    rig.fault(|frame| vec![(0, flip_last(frame.clone()).remove(0).1), (1100, frame)]);
    assert_eq!(rig.ask(1, &read(0, 2)).0, Corrupt);
    rig.fault(|frame| vec![(200, frame)]).check(1, &read(50, 5));
}

#[test]
fn a_copy_from_a_device_of_known_pace_is_not_used_while_the_true_reply_may_come() {
    let mut rig = Rig::new();
    (0..10).for_each(|first| {
        rig.fault(|frame| vec![(30, frame)])
            .check(1, &read(first, 2))
    });
    rig.fault(|frame| vec![(30, frame.clone()), (12, frame)])
        .check(1, &read(50, 2));
    rig.fault(|frame| vec![(300, frame)])
        .check(1, &read(100, 2));
}

#[test]
fn a_slow_echo_is_known_by_the_reply_after_it_and_then_confirms_nothing() {
    let mut rig = Rig::new();
    let refusal = |copy| vec![(15, copy), (30, frame("01 86 02"))];
    assert_eq!(
        rig.fault(refusal).ask(1, &write(1, 3)).1,
        Pdu::from_hex("86 02")
    );
    assert_eq!(
        rig.fault(|copy| vec![(15, copy)]).ask(1, &write(1, 4)).0,
        Timeout
    );
}

#[test]
fn a_master_that_only_writes_is_soon_served_at_full_speed() {
    let mut rig = Rig::new();
    (0..4).for_each(|value| rig.check(1, &write(1, value)));
    assert!(rig.now.since(rig.sent[3].at) < ms(12));
}

#[test]
fn a_confirmation_with_the_whole_request_is_no_sign_of_an_echo() {
    let request = Table::Holding.write(5, &[11, 22]);
    let whole = frame(&format!("01 {request:?}"));
    let mut rig = Rig::new();
    for outcome in [Timeout, Ok] {
        let whole = whole.clone();
        assert_eq!(
            rig.fault(move |_| vec![(0, whole.clone())])
                .ask(1, &request)
                .0,
            outcome
        );
        rig.check(2, &write(1, 3));
        rig.check(2, &read(0, 1));
    }
}

#[test]
fn a_repeated_confirmation_that_passed_for_an_echo_is_unlearnt() {
    let mut rig = Rig::new();
    rig.fault(|frame| vec![(0, frame.clone()), (5, frame)])
        .check(1, &write(1, 3));
    (0..2).for_each(|first| rig.check(2, &read(first, 1)));
    rig.check(2, &write(1, 3));
}

#[test]
fn a_repeated_confirmation_is_unlearnt_by_writes_alone_and_a_proven_echo_is_not() {
    for (repeats, outcome) in [(1, Ok), (2, Timeout)] {
        let mut rig = Rig::new();
        for value in 0..repeats {
            rig.fault(|frame| vec![(15, frame.clone()), (20, frame)])
                .check(1, &write(1, value));
        }
        let outcomes = [7, 8, 9].map(|value| {
            rig.fault(|frame| vec![(15, frame)])
                .ask(2, &write(1, value))
                .0
        });
        assert_eq!(outcomes, [Timeout, Timeout, outcome]);
    }
}

#[test]
fn an_echo_that_was_missed_at_first_confirms_no_write() {
    let mut rig = Rig::new();
    rig.check(1, &read(0, 1));
    rig.echo = true;
    assert_eq!(rig.ask(9, &write(1, 3)).0, Timeout);
    rig.check(1, &write(1, 4));
}

#[test]
fn a_slow_echo_that_was_missed_at_first_is_learnt_by_writes_alone() {
    let mut rig = Rig::new();
    rig.check(1, &read(0, 1));
    for value in 0..3 {
        rig.fault(|copy| vec![(15, copy.clone()), (20, copy)])
            .check(1, &write(1, value));
        rig.run_for(ms(3000));
    }
    assert_eq!(
        rig.fault(|copy| vec![(15, copy)]).ask(2, &write(1, 9)).0,
        Timeout
    );
}

#[test]
fn a_device_that_answers_a_broadcast_is_no_sign_of_an_echo() {
    let mut rig = Rig::new();
    let token = rig.submit(0, 0, &write(1, 3));
    rig.run_until_sent(1);
    let copy = rig.sent[0].raw.clone();
    [10, 20]
        .into_iter()
        .for_each(|delay| _ = rig.inject(rig.now + ms(delay), &copy));
    assert_eq!(rig.wait(token).0, Ok);
    rig.check(1, &write(1, 4));
    assert_eq!(rig.errors(LineError::ForeignRequest), 0);
}

#[test]
fn the_data_that_follows_exception_05_answers_nothing_else() {
    let mut rig = Rig::new();
    rig.fault(|data| vec![(0, frame("01 83 05")), (150, data)]);
    assert_eq!(rig.ask(1, &read(500, 2)).1, Pdu::from_hex("83 05"));
    rig.fault(|frame| vec![(200, frame)]).check(1, &read(20, 2));
    assert_eq!(rig.errors(LineError::LateReply), 1);
}

#[test]
fn nor_does_the_data_that_follows_a_damaged_05() {
    let mut rig = Rig::new();
    rig.fault(|data| [flip_last(frame("01 83 05")), vec![(1300, data)]].concat());
    assert_eq!(rig.ask(1, &read(500, 2)).0, Corrupt);
    rig.fault(|frame| vec![(500, frame)]).check(1, &read(20, 2));
}

#[test]
fn a_second_masters_reply_is_waited_for_and_never_ours() {
    let requests = [
        read(6, 2),
        read(6, 6),
        read(0x0400, 2),
        write(6, 9),
        Table::Holding.write(6, &[9; 20]),
    ];
    for (mode, theirs) in [Mode::Rtu, Mode::Ascii]
        .into_iter()
        .flat_map(|mode| requests.iter().map(move |it| (mode, it)))
    {
        let mut rig = Rig::on(mode, |_| {});
        let [request, reply] = [theirs, &truth(theirs)].map(|pdu| rig.encode(1, pdu));
        let asked = rig.inject(rig.now, &request);
        let answered = rig.inject(asked + ms(90), &reply);
        rig.run_for(asked.since(rig.now));
        rig.check(1, &read(70, 2));
        assert_eq!(
            rig.sent[0].at,
            answered + rig.settings.speed.t35(),
            "{theirs:?}"
        );
        assert_eq!(rig.errors(LineError::ForeignRequest), 1);
    }
}

#[test]
fn a_second_master_that_asks_alike_during_our_wait_spoils_both_replies() {
    let theirs = |count| {
        [
            frame(&format!("01 {:?}", read(6, count))),
            frame(&format!("01 {:?}", truth(&read(6, count)))),
        ]
    };
    for (count, ours_comes_first, outcome) in [
        (2, true, Timeout),
        (2, false, Timeout),
        (3, true, Ok),
        (3, false, Ok),
    ] {
        let [request, reply] = theirs(count);
        let mut rig = Rig::new();
        rig.fault(move |ours| {
            let (first, second) = if ours_comes_first {
                (ours, reply.clone())
            } else {
                (reply.clone(), ours)
            };
            vec![(0, request.clone()), (10, first), (10, second)]
        });
        let (got, reply) = rig.ask(1, &read(70, 2));
        assert!(
            got == outcome && (got != Ok || reply == truth(&read(70, 2))),
            "{count} {got:?}"
        );
    }
}

#[test]
fn another_devices_late_confirmation_is_not_taken_for_an_address_change() {
    let mut rig = Rig::with(|device| device.reply_from_new_address = true);
    rig.check(1, &read(0, 1));
    assert_eq!(
        rig.fault(|frame| vec![(1200, frame)])
            .ask(2, &write(100, 2))
            .0,
        Timeout
    );
    assert_eq!(rig.ask(9, &write(100, 2)).0, Timeout);
}

/// Seed 6823524.
#[test]
fn a_copy_that_noise_has_held_up_until_the_true_reply_came_is_not_timed_by_that() {
    let (mut rig, first) = (Rig::new(), read(0, 4));
    (0..4).for_each(|_| rig.fault(|own| vec![(20, own)]).check(1, &first));
    let copy = frame(&format!("01 {:?}", truth(&first)));
    rig.fault(move |own| vec![(0, [&[1, 3][..], &copy].concat()), (12, own)]);
    rig.check(1, &read(8, 4));
}
