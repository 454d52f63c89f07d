//! A line that only listens, and the files that `sniff` reads.

use std::sync::Arc;
use std::time::Duration;

use multidrop::event::{ClientId, Event, Submission};
use multidrop::line::Bus;
use multidrop::settings::Settings;
use multidrop::sniff::Recording;
use multidrop::time::Moment;
use multidrop::wire::reply::{Fit, fit};
use multidrop::wire::{Address, Dialect, Mode, Pdu, Speed};

fn line(mode: Mode) -> Settings {
    let (baud, format) = (19200, mode.default_format());
    let mut settings = Settings::new(Speed { baud, format }, mode);
    settings.listen_only = true;
    Arc::make_mut(&mut settings.other_devices).cache = Some(Duration::from_secs(5));
    settings
}

/// The input is a setting, and then pieces. Each has a pause and its length before it, and may be made a frame.
/// Nothing is ever sent, each reply fits its request, and a client is answered at once with what fits.
pub fn tap(input: &[u8]) {
    let Some((setting, mut rest)) = input.split_first() else {
        return;
    };
    let mut settings = line([Mode::Rtu, Mode::Ascii][usize::from(setting & 1)]);
    settings.framing.address_bytes = 1 + usize::from(setting >> 1 & 1);
    let (mut bus, mut now, framing) = (
        Bus::new(settings.clone()),
        Moment::default(),
        settings.framing,
    );
    bus.handle_port_opened(now, true);
    while let [pause, len, after @ ..] = rest {
        let piece;
        (piece, rest) = after.split_at(after.len().min(usize::from(len & 31)));
        let (address, pdu) = (Address::new((len >> 5 & 1).into()), Pdu::new(piece));
        let address = if len & 0x40 == 0 {
            Address::new(address.number() + 1)
        } else {
            address
        };
        now = now + Duration::from_millis(u64::from(*pause).pow(2) / 20);
        while let Some(wake) = bus.poll_wake(now).filter(|it| it.at < now) {
            bus.handle_time(wake.at);
        }
        match pdu.as_ref().filter(|_| len & 0x80 == 0) {
            Some(pdu) => bus.handle_bytes(now, &framing.encode(address, pdu, Dialect::default())),
            None => bus.handle_bytes(now, piece),
        }
        while let Some(event) = bus.poll_event() {
            if let Event::Answered {
                address,
                request,
                reply,
                ..
            } = event
            {
                assert_eq!(fit(&request, &reply), Fit::Exact);
                bus.handle_request(
                    now,
                    Submission::new(ClientId(1), address, request.clone(), ()),
                );
                assert_eq!(fit(&request, &bus.poll_answer().unwrap().reply), Fit::Exact);
            }
        }
        assert_eq!(bus.poll_transmit(now), None);
    }
}

/// Whatever is taken for a capture or a dump can be shown and summed up, and its text stays text.
pub fn recording(input: &[u8]) {
    let Ok(recording) = Recording::read(input) else {
        return;
    };
    let own = |index| {
        let mut settings = line(Mode::Rtu);
        settings.framing = recording.framing(index);
        (index, (String::new(), settings))
    };
    let lines = recording.lines().into_iter().map(own).collect();
    let mut replay = recording.replay(lines);
    for (_, row) in replay.by_ref() {
        assert!(!row.describe(true, true).contains(char::is_control));
    }
    for (name, summary) in replay.summaries() {
        assert!(summary.describe().contains("There w") && summary.to_json(name).is_object());
    }
}
