//! What the fuzz targets check. `main.rs` runs the same checks as tests.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use multidrop::address::{Host, host_and_port, host_name, network, socket_address};
use multidrop::event::{ClientId, Event, Outcome, Submission, TrafficKind};
use multidrop::import::{Options, ScaleSense, import};
use multidrop::line::Bus;
use multidrop::responder::{self, FrameKind, Responder, Units, Wire};
use multidrop::settings::{EchoMode, Settings, Transport};
use multidrop::time::Moment;
use multidrop::wire::mbap::{self, Codec, Frame};
use multidrop::wire::{
    Address, Dialect, Framing, MAX_PDU, Mode, Pdu, Speed, describe_reply, describe_request,
};

#[path = "checks/sunspec.rs"]
mod sunspec;
pub use sunspec::sunspec;
#[path = "checks/markers.rs"]
mod markers;
pub use markers::markers;
#[path = "checks/listening.rs"]
mod listening;
pub use listening::{recording, tap};

/// A stream gives the same frames however it is cut, and each frame survives encoding.
pub fn mbap(input: &[u8]) {
    let decode = |piece_len: usize| {
        let (mut buffer, mut frames) = (BytesMut::new(), Vec::<Frame>::new());
        for piece in input.chunks(piece_len) {
            buffer.extend_from_slice(piece);
            loop {
                match Codec.decode(&mut buffer) {
                    Ok(Some(frame)) => frames.push(frame),
                    Ok(None) => break,
                    Err(_) => return (frames, false),
                }
            }
            assert!(buffer.len() < 7 + MAX_PDU, "more than a frame is held");
        }
        (frames, true)
    };
    let whole = decode(usize::MAX);
    assert_eq!(whole, decode(1));
    for frame in whole.0 {
        let mut encoded = BytesMut::new();
        Codec.encode(&frame, &mut encoded).unwrap();
        assert!(!describe_request(&frame.pdu).is_empty());
        assert_eq!(Codec.decode(&mut encoded).unwrap(), Some(frame));
    }
}

/// The input is a setting, a request, and then what the line sends, as pieces of
/// `[pause, length, bytes...]`. An odd pause wraps its piece in a good frame, which a fuzzer could not guess.
///
/// The request must end exactly once, and a reply must have been on the line, checksum and all.
pub fn serial(mode: Mode, input: &[u8]) {
    let Some((setting, rest)) = input.split_first() else {
        return;
    };
    let speed = Speed {
        baud: 19200,
        format: mode.default_format(),
    };
    let mut settings = Settings::new(speed, mode);
    settings.framing.address_bytes = 1 + usize::from(setting & 1);
    let framing = settings.framing;
    let encode = |pdu: &Pdu, _| framing.encode(Address::new(1), pdu, Dialect::default());
    replies(settings, setting & 2 == 0, rest, encode, 0);
}

/// The same for a Modbus TCP device, with transaction ids or without.
pub fn converter(input: &[u8]) {
    const FIRST_TRANSACTION: u16 = 0x4D01;
    let Some((setting, rest)) = input.split_first() else {
        return;
    };
    let speed = Speed {
        baud: 9600,
        format: Mode::Rtu.default_format(),
    };
    let mut settings =
        Settings::for_far_end(Transport::ModbusTcp { max_in_flight: 1 }, speed, Mode::Rtu);
    if setting & 1 == 1 {
        settings.ignore_transaction_ids();
    }
    let encode =
        |pdu: &Pdu, pause: u8| mbap::encode(FIRST_TRANSACTION + u16::from(pause >> 1 & 1), 1, pdu);
    replies(settings, false, rest, encode, mbap::HEADER);
}

/// The first `loose` bytes of a frame from `encode` need not be on the line just so.
fn replies(
    mut settings: Settings,
    has_wire_time: bool,
    input: &[u8],
    encode: impl Fn(&Pdu, u8) -> Bytes,
    loose: usize,
) {
    let [request_len, rest @ ..] = input else {
        return;
    };
    let Some((request, mut rest)) = rest.split_at_checked(usize::from(*request_len % 16)) else {
        return;
    };
    let Some(pdu) = Pdu::new(request) else { return };
    Arc::make_mut(&mut settings.other_devices).resync = request_len & 0x80 != 0;
    let (mode, address) = (settings.framing.mode, Address::new(1));
    let (mut bus, mut now) = (Bus::new(settings), Moment(Duration::from_secs(1)));
    bus.handle_port_opened(now, has_wire_time);
    for token in 0..2 {
        bus.handle_request(
            now,
            Submission::new(ClientId(0), address, pdu.clone(), token),
        );
    }
    let run_until = |bus: &mut Bus<u8>, now: &mut Moment, end: Moment| {
        for _ in 0..1000 {
            let Some(wake) = bus.poll_wake(*now).filter(|wake| wake.at <= end) else {
                return *now = end;
            };
            *now = wake.at.max(*now);
            bus.handle_time(*now);
            bus.poll_transmit(*now);
        }
        panic!("the bus spins");
    };
    let mut line = Vec::new();
    while let [pause, len, after @ ..] = rest {
        let (piece, after) = after.split_at(after.len().min(usize::from(*len)));
        let wrapped = Pdu::new(piece)
            .filter(|_| pause & 1 == 1)
            .map(|pdu| encode(&pdu, *pause));
        let (piece, end) = (
            wrapped.as_deref().unwrap_or(piece),
            now + Duration::from_millis((*pause).into()),
        );
        run_until(&mut bus, &mut now, end);
        bus.handle_bytes(now, piece);
        line.extend_from_slice(piece);
        rest = after;
    }
    let end = now + Duration::from_secs(60);
    run_until(&mut bus, &mut now, end);

    let answers: Vec<_> = std::iter::from_fn(|| bus.poll_answer()).collect();
    assert!(answers.len() == 2 && answers[0].token != answers[1].token && bus.is_at_rest());
    // A device that is told to listen only sends nothing, so the bus confirms that itself.
    for answer in answers
        .iter()
        .filter(|_| !pdu.forces_listen_only())
        .filter(|answer| [Outcome::Ok, Outcome::Exception].contains(&answer.outcome))
    {
        let frame = encode(&answer.reply, 0).slice(loose..);
        let is_it = |window: &[u8]| {
            window == frame || mode == Mode::Ascii && window.eq_ignore_ascii_case(&frame)
        };
        assert!(
            line.windows(frame.len()).any(is_it),
            "{} was never on the line",
            describe_reply(&answer.reply)
        );
        assert_eq!(answer.reply.function() | 0x80, pdu.function() | 0x80);
    }
    let reported = std::iter::from_fn(|| bus.poll_event()).filter_map(|event| match event {
        Event::Traffic(traffic) if traffic.kind != TrafficKind::Request => Some(traffic.raw.len()),
        _ => None,
    });
    assert!(
        reported.sum::<usize>() >= line.len(),
        "bytes vanished unreported"
    );
}

/// The input is a setting, and then what a master sends, in pieces as for `serial`. Each request is answered at once.
///
/// A request must have been sent, checksum and all; a reply answers the last one; and no byte stays unreported.
pub fn master(input: &[u8]) {
    let [setting, rest @ ..] = input else {
        return;
    };
    let mode = [Mode::Rtu, Mode::Ascii][usize::from(setting & 1)];
    let speed = Speed {
        baud: 19200,
        format: mode.default_format(),
    };
    let echo =
        [EchoMode::Auto, EchoMode::Present, EchoMode::Absent].get(usize::from(setting >> 1 & 3));
    let settings = responder::Settings::new(mode, echo.map(|&echo| Wire { speed, echo }));
    let mut responder = Responder::new(settings, Units::such_that(|unit| unit < 4));
    let framing = Framing {
        mode,
        address_bytes: 1,
    };
    let encode =
        |unit: u8, pdu: &Pdu| framing.encode(Address::new(unit.into()), pdu, Dialect::default());
    let (mut rest, mut now) = (rest, Moment::default());
    let (mut line, mut reported, mut owed) = (Vec::<u8>::new(), 0, None);
    let mut run_until = |responder: &mut Responder, line: &[u8], now: &mut Moment, end: Moment| {
        for _ in 0..1000 {
            while let Some(event) = responder.poll_event() {
                match event {
                    responder::Event::Request { number, unit, pdu } => {
                        let frame = encode(unit, &pdu);
                        let is_it = |window: &[u8]| window.eq_ignore_ascii_case(&frame);
                        assert!(unit < 4 && line.windows(frame.len()).any(is_it));
                        owed = Some(frame);
                        responder.handle_answer(number, Some(pdu));
                    }
                    responder::Event::MovedOn => owed = None,
                    responder::Event::Traffic(FrameKind::Reply, _) => {}
                    responder::Event::Traffic(_, traffic) => reported += traffic.raw.len(),
                }
            }
            assert!(line.len() - reported <= 1024, "too much is held");
            let Some(wake) = responder.poll_wake().filter(|wake| wake.at <= end) else {
                return *now = end;
            };
            *now = wake.at.max(*now);
            responder.handle_time(*now);
            if let Some(frame) = responder.poll_transmit(*now) {
                assert_eq!(Some(frame), owed.take());
                responder.handle_transmitted(*now);
            }
        }
        panic!("the responder spins");
    };
    while let [pause, len, after @ ..] = rest {
        let (piece, after) = after.split_at(after.len().min(usize::from(*len)));
        let wrapped = piece
            .split_first()
            .filter(|_| pause & 1 == 1)
            .and_then(|(unit, pdu)| Some(encode(*unit, &Pdu::new(pdu)?)));
        let piece = wrapped.as_deref().unwrap_or(piece);
        let end = now + Duration::from_millis((*pause).into());
        run_until(&mut responder, &line, &mut now, end);
        responder.handle_bytes(now, piece);
        line.extend_from_slice(piece);
        rest = after;
    }
    let end = now + Duration::from_secs(60);
    run_until(&mut responder, &line, &mut now, end);
    assert!(responder.is_at_rest() && reported == line.len());
}

/// A typed address is read as decimal, is the same after printing, and is never a number that passes for a name.
/// Nothing is looked up or connected to.
pub fn address(input: &[u8]) {
    let text = &*String::from_utf8_lossy(input);
    if let Ok((host, port)) = host_and_port(text, 502) {
        match &host {
            Host::Name(name) => {
                let is_number = |part: &str| match part.strip_prefix("0x") {
                    Some(digits) => u32::from_str_radix(digits, 16).is_ok(),
                    None => part.parse::<u32>().is_ok(),
                };
                assert!(!name.split('.').all(is_number) && !name.contains([':', '%', ' ']));
            }
            Host::Ip(IpAddr::V4(ip), _) => {
                let numbers = text.split(|it: char| !it.is_ascii_digit());
                let typed: Vec<u8> = numbers.filter_map(|it| it.parse().ok()).take(4).collect();
                assert_eq!(typed, ip.octets());
            }
            Host::Ip(..) => {}
        }
        let printed = format!("{host}:{port}");
        assert_eq!(host_and_port(&printed, 1), Ok((host, port)));
    }
    if let Ok(bind) = socket_address(text) {
        assert!(text.parse::<SocketAddr>().ok().is_none_or(|it| it == bind));
        // Zone 0 is no zone, and is not printed.
        let again = socket_address(&bind.to_string());
        assert!(again == Ok(bind) || text.contains('%') && !bind.to_string().contains('%'));
    }
    if let Ok(allowed) = network(text) {
        assert_eq!(network(&allowed.to_string()), Ok(allowed));
    }
    if let Ok(name) = host_name(text) {
        assert_eq!(host_name(&name), Ok(name));
    }
}

/// The first byte chooses flags. The rest is read as a file, and as rows under a header, where no row may spoil the profile for the others.
pub fn list(input: &[u8]) {
    let Some((&choice, file)) = input.split_first() else {
        return;
    };
    let choice = usize::from(choice);
    let senses = [
        ScaleSense::Multiplies,
        ScaleSense::Divides,
        ScaleSense::Exponent,
        ScaleSense::Decimals,
    ];
    let options = Options {
        first_register: [None, Some(0), Some(1), Some(40001)][choice % 4],
        table: Some(multidrop::wire::Table::Holding),
        scale: senses.get(choice / 4 % 5).copied(),
        ..Options::default()
    };
    let header = b"Address;Name;Type;Scale;Unit;Count;Bit;Access;Word order;States;Formula\n";
    for file in [file, &[header, file].concat()] {
        let imported = import(file, &options);
        let is_own = imported.notes.iter().any(|it| it.contains("--csv"));
        match &imported.profile {
            Ok(text) if !is_own => {
                let points = text.lines().filter(|it| it.contains(" = { address = "));
                assert_eq!(
                    points.count(),
                    imported.counts.iter().map(|it| it.1).sum::<usize>()
                );
            }
            Err(cause) if !is_own => assert!(!cause.contains("would not load"), "{cause}"),
            _ => {}
        }
        let messages = imported.notes.iter().chain(&imported.left_out);
        for message in messages.chain(imported.profile.as_ref().err()) {
            assert!(!message.contains(char::is_control), "{message:?}");
        }
    }
}
