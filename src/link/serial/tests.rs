//! The serial link by itself: the test plays the schedule and the wire.

use std::sync::Arc;
use std::time::Duration;

use super::SerialLink;
use crate::device::{Plan, Telegram};
use crate::link::{Attempt, Availability, Ending, Link, Outgoing, Report};
use crate::settings::{EchoMode, Settings, Transport};
use crate::time::Moment;
use crate::wire::{Address, Mode, Pdu, Speed, rtu};

const DEVICE: Address = Address::new(1);

fn at(milliseconds: u64) -> Moment {
    Moment(Duration::from_millis(1_000_000 + milliseconds))
}

fn telegram(request: &str) -> Telegram {
    Plan::new(&Arc::default(), Pdu::from_hex(request))
        .unwrap()
        .telegram()
}

/// A character takes 1 ms.
fn speed() -> Speed {
    Speed {
        baud: 11_000,
        format: Mode::Rtu.default_format(),
    }
}

fn send(link: &mut SerialLink, now: Moment, address: Address, request: &str) {
    link.send(
        now,
        Outgoing {
            number: 7,
            address,
            telegram: telegram(request),
            attempt: Attempt::Last,
        },
    );
}

/// The request is sent at 0.
fn asking(address: Address, request: &str) -> SerialLink {
    let mut link = SerialLink::new(Settings::new(speed(), Mode::Rtu));
    assert!(!link.is_free());
    link.handle_opened(Moment::default(), true);
    send(&mut link, at(0), address, request);
    link
}

fn hear(link: &mut SerialLink, milliseconds: u64, body: &str) {
    link.handle_bytes(
        at(milliseconds),
        &rtu::encode(Pdu::from_hex(body).to_vec(), false),
    );
}

fn ending(link: &mut SerialLink) -> (Ending, Moment) {
    let mut now = Moment::default();
    loop {
        if let Some(Report::Ended {
            number: 7, ending, ..
        }) = link.poll_report()
        {
            return (ending, now);
        }
        now = link.poll_wake().expect("the telegram never ends").at;
        link.handle_time(now);
    }
}

#[test]
fn a_reply_ends_the_telegram_and_the_gap_counts_from_its_last_byte() {
    let mut link = asking(DEVICE, "03 0000 0001");
    assert!(!link.is_free());
    hear(&mut link, 30, "01 03 02 1234");
    assert_eq!(
        ending(&mut link).0,
        Ending::Reply {
            pdu: Pdu::from_hex("03 02 1234"),
            may_be_late: false
        }
    );
    assert!(link.is_free());
    assert_eq!(link.gap_end(DEVICE), at(30) + Duration::from_micros(3500));
}

#[test]
fn a_timeout_starts_the_guard_of_that_device_only() {
    let mut link = asking(DEVICE, "03 0000 0001");
    assert_eq!(ending(&mut link), (Ending::Timeout, at(8 + 1000 + 16)));
    let guard_end = |number| link.guard_end(Address::new(number), &telegram("03 0009 0001"), false);
    assert_eq!((guard_end(1), guard_end(2)), (at(2024), Moment::default()));
}

#[test]
fn a_late_reply_that_is_doubted_past_its_guard_leaves_that_of_the_retry_feared() {
    let mut link = SerialLink::new(Settings::for_far_end(
        Transport::SerialServer,
        speed(),
        Mode::Rtu,
    ));
    link.handle_opened(Moment::default(), false);
    let guard_end = |link: &SerialLink| link.guard_end(DEVICE, &telegram("03 0002 0001"), false);
    send(&mut link, at(0), DEVICE, "03 0000 0001");
    hear(&mut link, 30, "01 03 02 0000");
    ending(&mut link);
    send(&mut link, at(100), DEVICE, "03 0001 0001");
    let (_, timed_out) = ending(&mut link);
    let first_guard_end = guard_end(&link);
    send(&mut link, timed_out, DEVICE, "03 0001 0001");

    // It equals the reply to the other read, so it may be a copy.
    let just_in_time = first_guard_end.since(at(0)).as_millis() as u64 - 1;
    hear(&mut link, just_in_time, "01 03 02 0000");
    let (reply, accepted) = ending(&mut link);
    assert!(matches!(reply, Ending::Reply { .. }) && accepted > first_guard_end);
    assert!(guard_end(&link) >= accepted + Duration::from_secs(1));
}

#[test]
fn a_damaged_frame_that_may_be_another_devices_late_reply_leaves_the_whole_guard() {
    let mut link = asking(Address::new(3), "03 0000 0001");
    let (_, timed_out) = ending(&mut link);
    send(&mut link, timed_out, DEVICE, "03 0000 0001");
    let mut late = rtu::encode(Pdu::from_hex("03 03 02 1234").to_vec(), false).to_vec();
    late[0] = 1;
    link.handle_bytes(at(1500), &late);
    assert_eq!(ending(&mut link).0, Ending::Corrupt);
    assert_eq!(
        link.guard_end(DEVICE, &telegram("03 0009 0001"), false),
        at(2 * 1024 + 1000)
    );
}

#[test]
fn a_broadcast_ends_after_its_delay_and_a_lost_port_ends_a_request_at_once() {
    assert_eq!(
        ending(&mut asking(Address::BROADCAST, "06 0000 0001")),
        (Ending::Sent, at(108))
    );
    let mut link = asking(DEVICE, "03 0000 0001");
    link.handle_lost(at(5));
    assert_eq!((ending(&mut link).0, link.is_free()), (Ending::Lost, false));
}

#[test]
fn a_second_masters_write_is_reported() {
    let mut link = asking(DEVICE, "03 0000 0001");
    hear(&mut link, 30, "02 10 0000 0001 02 1234");
    assert_eq!(
        link.poll_report(),
        Some(Report::ForeignWrite(Address::new(2)))
    );
}

#[test]
fn the_time_taken_to_switch_speed_does_not_make_an_echo_pass_for_a_confirmation() {
    let mut link = asking(DEVICE, "06 0000 0007");
    link.handle_transmitted(at(20)..at(21));
    hear(&mut link, 29, "01 06 0000 0007");
    assert_eq!(ending(&mut link).0, Ending::Timeout);
}

#[test]
fn an_echo_that_comes_only_on_the_next_connection_leaves_the_confirmation_owed() {
    let settings = Settings::for_far_end(Transport::SerialServer, speed(), Mode::Rtu);
    let mut link = SerialLink::new(settings);
    link.handle_opened(Moment::default(), false);
    send(&mut link, at(0), DEVICE, "06 0000 0007");
    link.handle_lost(at(1));
    link.handle_opened(at(8), false);
    hear(&mut link, 9, "01 06 0000 0007");
    assert!(link.guard_end(DEVICE, &telegram("06 0000 0007"), false) > at(2000));
}

#[test]
fn an_echo_that_comes_after_its_reply_is_not_the_next_one() {
    let mut settings = Settings::new(speed(), Mode::Rtu);
    settings.echo = EchoMode::Present;
    let mut link = SerialLink::new(settings);
    link.handle_opened(Moment::default(), true);
    send(&mut link, at(0), DEVICE, "03 040C 0001");
    hear(&mut link, 20, "01 03 02 1234");
    ending(&mut link);
    send(&mut link, at(24), DEVICE, "03 0416 0002");
    hear(&mut link, 45, "01 03 040C 0001");
    link.handle_bytes(at(46), &[0]);
    assert_eq!(ending(&mut link).0, Ending::Timeout);
}

#[test]
fn the_port_is_not_handed_on_while_a_broadcast_is_on_the_wire() {
    let mut link = asking(Address::BROADCAST, "06 0000 0001");
    link.handle_lost(at(2));
    assert_eq!(link.replies_owed_until(), at(8));
}

#[test]
fn nor_while_a_device_that_repeats_itself_may_do_so() {
    let mut link = asking(DEVICE, "03 0000 0001");
    hear(&mut link, 20, "01 03 02 0001");
    hear(&mut link, 30, "01 03 02 0001");
    send(&mut link, at(100), DEVICE, "03 0001 0001");
    hear(&mut link, 120, "01 03 02 0002");
    assert!(link.replies_owed_until() > at(130));
}

#[test]
fn data_in_the_rest_of_a_reply_that_a_hang_up_has_cut_is_no_frame() {
    let start = Pdu::from_hex("01 03 18 1111 2222 3333 4444");
    let behind_greeting = [b"welcome\r\n", &start[..]].concat();
    for (old, new, is_believed) in [
        (&start[..], &[][..], false),
        (&[], &behind_greeting, false),
        (&[], &[], true),
    ] {
        let settings = Settings::for_far_end(Transport::SerialServer, speed(), Mode::Rtu);
        let mut link = SerialLink::new(settings);
        link.handle_opened(Moment::default(), false);
        send(&mut link, at(0), DEVICE, "03 0000 000C");
        link.handle_bytes(at(30), old);
        link.handle_lost(at(31));
        assert!(matches!(ending(&mut link).0, Ending::Lost));
        link.handle_opened(at(35), false);
        link.handle_bytes(at(36), new);
        send(&mut link, at(40), DEVICE, "03 0000 000C");
        hear(&mut link, 60, "01 83 7F");
        assert_eq!(
            matches!(ending(&mut link).0, Ending::Reply { .. }),
            is_believed
        );
    }
}

#[test]
fn a_copy_that_a_serial_server_has_kept_over_a_long_gap_is_no_reply() {
    let settings = Settings::for_far_end(Transport::SerialServer, speed(), Mode::Rtu);
    let mut link = SerialLink::new(settings);
    link.handle_opened(Moment::default(), false);
    send(&mut link, at(0), DEVICE, "03 0000 0001");
    hear(&mut link, 40, "01 03 02 0001");
    assert!(matches!(ending(&mut link).0, Ending::Reply { .. }));
    link.handle_lost(at(50));
    link.handle_opened(at(60_000), false);
    send(&mut link, at(60_001), DEVICE, "03 0001 0001");
    hear(&mut link, 60_002, "01 03 02 0001");
    hear(&mut link, 60_041, "01 03 02 0002");
    let Ending::Reply { pdu, .. } = ending(&mut link).0 else {
        panic!("the true reply is not taken");
    };
    assert_eq!(pdu, Pdu::from_hex("03 02 0002"));
}

/// Seed 6400509.
#[test]
fn a_link_that_a_reload_has_made_waits_for_what_a_serial_server_has_kept() {
    let settings = Settings::for_far_end(Transport::SerialServer, speed(), Mode::Rtu);
    let mut link = crate::link::for_line(&settings);
    link.handle_reopening(at(0));
    link.handle_opened(at(5), false);
    assert_eq!(link.gap_end(DEVICE), at(5) + crate::link::BACKLOG_TIME);
}
