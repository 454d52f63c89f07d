//! Finds frames in the bytes that a line delivers, by content: timing cannot be trusted behind a FIFO.

mod ascii;
mod mbap;
mod rtu;
mod verdict;

use bytes::{Buf, Bytes, BytesMut};
pub use verdict::{Awaited, Heard, Sound};
use verdict::{Verdict, View};

use crate::settings::{Settings, Transport};
use crate::wire::reply::longest_len;
use crate::wire::{Address, Framing, MAX_PDU, Mode};

/// A driver that lets go of the line can leave this many bytes, mostly 00 or FF. More may be a wrecked frame.
pub const TRAILING_JUNK: usize = 2;
const LATE_ECHOES_KEPT: usize = 2;

pub struct Scanner {
    framing: Framing,
    /// `None` for Modbus TCP.
    mode: Option<Mode>,
    is_tap: bool,
    awaited: Option<Awaited>,
    /// The position at which the awaited reply would begin.
    reply_start: u64,
    /// Earlier frames of ours. With a zero behind it, the echo of a read can pass for a reply.
    late_echoes: Vec<Bytes>,
    pending: BytesMut,
    /// The position of `pending` in the stream of all bytes.
    judged: u64,
    /// The positions within `pending` that a silence came before.
    pauses: Vec<u64>,
    /// Bytes before this position were reported as a damaged frame, and are not noise as well.
    reported_until: u64,
    noise: Vec<u8>,
    /// Found after noise, which is reported first.
    found: Option<Heard>,
    rtu: rtu::Memory,
}

impl Scanner {
    pub fn new(line: &Settings) -> Self {
        Self {
            framing: line.framing,
            mode: Some(line.framing.mode).filter(|_| !line.is_modbus_tcp()),
            is_tap: line.listen_only,
            awaited: None,
            reply_start: 0,
            late_echoes: Vec::new(),
            pending: BytesMut::new(),
            judged: 0,
            pauses: Vec::new(),
            reported_until: 0,
            noise: Vec::new(),
            found: None,
            rtu: rtu::Memory::default(),
        }
    }

    pub fn await_reply(&mut self, awaited: Awaited) {
        self.rtu.start_exchange();
        (self.awaited, self.reply_start) = (Some(awaited), self.received());
    }

    /// Unless the adapter is known to have none, an echo that has not come yet is still looked for.
    pub fn stop_awaiting(&mut self, may_echo: bool) {
        self.late_echoes
            .extend(self.awaited.take().and_then(|it| it.echo));
        let kept = if may_echo { LATE_ECHOES_KEPT } else { 0 };
        self.late_echoes
            .drain(..self.late_echoes.len().saturating_sub(kept));
    }

    /// For a port that is opened again. A serial server begins with what it could not deliver before, an echo too.
    pub fn renew(&mut self, line: &Settings) {
        let late_echoes = std::mem::take(&mut self.late_echoes);
        *self = Self::new(line);
        if line.transport != Transport::SerialPort {
            self.late_echoes = late_echoes;
        }
    }

    /// Follow with `next` until it gives `None`: that leaves at most one frame's worth held.
    pub fn push(&mut self, bytes: &[u8], after_silence: bool) {
        self.pauses.retain(|position| *position > self.judged);
        if after_silence && self.holds_bytes() {
            self.pauses.push(self.received());
        }
        self.pending.extend_from_slice(bytes);
    }

    pub fn holds_bytes(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Whether the bytes held pass for one RTU frame of a function that announces no length.
    pub fn holds_whole_frame(&self) -> bool {
        self.mode == Some(Mode::Rtu) && rtu::is_whole_by_checksum(self.framing, &self.pending)
    }

    /// Those that follow the frame which has just been given out.
    pub fn zeros_ahead(&self) -> usize {
        self.pending.iter().take_while(|byte| **byte == 0).count()
    }

    fn may_hold_echo(&self) -> bool {
        self.awaited
            .as_ref()
            .and_then(|awaited| awaited.echo.as_ref())
            .is_some_and(|echo| echo.starts_with(&self.pending))
    }

    pub fn judged(&self) -> u64 {
        self.judged
    }

    pub fn received(&self) -> u64 {
        self.judged + self.pending.len() as u64
    }

    /// Since the request, or the last intact frame.
    pub fn received_for_reply(&self) -> usize {
        usize::try_from(self.received() - self.reply_start).unwrap_or(usize::MAX)
    }

    /// The sender of a frame that has begun and not ended.
    pub fn unfinished_frame_from(&self) -> Option<Address> {
        match self.mode? {
            Mode::Rtu => rtu::sender(self.framing, &self.pending),
            Mode::Ascii => ascii::heading(self.framing, &self.pending).map(|(sender, _)| sender),
        }
    }

    /// Whether the bytes held look like the start of a request, or of a frame to or from one of `is_ours`.
    pub fn may_hold_frame(&self, is_ours: impl Fn(Address) -> bool) -> bool {
        match self.mode {
            None => crate::wire::mbap::reply_header(&self.pending).is_some(),
            Some(Mode::Rtu) => {
                // Noise may still be held before it.
                let pauses = self
                    .pauses
                    .iter()
                    .filter_map(|at| at.checked_sub(self.judged));
                let mut starts = std::iter::once(0)
                    .chain(pauses)
                    .filter_map(|at| self.pending.get(at as usize..));
                starts.any(|bytes| rtu::may_begin_frame(self.framing, bytes, &is_ours))
            }
            // Nothing is held but from a start character on.
            Some(Mode::Ascii) => self.holds_bytes(),
        }
    }

    /// How many characters the frame under way may still lack. Noise announces lengths too, so its
    /// own word counts only if it `is_from_known_device`.
    pub fn missing(&self, is_from_known_device: bool) -> usize {
        let called_for = self.awaited.as_ref().map_or(0, |awaited| {
            let echo = awaited
                .echo
                .as_ref()
                .filter(|_| self.may_hold_echo())
                .map_or(0, Bytes::len);
            echo + self.framing.frame_len(longest_len(&awaited.request))
        });
        let announced = match self.framing.mode {
            _ if !is_from_known_device => 0,
            Mode::Rtu => rtu::claimed_len(self.framing, &self.pending),
            Mode::Ascii => self.framing.frame_len(MAX_PDU),
        };
        called_for.max(announced).saturating_sub(self.pending.len())
    }

    /// `paused` says that the bytes held will not be continued.
    pub fn next(&mut self, paused: bool) -> Option<Heard> {
        while self.found.is_none() && !self.pending.is_empty() {
            match self.judge(paused) {
                Verdict::NeedMore => break,
                Verdict::Skip => {
                    if self.judged >= self.reported_until {
                        self.noise.push(self.pending[0]);
                    }
                    self.advance(1);
                }
                Verdict::Found(len, sound) => {
                    if matches!(sound, Sound::Copy | Sound::Frame { .. }) {
                        self.reply_start = self.judged + len as u64;
                    }
                    // A false length may cover many exchanges, and a tap must hear the damage in those too.
                    if self.is_tap {
                        self.reported_until = self.judged;
                    }
                    if sound == Sound::Copy {
                        self.late_echoes.clear();
                    }
                    self.found = Some(Heard {
                        raw: Bytes::copy_from_slice(&self.pending[..len]),
                        sound,
                    });
                    self.advance(len);
                }
                Verdict::Suspect { len, whole } => {
                    if self.judged >= self.reported_until {
                        let raw = Bytes::copy_from_slice(&self.pending[..len]);
                        self.found = Some(Heard {
                            raw,
                            sound: Sound::Damaged { whole },
                        });
                        self.reported_until = self.judged + len as u64;
                    }
                    self.advance(1);
                }
            }
        }
        if self.noise.is_empty() {
            return self.found.take();
        }
        Some(Heard {
            raw: std::mem::take(&mut self.noise).into(),
            sound: Sound::Noise,
        })
    }

    fn judge(&mut self, paused: bool) -> Verdict {
        if let Some(Awaited { echo: expected, .. }) = &mut self.awaited {
            if let Some(echo) = expected.take_if(|echo| self.pending.starts_with(echo)) {
                return Verdict::Found(echo.len(), Sound::Copy);
            }
            if !paused
                && expected
                    .as_ref()
                    .is_some_and(|echo| echo.starts_with(&self.pending))
            {
                return Verdict::NeedMore;
            }
        }
        if let Some(index) = self
            .late_echoes
            .iter()
            .position(|it| self.pending.starts_with(it))
        {
            return Verdict::Found(self.late_echoes.remove(index).len(), Sound::LateEcho);
        } else if !paused
            && self
                .late_echoes
                .iter()
                .any(|it| it.starts_with(&self.pending))
        {
            return Verdict::NeedMore;
        }
        let view = View {
            framing: self.framing,
            awaited: self.awaited.as_ref(),
            bytes: &self.pending,
            pauses: &self.pauses,
            paused,
            is_tap: self.is_tap,
        };
        let mut verdict = match self.mode {
            Some(Mode::Rtu) => self.rtu.judge(view, self.judged),
            Some(Mode::Ascii) => ascii::judge(view),
            None => mbap::judge(view),
        };
        // One flipped bit turns a hexadecimal letter to lower case, and leaves the frame intact.
        if let (Verdict::Found(_, sound), Some(awaited)) = (&mut verdict, &mut self.awaited)
            && matches!(sound, Sound::Frame { address, pdu } if awaited.senders.first() == Some(address) && *pdu == awaited.request)
            && awaited.echo.take().is_some()
        {
            *sound = Sound::Copy;
        }
        verdict
    }

    fn advance(&mut self, len: usize) {
        self.pending.advance(len);
        self.judged += len as u64;
    }
}
