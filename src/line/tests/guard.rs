//! After a fault, only what could be mistaken waits.

use super::rig::*;
use crate::event::Outcome::{Corrupt, Ok, Timeout};
use crate::wire::{Mode, Pdu, Span, Table};

/// Device 1 has answered some reads, and then none to `read(0, 2)`.
fn after_a_lost_reply() -> Rig {
    let mut rig = Rig::new();
    (0..3).for_each(|_| rig.check(1, &read(0, 2)));
    assert_eq!(rig.fault(|_| vec![]).ask(1, &read(0, 2)).0, Timeout);
    rig
}

/// How long the request waited for the line, in whole tenths of a second.
fn wait_of(rig: &mut Rig, request: &Pdu) -> u128 {
    let asked = rig.now;
    rig.check(1, request);
    rig.sent.last().unwrap().at.since(asked).as_millis() / 100
}

#[test]
fn only_the_same_function_and_size_waits() {
    let other_table = Table::Input.read(Span::between(0, 1));
    for (request, wait) in [
        (read(0, 3), 0),
        (other_table, 0),
        (write(9, 1), 0),
        (read(50, 2), 10),
        (read(0, 2), 10),
    ] {
        assert_eq!(
            wait_of(&mut after_a_lost_reply(), &request),
            wait,
            "{request:?}"
        );
    }
}

#[test]
fn once_a_later_request_is_answered_the_very_same_read_may_go_unless_something_was_written() {
    for (between, request, wait) in [
        (read(0, 3), read(0, 2), 0),
        (read(0, 3), read(50, 2), 9),
        (write(9, 1), read(0, 2), 9),
    ] {
        let mut rig = after_a_lost_reply();
        rig.check(1, &between);
        assert_eq!(wait_of(&mut rig, &request), wait, "{between:?} {request:?}");
    }
}

#[test]
fn the_first_answer_after_the_guard_costs_no_second_guard() {
    let mut rig = after_a_lost_reply();
    assert_eq!(
        [50, 60].map(|first| wait_of(&mut rig, &read(first, 2))),
        [10, 0]
    );
}

#[test]
fn a_retry_goes_at_once_and_the_late_reply_answers_it() {
    let mut rig = Rig::with(|device| device.retries = 1);
    rig.fault(|frame| vec![(1300, frame)])
        .fault(|frame| vec![(900, frame)])
        .check(1, &read(0, 2));
    assert!(rig.now.since(rig.sent[0].at) < ms(1400));
    rig.fault(|frame| vec![(700, frame)]).check(1, &read(50, 2));
}

#[test]
fn an_exception_proves_nothing_while_a_reply_is_owed() {
    let mut rig = Rig::new();
    rig.fault(|_| vec![(1200, frame("01 83 02"))])
        .ask(1, &read(0, 2));
    rig.fault(|frame| vec![(400, frame)]).check(1, &read(50, 3));

    let mut rig = after_a_lost_reply();
    let mut refused = || {
        rig.fault(|_| vec![(0, frame("01 83 02"))])
            .ask(1, &read(50, 3))
            .1
    };
    assert_eq!(
        [refused(), refused()],
        ["83 0B", "83 02"].map(Pdu::from_hex)
    );
}

#[test]
fn a_device_whose_sizes_are_odd_is_guarded_at_any_size() {
    let mut rig = Rig::new();
    rig.fault(|_| vec![(0, frame("01 03 04 0001 0002"))])
        .ask(1, &read(7001, 1));
    rig.fault(|_| vec![]).ask(1, &read(7001, 2));
    assert_eq!(wait_of(&mut rig, &read(0, 4)), 10);
}

#[test]
fn a_device_that_queues_and_stays_slow_is_never_believed_too_soon() {
    let mut rig = Rig::new();
    let mut free_at = rig.now;
    rig.devices.clear();
    for (index, count) in [2, 3, 2, 3, 2, 3].into_iter().enumerate() {
        let (request, sent) = (read(10 * index as u16, count), rig.sent.len());
        let token = rig.submit(0, 1, &request);
        rig.run_until_sent(sent + 1);
        free_at = rig.inject(
            free_at.max(rig.now) + ms(1700),
            &rig.encode(1, &truth(&request)),
        );
        assert_ne!(rig.wait(token).0, Ok);
    }
}

#[test]
fn a_damaged_reply_in_its_usual_time_needs_no_rest_wherever_the_damage_is() {
    for (at, bit) in (0..9).flat_map(|at| [(at, 0x01), (at, 0x80)]) {
        let mut rig = Rig::new();
        rig.check(1, &read(0, 2));
        rig.fault(move |mut frame| {
            frame[at] ^= bit;
            vec![(0, frame)]
        });
        assert_eq!(rig.ask(1, &read(10, 2)).0, Corrupt);
        rig.check(1, &read(20, 2));
        assert!(rig.now.since(rig.sent[1].at) < ms(100), "{at} {bit}");
    }
}

#[test]
fn a_damaged_frame_at_another_time_may_not_have_been_the_reply() {
    let mut rig = Rig::new();
    rig.check(1, &read(0, 2));
    rig.fault(|frame| vec![(100, flip_last(frame.clone()).remove(0).1), (300, frame)])
        .ask(1, &read(10, 2));
    rig.fault(|frame| vec![(400, frame)]).check(1, &read(20, 2));
}

#[test]
fn one_late_reply_to_a_read_and_its_retry_leaves_the_other_owed_from_then_on() {
    let mut rig = Rig::with(|device| (device.retries, device.timeout) = (1, ms(200)));
    rig.check(1, &read(0, 4));
    // The device queues, and is slow twice: its second reply begins 390 ms after its first has ended.
    rig.fault(|frame| vec![(395, frame.clone()), (390, frame)]);
    rig.fault(|_| vec![]).ask(1, &read(24, 4));
    rig.fault(|frame| vec![(150, frame)]).check(1, &read(8, 4));
}

#[test]
fn a_late_exception_that_is_taken_for_the_reply_shifts_no_values() {
    for pause in [0, 5, 10] {
        let mut rig = after_a_lost_reply();
        rig.check(1, &read(0, 3));
        rig.fault(move |data| vec![(0, frame("01 83 02")), (pause, data)]);
        rig.ask(1, &read(36, 4));
        rig.fault(|frame| vec![(30, frame)]).check(1, &read(16, 4));
    }
}

#[test]
fn a_damaged_echo_is_not_the_reply_even_before_an_echo_is_known() {
    let mut rig = Rig::on(Mode::Ascii, |_| {});
    let mut echo = rig.encode(1, &read(1004, 4));
    echo[9] ^= 0x40;
    rig.fault(move |frame| vec![(0, echo.clone()), (1350, frame)]);
    assert_eq!(rig.ask(1, &read(1004, 4)).0, Corrupt);
    rig.fault(|frame| vec![(600, frame)]).check(1, &read(20, 4));
}

/// Seed 6412192.
#[test]
fn the_data_of_a_late_reply_that_pauses_in_its_heading_answers_nothing() {
    let mut rig = Rig::new();
    rig.fault(|_| vec![]).ask(1, &read(0, 10));
    rig.fault(|own| vec![(0, [&[1][..], &own].concat())])
        .check(2, &read(0, 4));
    let rest = [&[3, 20][..], &frame("01 03 04 DEAD BEEF"), &[0; 13]].concat();
    rig.fault(move |_| vec![(0, rest.clone())]);
    assert_eq!(rig.ask(1, &read(30, 2)).1, Pdu::from_hex("83 0B"));
}
