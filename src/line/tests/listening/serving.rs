//! What clients get of the values that were overheard.

use super::*;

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
    line.send_damaged(3, &change);
    line.send(5, &change.confirmation());
    line.wait(ms(500));
    line.lacks(&read(0, 2));
    line.has(&read(2, 1));
}
