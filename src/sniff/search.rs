//! Finds a line's baud rate, format and mode by listening at one setting after another.
//!
//! At a wrong setting a port gives wrong bytes, so a setting is judged by whether frames can be made out.

use std::time::Duration;

use crate::event::Event;
use crate::link::{self, Link};
use crate::settings::Settings;
use crate::time::Moment;
use crate::wire::{Mode, Speed};

const FRAMES_NEEDED: usize = 2;
/// The first may be the end of a frame, and the second chance.
const WRECKS_ALLOWED: usize = 2;
const BYTES_ALLOWED: usize = 4096;
/// A port without parity drops the bytes that it cannot read, and that may be all of them.
const LONGEST_SILENCE: Duration = Duration::from_secs(120);

pub enum Step {
    Listen,
    /// Set the port to this, and call `handle_switched`.
    Try(Speed),
    Found,
}

/// What has been heard at this speed, read in one mode.
struct Reading {
    settings: Settings,
    link: Box<dyn Link>,
    frames: usize,
    wrecks: usize,
    /// Characters in frames, less those in none.
    balance: isize,
}

impl Reading {
    fn collect(&mut self) {
        while self.link.poll_report().is_some() {}
        while let Some(event) = self.link.poll_event() {
            match event {
                Event::Traffic(it) if it.pdu.is_some() => {
                    self.frames += 1;
                    self.balance += it.raw.len() as isize;
                }
                // Listening has mostly begun in the middle of a frame.
                Event::Traffic(_) if self.frames + self.wrecks == 0 => self.wrecks += 1,
                Event::Traffic(it) => {
                    self.wrecks += 1;
                    self.balance -= it.raw.len() as isize;
                }
                _ => {}
            }
        }
    }

    fn is_convincing(&self) -> bool {
        self.frames >= FRAMES_NEEDED && self.balance > 0
    }
}

pub struct Search {
    line: Settings,
    mode: Option<Mode>,
    speeds: Vec<Speed>,
    tried: usize,
    readings: Vec<Reading>,
    heard: Vec<(Moment, Vec<u8>)>,
    since: Moment,
}

impl Search {
    /// `speeds` has the likeliest first. The port must be set to `speed()` already.
    pub fn new(now: Moment, line: Settings, speeds: Vec<Speed>, mode: Option<Mode>) -> Self {
        let mut search = Self {
            line,
            mode,
            speeds,
            tried: 0,
            readings: Vec::new(),
            heard: Vec::new(),
            since: now,
        };
        search.handle_switched(now);
        search
    }

    pub fn speed(&self) -> Speed {
        let index = self.tried.checked_rem(self.speeds.len());
        index.map_or(self.line.speed, |it| self.speeds[it])
    }

    pub fn speeds(&self) -> usize {
        self.speeds.len()
    }

    /// Whether every setting has just failed for the first time.
    pub fn has_tried_all(&self) -> bool {
        self.tried == self.speeds.len()
    }

    pub fn handle_switched(&mut self, now: Moment) {
        let speed = self.speed();
        let is_possible = |mode: &Mode| {
            self.mode.is_none_or(|it| it == *mode)
                && (*mode == Mode::Ascii || speed.format.data_bits == 8)
        };
        let reading = |mode| {
            let settings = self.settings_at(speed, mode);
            Reading {
                link: link::for_line(&settings),
                settings,
                frames: 0,
                wrecks: 0,
                balance: 0,
            }
        };
        let modes = [Mode::Rtu, Mode::Ascii].into_iter().filter(is_possible);
        (self.readings, self.heard, self.since) = (modes.map(reading).collect(), Vec::new(), now);
    }

    /// The port cannot be set to the speed that was asked for.
    pub fn handle_refusal(&mut self) -> Step {
        self.tried += 1;
        Step::Try(self.speed())
    }

    pub fn handle_bytes(&mut self, now: Moment, bytes: &[u8]) -> Step {
        self.heard.push((now, bytes.into()));
        for reading in &mut self.readings {
            reading.link.handle_bytes(now, bytes);
        }
        self.judge(now)
    }

    pub fn handle_silence(&mut self, now: Moment) -> Step {
        for reading in &mut self.readings {
            reading.link.handle_time(now);
        }
        self.judge(now)
    }

    /// The best settings so far, since when the port has had them, and what it has heard since then.
    pub fn finish(self) -> (Settings, Moment, Vec<(Moment, Vec<u8>)>) {
        let best = self
            .readings
            .into_iter()
            .rev()
            .max_by_key(|it| (it.is_convincing(), it.frames));
        (
            best.map_or(self.line, |it| it.settings),
            self.since,
            self.heard,
        )
    }

    fn judge(&mut self, now: Moment) -> Step {
        self.readings.iter_mut().for_each(Reading::collect);
        if self.readings.iter().any(Reading::is_convincing) {
            return Step::Found;
        }
        let bytes: usize = self.heard.iter().map(|(_, bytes)| bytes.len()).sum();
        // Now and then garbage passes for a frame.
        let is_garbage = self.readings.iter().all(|it| it.balance <= 0)
            && self.readings.iter().any(|it| it.wrecks > WRECKS_ALLOWED);
        let is_deaf = self.tried > 0 && now.since(self.since) > LONGEST_SILENCE;
        match is_garbage || is_deaf || bytes > BYTES_ALLOWED {
            false => Step::Listen,
            // With nothing else to try, the noise is worth seeing.
            true if self.speeds.len() < 2 => Step::Found,
            true => self.handle_refusal(),
        }
    }

    /// A `piece_timeout` that was given stays.
    fn settings_at(&self, speed: Speed, mode: Mode) -> Settings {
        let usual = |mode| Settings::new(speed, mode).piece_timeout;
        let mut settings = self.line.clone();
        if settings.piece_timeout == usual(settings.framing.mode) {
            settings.piece_timeout = usual(mode);
        }
        (settings.speed, settings.framing.mode, settings.listen_only) = (speed, mode, true);
        settings
    }
}
