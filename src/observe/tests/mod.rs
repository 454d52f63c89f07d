mod blame;
mod cures;
mod listening;
mod rig;

use std::path::Path;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::log::Repeats;
use super::*;
use crate::config::Line;
use crate::event::{Event, LineError, Outcome, Traffic, TrafficKind, Usage};
use crate::time::Moment;
use crate::wire::{Address, Mode};

fn at(seconds: u64) -> Moment {
    Moment(Duration::from_secs(1000 + seconds))
}

fn finished(number: u16, outcome: Outcome) -> Event {
    Event::Finished {
        address: Address::new(number),
        outcome,
        took: Duration::ZERO,
        waited: None,
    }
}

fn replied(number: u16) -> Event {
    Event::Replied {
        address: Address::new(number),
        after: Duration::ZERO,
        at: at(0),
    }
}

fn heard(error: LineError, number: u16) -> Event {
    let (kind, address) = (TrafficKind::Error(error), Some(Address::new(number)));
    Event::Traffic(Traffic {
        at: at(0),
        kind,
        raw: vec![0].into(),
        address,
        pdu: None,
    })
}

fn findings(events: &[Event], seconds_later: u64) -> String {
    let mut stats = LineStats {
        now: at(seconds_later),
        ..LineStats::default()
    };
    events.iter().for_each(|event| stats.apply(at(0), event));
    diagnosis::findings(
        &Line::new(Path::new("tty"), 9600, None, Mode::Rtu).unwrap(),
        &stats,
        &|client| Some(format!("peer {}", client.0)),
    )
    .iter()
    .map(|it| format!("{it}\n"))
    .collect()
}

#[test]
fn counters_become_a_cause_in_words_while_they_are_recent() {
    let (silent, damaged) = (
        |number| finished(number, Outcome::Timeout),
        |number| heard(LineError::Checksum, number),
    );
    let full = Event::Used(Usage {
        wire: Duration::from_secs(10),
        ..Usage::default()
    });
    for (events, cause) in [
        (
            vec![silent(1), silent(2)],
            "Nobody answers: check the baud rate",
        ),
        (vec![silent(1), heard(LineError::Noise, 0)], "Only garbage"),
        (
            vec![replied(1), silent(2)],
            "No answer from device 2 while others answer",
        ),
        (
            vec![replied(1), replied(2), damaged(1), damaged(2)],
            "from every device: check the wiring, termination",
        ),
        (
            vec![replied(1), replied(2), damaged(2)],
            "Checksum errors from device 2",
        ),
        (
            vec![silent(3), heard(LineError::LateReply, 3)],
            "set `timeout = \"2s\"`",
        ),
        (vec![heard(LineError::WrongAddress, 3)], "second master"),
        (
            vec![
                heard(LineError::ForeignRequest, 3),
                heard(LineError::WrongAddress, 3),
            ],
            "a second master on the line",
        ),
        (
            vec![silent(3), Event::AnsweredAsZero(Address::new(3))],
            "answers as address 0 when device 3 is asked",
        ),
        (
            vec![replied(1), heard(LineError::ShortReply, 1)],
            "shorter than before",
        ),
        (
            vec![replied(1), finished(1, Outcome::Offline)],
            "Some reads of device 1 are never answered",
        ),
        (vec![full], "The line is full"),
    ] {
        let found = findings(&events, 0);
        assert!(
            found.contains(cause) && found.lines().count() == 1,
            "{found}"
        );
        assert_eq!(findings(&events, 61), "");
    }
    assert_eq!(
        findings(&[replied(1), finished(1, Outcome::Exception)], 0),
        ""
    );
}

#[test]
fn frames_from_strangers_add_no_devices_and_the_ring_is_bounded() {
    let mut recorder = Recorder::new("a", at(0), None);
    (0..2000).for_each(|number| recorder.record(at(0), heard(LineError::WrongAddress, number)));
    let ((stats, mut stats_answer), (frames, mut frames_answer)) =
        (oneshot::channel(), oneshot::channel());
    recorder.answer(Inquiry::Stats(stats), at(0), 0);
    recorder.answer(Inquiry::Traffic(0, frames), at(0), 0);
    let frames = frames_answer.try_recv().unwrap();
    assert_eq!(
        (stats_answer.try_recv().unwrap().devices.len(), frames.len()),
        (0, 512)
    );
    assert_eq!(frames[511].traffic.address, Some(Address::new(1999)));
}

#[test]
fn a_repeating_fault_logs_once_and_then_as_a_summary() {
    let (mut repeats, start) = (Repeats::default(), Instant::now());
    let minutes = |count: u64| start + Duration::from_secs(60 * count);
    let logged = ["a", "b", "c"].map(|message| repeats.note(start, "key".into(), message.into()));
    assert_eq!(
        (logged, repeats.summaries(start)),
        ([Some("a".into()), None, None], vec![])
    );
    assert_eq!(
        repeats.summaries(minutes(1)),
        ["2 more like this in the last minute: c"]
    );
    assert_eq!(repeats.summaries(minutes(2)), [""; 0]);
    assert_eq!(
        repeats.note(minutes(2), "key".into(), "d".into()),
        Some("d".into())
    );
}

#[test]
fn a_scan_leaves_only_what_answered_or_is_polled() {
    let line = Line::new(Path::new("tty"), 9600, None, Mode::Rtu).unwrap();
    let mut stats = LineStats {
        now: at(0),
        ..LineStats::default()
    };
    stats.apply(at(0), &replied(7));
    (8..=247)
        .chain([9, 9, 9])
        .for_each(|number| stats.apply(at(0), &finished(number, Outcome::Timeout)));
    let listed = |stats: &LineStats| {
        Vec::from_iter(stats.listed_devices(&line.bus).map(|(it, _)| it.number()))
    };
    assert_eq!(listed(&stats), [7, 9]);
    assert!(
        diagnosis::findings(&line, &stats, &|_| None)[0]
            .cause()
            .contains("from device 9 while")
    );
    stats.now = at(61);
    assert_eq!(listed(&stats), [7]);
}

#[test]
fn an_overloaded_line_says_by_how_much_and_for_whom() {
    let wanted = |client, request, seconds, is_met| Event::Demand {
        client: crate::event::ClientId(client),
        address: Address::new(4),
        request: crate::wire::Pdu::from_hex(request),
        time: Duration::from_secs(seconds),
        is_met,
    };
    let events = [
        wanted(7, "03 0000 003C", 9, true),
        wanted(7, "03 0000 003C", 3, false),
        wanted(8, "06 0005 0001", 2, false),
        wanted(8, "06 0005 0002", 1, true),
    ];
    let found = findings(&events, 10);
    for text in [
        "overloaded by 50%",
        "registers 0-59 of device 4 (80%), write register 5 of device 4 (20%).",
        "peer 7 (80%), peer 8",
    ] {
        assert!(found.contains(text), "{found}");
    }
    assert_eq!(findings(&events, 20), "");
}
