//! The findings of a line that only listens.

use super::rig::*;
use crate::wire::{Address, Dialect, Framing, Mode, Pdu, Table};

fn tapped(keys: &str) -> Rig {
    Rig::new(&format!("{RTU}\nlisten_only = true\n{keys}"), |_| {
        Vec::new()
    })
}

fn frame(address: u16, pdu: &Pdu) -> Vec<u8> {
    let framing = Framing {
        mode: Mode::Rtu,
        address_bytes: 1,
    };
    framing
        .encode(Address::new(address), pdu, Dialect::default())
        .into()
}

/// Plays these frames, each with a pause of so many milliseconds after it, for 15 s.
fn play(rig: &mut Rig, round: impl Fn(u16) -> Vec<(Vec<u8>, u64)>) {
    let (end, mut count) = (rig.now + ms(15_000), 0);
    while rig.now < end {
        for (bytes, pause) in round(count) {
            rig.inject(rig.now, &bytes);
            rig.pause(pause);
        }
        count += 1;
    }
}

#[test]
fn what_is_missing_from_a_tapped_line_names_its_fault() {
    let (request, reply) = (
        frame(1, &read(0, 1)),
        frame(1, &Table::Holding.read_reply(&[7])),
    );
    let mut damaged = reply.clone();
    damaged[3] ^= 1;
    let absent = frame(2, &read(0, 1));
    let cases: [(&[&[u8]], &[&str]); 8] = [
        (&[&request, &reply], &[]),
        (&[&[]], &["nothing_heard"]),
        (&[&[0xFE; 20]], &["unreadable"]),
        (&[&request], &["one_direction"]),
        (&[&reply], &["one_direction"]),
        (&[&request, &reply, &absent], &["device_silent"]),
        (&[&request, &damaged], &["device_damage"]),
        (&[&request, &reply, &[0xFE; 2]], &["noise"]),
    ];
    for (frames, codes) in cases {
        let mut rig = tapped("");
        rig.pause(1000);
        play(&mut rig, |_| {
            frames.iter().map(|it| (it.to_vec(), 200)).collect()
        });
        assert_eq!(rig.codes(), codes, "{frames:?}");
    }
}

#[test]
fn the_cures_for_lasting_doubt_and_for_missing_values_work() {
    let round = |count: u16| {
        let exchange = |first: u16| {
            let reply = frame(1, &Table::Holding.read_reply(&[count * 3 + first]));
            let is_lost = (count, first) == (9, 0);
            let request = (frame(1, &read(first, 1)), if is_lost { 400 } else { 15 });
            [request]
                .into_iter()
                .chain((!is_lost).then_some((reply, 10)))
        };
        (0..3).flat_map(exchange).collect()
    };
    let mut rig = tapped("");
    for code in ["ambiguous_replies", "not_overheard"] {
        play(&mut rig, round);
        rig.ask(1, &read(0, 1));
        assert_eq!(rig.codes(), [code]);
        let text = rig.findings()[0].site_text().unwrap();
        rig.paste(&text);
        rig.pause(3000);
    }
    play(&mut rig, round);
    rig.ask(1, &read(0, 1));
    assert_eq!(rig.codes(), [""; 0]);
}
