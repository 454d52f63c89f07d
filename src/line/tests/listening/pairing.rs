//! Which request an overheard reply answers, and when that is in doubt.

use super::*;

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
    line.send(3, &read(10, 2));
    line.send(200, &write(50, 1));
    line.send(200, &write(50, 1));
    line.send(800, &read(10, 2));
    line.send(5, &truth(&read(10, 2)));
    line.wait(ms(100));
    line.lacks(&read(10, 2));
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
fn a_device_that_is_behind_stays_in_doubt_across_a_misheard_request() {
    let mut line = Tapped::new();
    (0..10).for_each(|_| line.exchange(&read(0, 3)));
    line.send(3, &read(10, 2));
    line.send_damaged(300, &read(20, 4));
    line.send(5, &truth(&read(10, 2)));
    line.send(3, &read(30, 4));
    line.send(5, &truth(&read(20, 4)));
    line.wait(ms(500));
    line.lacks(&read(30, 4));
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
    line.send_damaged(300, &read(20, 2));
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
    line.send_damaged(3, &reads[0]);
    line.send(5, &truth(&reads[0]));
    line.send(3, &reads[0]);
    line.send(5, &truth(&reads[1]));
    line.wait(ms(500));
    assert_ne!(line.ask(&reads[0]), truth(&reads[1]));
}

/// Seed 36995.
#[test]
fn a_device_that_falls_behind_twice_is_a_whole_round_behind() {
    let (mut line, reads) = (Tapped::new(), [read(10, 1), read(20, 1)]);
    reads.iter().for_each(|it| line.exchange(it));
    line.heard();
    line.send(3, &reads[1]);
    line.wait(ms(500));
    for count in 0..200 {
        line.send(3, &reads[count % 2]);
        line.send(5, &truth(&reads[(count + 1) % 2]));
    }
    line.send(3, &reads[0]);
    line.wait(ms(500));
    (1..200).for_each(|count| line.exchange(&reads[count % 2]));
    assert!(!line.heard().contains(&"reply"));
}
