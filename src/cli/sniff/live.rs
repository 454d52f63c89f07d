//! Reads a line on a thread of its own, so that a slow terminal changes no byte's time.

use std::io;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::config::Line;
use crate::console::output::remark;
use crate::line::Receiver;
use crate::settings::Settings;
use crate::sniff::{Search, Step};
use crate::system::{clock, thread};
use crate::time::Moment;
use crate::wire::{Mode, Speed};

const TICK: Duration = Duration::from_millis(20);
const HEARD_IN_FLIGHT: usize = 16_384;

pub enum Heard {
    /// It comes before any bytes.
    Settled(Box<Settings>),
    /// Listening begins, or goes on after bytes that found no room.
    Opened(Moment),
    Bytes(Moment, Vec<u8>),
    Silence(Moment),
    /// It is the last.
    Failed(String),
}

/// What is left to find out about a line.
pub struct Unknown {
    /// The likeliest first. With none, the line's own holds.
    pub speeds: Vec<Speed>,
    pub mode: Option<Mode>,
}

/// The channel closes once `stop` is cancelled, and the port with it.
pub fn listen(
    line: Line,
    unknown: Option<Unknown>,
    stop: CancellationToken,
) -> io::Result<mpsc::Receiver<Heard>> {
    let (sender, heard) = mpsc::channel(HEARD_IN_FLIGHT);
    thread::spawn("sniff", move || {
        Ok(async move {
            let listening = async {
                let Some(receiver) = stop.run_until_cancelled(Receiver::open(&line)).await else {
                    return Ok(());
                };
                let mut listening = Listening {
                    receiver: receiver?,
                    line: &line,
                    sender: &sender,
                    stop: &stop,
                };
                let lost = |error| format!("lost {}: {error}", line.endpoint);
                listening.run(unknown).await.map_err(lost)
            };
            if let Err(cause) = listening.await {
                let _ended = sender.send(Heard::Failed(cause)).await;
            }
            Ok(())
        })
    })?;
    Ok(heard)
}

struct Listening<'a> {
    receiver: Receiver,
    line: &'a Line,
    sender: &'a mpsc::Sender<Heard>,
    stop: &'a CancellationToken,
}

impl Listening<'_> {
    async fn run(&mut self, unknown: Option<Unknown>) -> io::Result<()> {
        let (now, line) = (clock::now(), self.line);
        let (settings, since, heard, searched) = match unknown {
            Some(Unknown { speeds, mode }) => {
                let sought = if speeds.len() > 1 {
                    "the line's settings"
                } else {
                    "frames"
                };
                remark(format!(
                    "listening to {} for {sought}; Ctrl-C ends it",
                    line.endpoint
                ));
                let mut search = Search::new(now, line.bus.clone(), speeds, mode);
                let searched = self.search(&mut search).await;
                let (settings, since, heard) = search.finish();
                (settings, since, heard, searched)
            }
            None => {
                remark(format!(
                    "listening to {}, {}; Ctrl-C ends it",
                    line.endpoint,
                    line.bus.describe_framing()
                ));
                (line.bus.clone(), now, Vec::new(), Ok(false))
            }
        };
        if matches!(searched, Ok(true)) {
            remark(format!("decoding at {}", settings.describe_framing()));
        }
        let start = [Heard::Settled(settings.into()), Heard::Opened(since)];
        let heard = heard.into_iter().map(|(at, bytes)| Heard::Bytes(at, bytes));
        for heard in start.into_iter().chain(heard) {
            let _ended = self.sender.send(heard).await;
        }
        searched?;
        self.pass_on().await
    }

    /// Returns whether it came to an end before it was stopped.
    async fn search(&mut self, search: &mut Search) -> io::Result<bool> {
        let mut buffer = [0; 1024];
        while !self.stop.is_cancelled() {
            let mut step = match self.receiver.read(&mut buffer, TICK).await? {
                0 => search.handle_silence(clock::now()),
                count => search.handle_bytes(clock::now(), &buffer[..count]),
            };
            // The speed that the port was opened with is among them, so this ends unless the port is gone.
            for _ in 0..search.speeds() {
                let Step::Try(speed) = step else { break };
                if search.has_tried_all() {
                    remark("no setting gives frames so far; check whether A and B are swapped");
                }
                step = match self.receiver.set_speed(speed) {
                    Ok(()) => Step::Listen,
                    Err(_) => search.handle_refusal(),
                };
                search.handle_switched(clock::now());
            }
            if matches!(step, Step::Found) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn pass_on(&mut self) -> io::Result<()> {
        let (mut buffer, mut has_gap) = ([0; 1024], false);
        loop {
            // What came before the end still counts.
            let is_last = self.stop.is_cancelled();
            let patience = if is_last { Duration::ZERO } else { TICK };
            let (count, now) = (
                self.receiver.read(&mut buffer, patience).await?,
                clock::now(),
            );
            has_gap = has_gap && self.sender.try_send(Heard::Opened(now)).is_err();
            match count {
                _ if has_gap => {}
                // Silences must not fill the room for bytes.
                0 if self.sender.capacity() < HEARD_IN_FLIGHT / 2 => {}
                0 => drop(self.sender.try_send(Heard::Silence(now))),
                _ => {
                    has_gap = self
                        .sender
                        .try_send(Heard::Bytes(now, buffer[..count].into()))
                        .is_err()
                }
            }
            if is_last {
                return Ok(());
            }
        }
    }
}
