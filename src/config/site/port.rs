//! The keys of a serial port, which lines and listeners share.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::config::reader::section::Section;
use crate::config::value::{self, boolean, choice, number};
use crate::wire::{Mode, Speed};

pub const DEFAULT_BAUD: u32 = 9600;
/// The kernel's limit for its own RS-485 delays.
const LONGEST_DIRECTION_DELAY: Duration = Duration::from_millis(100);

/// Who switches the RS-485 driver between sending and receiving.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum DirectionControl {
    /// The adapter, or whatever the system has set up.
    #[default]
    Auto,
    Kernel,
    Rts,
    Gpio {
        chip: PathBuf,
        line: u32,
    },
}

/// `None` is what the site leaves unsaid, and the system may have set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Direction {
    pub control: DirectionControl,
    /// The signal is low, not high, while sending.
    pub inverted: Option<bool>,
    pub delay_before: Option<Duration>,
    pub delay_after: Option<Duration>,
}

/// All that it takes to open a serial port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub path: PathBuf,
    pub speed: Speed,
    pub direction: Direction,
    pub low_latency: bool,
    /// It is opened so that the kernel refuses any write.
    pub is_read_only: bool,
}

impl Port {
    /// Where its links lead now; as written, while it is absent.
    pub fn real_path(&self) -> PathBuf {
        let real = self.path.canonicalize();
        real.unwrap_or_else(|_| self.path.clone())
    }
}

/// Fails with the reason if the mode rules the format out.
pub fn check_speed(speed: Speed, mode: Mode) -> Result<Speed, String> {
    if mode == Mode::Rtu && speed.format.data_bits != 8 {
        return Err(format!("RTU needs 8 data bits, and {} has 7", speed.format));
    }
    Ok(speed)
}

pub fn read_speed(section: &Section<'_>, mode: Mode) -> Speed {
    let speed = Speed {
        baud: section.get("baud", value::baud).unwrap_or(DEFAULT_BAUD),
        format: section
            .get("format", str::parse)
            .unwrap_or(mode.default_format()),
    };
    if let Err(cause) = check_speed(speed, mode) {
        let fix = "write \"8E1\", or add mode = \"ascii\"";
        section.given(&["mode"]).report_at("format", cause, fix);
        section.doubt("mode");
    }
    speed
}

/// `for_tcp` is the fix for mode = "tcp". The path is empty if it could not be read.
pub fn read(section: &Section<'_>, for_tcp: &str) -> (Port, Mode) {
    let port = |text: &str| value::serial_port_at(text, &section.source.resolve(text));
    let path = section.require("port", port, "\"/dev/ttyUSB0\"");
    let mode = section.get("mode", value::line_mode);
    if mode == Some(None) {
        let cause = "a serial port cannot speak Modbus TCP";
        section.given(&["port"]).report_at("mode", cause, for_tcp);
    }
    let mode = mode.flatten().unwrap_or(Mode::Rtu);
    let port = Port {
        path: path.map_or_else(PathBuf::new, |path| section.source.resolve(&path)),
        speed: read_speed(section, mode),
        low_latency: section.get("low_latency", boolean).unwrap_or(true),
        direction: read_direction(section),
        is_read_only: false,
    };
    (port, mode)
}

fn read_direction(section: &Section<'_>) -> Direction {
    let kinds = ["auto", "kernel", "rts", "gpio"].map(|kind| (kind, kind));
    let kind = section.get("direction", choice(&kinds)).unwrap_or("auto");
    let unused: &[&str] = match kind {
        "auto" => &[
            "gpio_chip",
            "gpio_line",
            "direction_polarity",
            "delay_before_send",
            "delay_after_send",
        ],
        "gpio" => &[],
        _ => &["gpio_chip", "gpio_line"],
    };
    section.given(&["direction"]).refuse(
        unused,
        &format!("with direction = \"{kind}\""),
        "remove it, or change `direction`",
    );
    let control = match kind {
        "auto" => DirectionControl::Auto,
        "kernel" => DirectionControl::Kernel,
        "rts" => DirectionControl::Rts,
        _ => {
            let chip = section.require("gpio_chip", value::text, "\"/dev/gpiochip0\"");
            let line = section.require("gpio_line", number(0, 65535), "17");
            DirectionControl::Gpio {
                chip: Path::new("/dev").join(chip.unwrap_or_default()),
                line: line.unwrap_or_default(),
            }
        }
    };
    let delay = value::duration(Duration::ZERO, LONGEST_DIRECTION_DELAY);
    let polarities = [("high", false), ("low", true)];
    Direction {
        control,
        inverted: section.get("direction_polarity", choice(&polarities)),
        delay_before: section.get("delay_before_send", &delay),
        delay_after: section.get("delay_after_send", &delay),
    }
}
