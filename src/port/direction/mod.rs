//! Switching an RS-485 driver between sending and receiving: what is done in which order, and when.

use std::io;
use std::time::Duration;

use crate::config::{Direction, DirectionControl, Port};
use crate::system::sys::Rs485;
use crate::time::Moment;
use crate::wire::Speed;

/// A UART that is still sending this long after the frame should have ended is stuck.
const DRAIN_LIMIT: Duration = Duration::from_millis(100);
/// ftdi_sio does not ask its chip, but repeats the last status packet, which may be 16 ms old. To wait longer
/// than one USB frame for it would cut into the reply.
const USB_DRAIN_LIMIT: Duration = Duration::from_millis(1);
const POLARITY: u32 = Rs485::RTS_ON_SEND | Rs485::RTS_AFTER_SEND;

/// The seam between this logic and the kernel.
pub trait Hardware {
    fn now(&self) -> Moment;
    async fn wait_until(&mut self, at: Moment) -> io::Result<()>;
    fn write(&mut self, frame: &[u8]) -> io::Result<()>;
    /// Drives RTS or the GPIO line, whichever the port uses.
    fn set_signal(&mut self, high: bool) -> io::Result<()>;
    /// Fails where the driver cannot tell.
    fn transmitter_is_empty(&mut self) -> io::Result<bool>;
    fn is_usb(&self) -> bool;
    fn rs485(&mut self) -> io::Result<Rs485>;
    /// Returns what the driver made of the settings.
    fn set_rs485(&mut self, settings: Rs485) -> io::Result<Rs485>;
    fn set_low_latency(&mut self) -> io::Result<()>;
}

/// How one open port is switched: the site's keys, joined with what the system had set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Switching {
    /// The level of the signal while sending, if we drive it.
    sending_level: Option<bool>,
    delay_before: Duration,
    delay_after: Duration,
    /// The kernel's mode as we found it, if it was on and we have changed it.
    found: Option<Rs485>,
}

impl Switching {
    /// Leaves a newly opened port receiving.
    pub fn prepare(hardware: &mut impl Hardware, port: &Port) -> Result<Self, String> {
        let prepared = Self::prepare_to_send(hardware, port);
        let is_switched = prepared.is_ok() && port.direction.control != DirectionControl::Auto;
        if !port.is_read_only || is_switched {
            return prepared;
        }
        // Opening has raised RTS, which may turn a transmitter on. To fail and open it again would do so each time.
        let _may_have_none = hardware.set_signal(port.direction.inverted.unwrap_or(false));
        Ok(Self::default())
    }

    fn prepare_to_send(hardware: &mut impl Hardware, port: &Port) -> Result<Self, String> {
        if port.low_latency {
            // Only some USB adapters have the setting, and all work without it.
            let _optional = hardware.set_low_latency();
        }
        let direction = &port.direction;
        let enabled = hardware
            .rs485()
            .ok()
            .filter(|mode| mode.flags & Rs485::ENABLED != 0);
        // Off, the kernel forgets the board's polarity, and after a crash our default would block the line.
        let only_the_kernel_knows_the_polarity = direction.inverted.is_none()
            && enabled.is_some_and(|mode| mode.flags & POLARITY == Rs485::RTS_AFTER_SEND);
        let (prepared, found) = match direction.control {
            DirectionControl::Auto => (Ok(Self::by_kernel(enabled.unwrap_or_default())), None),
            DirectionControl::Gpio { .. } => (Self::by_signal(hardware, direction), None),
            DirectionControl::Rts if !only_the_kernel_knows_the_polarity => {
                let disabled = enabled.map_or(Ok(()), |mode| disable_kernel_mode(hardware, mode));
                (
                    disabled.and_then(|()| Self::by_signal(hardware, direction)),
                    enabled,
                )
            }
            DirectionControl::Rts | DirectionControl::Kernel => {
                let mode = enable_kernel_mode(hardware, direction).map_err(|error| {
                    format!(
                        "its driver cannot switch RS-485 direction as asked ({error}); \
                         try direction = \"auto\" or \"rts\""
                    )
                });
                (mode.map(Self::by_kernel), enabled)
            }
        };
        if prepared.is_err() {
            Self {
                found,
                ..Self::default()
            }
            .restore(hardware);
        }
        prepared.map(|prepared| Self { found, ..prepared })
    }

    fn by_kernel(mode: Rs485) -> Self {
        Self {
            delay_before: Duration::from_millis(mode.delay_before_ms.into()),
            ..Self::default()
        }
    }

    fn by_signal(hardware: &mut impl Hardware, direction: &Direction) -> Result<Self, String> {
        let inverted = direction.inverted.unwrap_or(false);
        hardware.set_signal(inverted).map_err(|error| {
            format!("cannot drive the direction signal ({error}); try direction = \"auto\"")
        })?;
        Ok(Self {
            sending_level: Some(!inverted),
            delay_before: direction.delay_before.unwrap_or_default(),
            delay_after: direction.delay_after.unwrap_or_default(),
            found: None,
        })
    }

    /// Before closing: the kernel keeps its mode, and reads the device tree only once.
    pub fn restore(self, hardware: &mut impl Hardware) {
        if let Some(mode) = self.found {
            let _gone = hardware.set_rs485(mode);
        }
    }

    /// Sends one frame, and returns the latest time at which it began to leave.
    pub async fn transmit(
        self,
        hardware: &mut impl Hardware,
        speed: Speed,
        frame: &[u8],
    ) -> io::Result<Moment> {
        let Some(level) = self.sending_level else {
            hardware.write(frame)?;
            return Ok(hardware.now() + self.delay_before);
        };
        // A driver that calls an idle UART busy cannot tell when a frame has left either.
        let driver_tells = hardware.transmitter_is_empty().unwrap_or(false);
        hardware.set_signal(level)?;
        let send = async {
            hardware
                .wait_until(hardware.now() + self.delay_before)
                .await?;
            hardware.write(frame)?;
            let began = hardware.now();
            drain(
                hardware,
                began + speed.wire_time(frame.len()),
                speed.wire_time(1),
                driver_tells,
            )
            .await?;
            hardware
                .wait_until(hardware.now() + self.delay_after)
                .await?;
            Ok(began)
        };
        let began = send.await;
        // A driver left on would block the whole line, so this happens after an error too.
        hardware.set_signal(!level)?;
        began
    }
}

/// While it is on, the kernel ignores requests to set RTS.
fn disable_kernel_mode(hardware: &mut impl Hardware, mode: Rs485) -> Result<(), String> {
    match hardware.set_rs485(Rs485 {
        flags: mode.flags & !Rs485::ENABLED,
        ..mode
    }) {
        Ok(got) if got.flags & Rs485::ENABLED == 0 => Ok(()),
        _ => Err(
            "its driver stays in RS-485 mode, and keeps RTS to itself; try direction = \"kernel\""
                .into(),
        ),
    }
}

/// What the site does not set, such as bus termination, stays as the system has it.
fn enable_kernel_mode(hardware: &mut impl Hardware, direction: &Direction) -> io::Result<Rs485> {
    let milliseconds = |delay: Duration| delay.as_micros().div_ceil(1000) as u32;
    let before = hardware.rs485()?;
    let inverted = direction
        .inverted
        .unwrap_or(before.flags & POLARITY == Rs485::RTS_AFTER_SEND);
    let polarity = if inverted {
        Rs485::RTS_AFTER_SEND
    } else {
        Rs485::RTS_ON_SEND
    };
    let wanted = Rs485 {
        flags: before.flags & !POLARITY | Rs485::ENABLED | polarity,
        delay_before_ms: direction
            .delay_before
            .map_or(before.delay_before_ms, milliseconds),
        delay_after_ms: direction
            .delay_after
            .map_or(before.delay_after_ms, milliseconds),
        ..before
    };
    // A driver drops what it does not support, without an error.
    let got = hardware.set_rs485(wanted)?;
    let demanded = |it: Rs485| {
        (
            it.flags & Rs485::ENABLED,
            direction.inverted.map(|_| it.flags & POLARITY),
            direction.delay_before.map(|_| it.delay_before_ms),
            direction.delay_after.map(|_| it.delay_after_ms),
        )
    };
    if demanded(got) == demanded(wanted) {
        Ok(got)
    } else {
        Err(io::Error::other("it ignored the polarity or the delays"))
    }
}

/// Waits until a frame that should end at `end` has left. `tcdrain` sleeps in jiffies, and with some adapters
/// does not wait for the chip at all.
async fn drain(
    hardware: &mut impl Hardware,
    end: Moment,
    character: Duration,
    driver_tells: bool,
) -> io::Result<()> {
    let is_usb = hardware.is_usb();
    hardware
        .wait_until(if driver_tells && !is_usb {
            end
        } else {
            end + character
        })
        .await?;
    if !driver_tells {
        return Ok(());
    }
    loop {
        let asked = hardware.now();
        match hardware.transmitter_is_empty() {
            Ok(true) => return Ok(()),
            Ok(false) if is_usb && asked >= end + character + USB_DRAIN_LIMIT => return Ok(()),
            Ok(false) if asked > end + DRAIN_LIMIT => {
                return Err(io::Error::other("the UART does not finish sending"));
            }
            Ok(false) => hardware.wait_until(asked + character / 4).await?,
            Err(_) => return hardware.wait_until(end + character).await,
        }
    }
}

#[cfg(test)]
mod tests;
