//! The options that say how a line speaks.

use std::path::Path;
use std::time::Duration;

use crate::config::{FarEnd, Line, value};
use crate::console::{Done, Failure};
use crate::settings::EchoMode;
use crate::wire::{CharFormat, Mode};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LineMode {
    Serial(Mode),
    Tcp,
}

#[derive(clap::Args, Clone, Default)]
pub struct FormatAndMode {
    /// Data bits, parity and stop bits [default: 8E1 for RTU, 7E1 for ASCII]
    #[arg(long)]
    pub format: Option<CharFormat>,
    /// rtu or ascii, and over a socket also tcp [default: rtu; over a socket tcp]
    #[arg(long, value_parser = |text: &str| value::line_mode(text).map(|mode| mode.map_or(LineMode::Tcp, LineMode::Serial)))]
    pub mode: Option<LineMode>,
}

impl FormatAndMode {
    /// The mode of a line that must be serial, if it is given.
    pub fn serial_mode(&self) -> Done<Option<Mode>> {
        match self.mode {
            None => Ok(None),
            Some(LineMode::Serial(mode)) => Ok(Some(mode)),
            Some(LineMode::Tcp) => Err(Failure::Usage(
                "--mode tcp needs --connect HOST:PORT, or for `simulate` --listen IP:PORT".into(),
            )),
        }
    }

    pub fn default_to(&mut self, mode: Mode) {
        self.mode.get_or_insert(LineMode::Serial(mode));
    }

    pub fn line(&self, port: &Path, baud: Option<u32>) -> Done<Line> {
        let mode = self.serial_mode()?.unwrap_or(Mode::Rtu);
        Line::new(port, baud.unwrap_or(Line::DEFAULT_BAUD), self.format, mode).map_err(wrong_format)
    }

    pub fn line_to_far_end(
        &self,
        far_end: &FarEnd,
        baud: Option<u32>,
        echo: Option<EchoMode>,
        connect_delay: Option<Duration>,
    ) -> Done<Line> {
        let mode = match self.mode {
            Some(LineMode::Serial(mode)) => Some(mode),
            Some(LineMode::Tcp) | None => None,
        };
        let has_serial_flags = baud.is_some() || self.format.is_some() || echo.is_some();
        if mode.is_none() && has_serial_flags {
            return Err(Failure::Usage(
                "--baud, --format and --echo have no effect with Modbus TCP; for a serial server add --mode rtu".into(),
            ));
        }
        let baud = baud.unwrap_or(Line::DEFAULT_BAUD);
        let mut line =
            Line::to_far_end(far_end.clone(), baud, self.format, mode).map_err(wrong_format)?;
        line.bus.connect_delay = connect_delay.unwrap_or(line.bus.connect_delay);
        Ok(line)
    }
}

fn wrong_format(cause: String) -> Failure {
    Failure::Usage(format!("{cause}; use --format 8E1, or add --mode ascii"))
}
