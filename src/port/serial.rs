//! An open serial port. Opening and closing can block, so the driver does both on another thread.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use gpiocdev::line::Value;
use rustix::termios::{QueueSelector, ioctl_tiocexcl, ioctl_tiocnxcl, isatty, tcflush};
use tokio::io::AsyncReadExt;
use tokio_serial::{SerialPort, SerialStream};

use super::counters::Counters;
use super::direction::{Hardware, Switching};
use super::lock_file::{self, LockFile};
use super::node::Node;
use super::settings::Settings;
use super::watch::Watch;
use crate::config::{DirectionControl, Port};
use crate::system::clock::{self, Alarm};
use crate::system::sys::{self, Rs485};
use crate::time::Moment;
use crate::wire::Speed;

const NOT_A_PORT: &str = "it is not a serial port";

pub struct Serial {
    stream: SerialStream,
    node: Node,
    speed: Speed,
    settings: Settings,
    switching: Switching,
    gpio: Option<gpiocdev::Request>,
    /// Made when direction control first needs it.
    alarm: Option<Alarm>,
    /// What the driver's counters say if nobody else uses the port.
    counters: Counters,
    watch: Watch,
    /// Last, so that it goes once the port is closed.
    _lock_file: Option<LockFile>,
}

pub enum Input {
    Read(io::Result<usize>),
    /// The answer of `other_user` may have changed.
    Searched,
}

impl Serial {
    /// Fails with the cause, and the likely fix, in words.
    pub fn open(port: &Port) -> Result<Self, String> {
        Self::try_open(port)
            .map_err(|cause| format!("cannot open {}: {cause}", port.path.display()))
    }

    fn try_open(port: &Port) -> Result<Self, String> {
        let failed = |error: io::Error| explain(&port.path, &error);
        let node = Node::find(&port.path).map_err(failed)?;
        if !node.is_device() {
            return Err(NOT_A_PORT.into());
        }
        // First, since merely opening a port raises RTS under whoever uses it.
        let lock_file = LockFile::take(
            Path::new(lock_file::FOLDER),
            &node.name(),
            node.made(),
            |it| node.is_used_by(it),
        )
        .map_err(|holder| format!("it is busy; {holder}"))?;
        let file = claim(&node, port.is_read_only).map_err(|error| {
            // A getty also takes the port away from its group.
            let may_be_in_use = [io::ErrorKind::ResourceBusy, io::ErrorKind::PermissionDenied];
            match may_be_in_use
                .contains(&error.kind())
                .then(|| node.other_user())
                .flatten()
            {
                Some(user) if error.kind() == io::ErrorKind::ResourceBusy => {
                    format!("it is busy; {user}")
                }
                Some(user) => format!("permission denied, and {user}"),
                None => failed(error),
            }
        })?;
        let stream = sys::serial_stream(file).map_err(failed)?;
        let settings = Settings::apply(sys::descriptor(&stream), port.speed).map_err(failed)?;
        // A pseudo-terminal carries any format, and always reads back as 8N.
        if !node.is_pseudo_terminal() {
            settings.check(port.speed)?;
        }
        let mut serial = Self {
            stream,
            node,
            speed: port.speed,
            settings,
            switching: Switching::default(),
            gpio: request_gpio(port)?,
            alarm: None,
            counters: Counters::default(),
            watch: Watch::default(),
            _lock_file: lock_file,
        };
        serial.switching = Switching::prepare(&mut serial, port)?;
        serial.watch.seen = serial.node.other_user();
        serial.update_exclusive_flag();
        serial.discard_buffers();
        serial.counters = serial.driver_counters().unwrap_or_default();
        Ok(serial)
    }

    pub fn has_wire_time(&self) -> bool {
        !self.node.is_pseudo_terminal()
    }

    /// Safe to cancel.
    pub async fn input(&mut self, buffer: &mut [u8]) -> Input {
        tokio::select! {
            biased;
            read = self.stream.read(buffer) => Input::Read(read.and_then(|count| self.note_read(count))),
            (counted, seen) = self.watch.findings() => {
                self.finish_search(counted, seen);
                Input::Searched
            }
        }
    }

    /// Asks the kernel, not the reactor, so it sees bytes that came a moment ago. 0 if there are none.
    pub fn read_now(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.stream.try_read(buffer) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) =>
            {
                Ok(0)
            }
            read => self.note_read(read?),
        }
    }

    fn note_read(&mut self, count: usize) -> io::Result<usize> {
        self.counters.note_read(count);
        at_least_one(count)
    }

    /// For a silent line. Fails with the cause if the driver cannot do it.
    pub fn set_speed(&mut self, speed: Speed) -> io::Result<()> {
        if speed != self.speed {
            (self.settings, self.speed) = (
                Settings::apply(sys::descriptor(&self.stream), speed)?,
                speed,
            );
            if !self.node.is_pseudo_terminal() {
                self.settings.check(speed).map_err(io::Error::other)?;
            }
        }
        Ok(())
    }

    /// Sends one frame, and returns the latest time at which it began to leave.
    pub async fn transmit(&mut self, frame: &[u8]) -> io::Result<Moment> {
        let switching = self.switching;
        switching.transmit(self, self.speed, frame).await
    }

    /// Who else uses the port and what to do about it, as of the last search.
    pub fn other_user(&self) -> Option<String> {
        self.watch.other_user(&self.node)
    }

    /// Begins a search, unless one is under way. It ends with `Input::Searched`.
    pub fn search_for_other_user(&mut self) {
        if !self.watch.is_searching() {
            let counted = self.driver_counters();
            self.counters.limit_to(counted.unwrap_or(self.counters));
            self.watch.begin(self.node.clone(), counted);
        }
    }

    fn finish_search(&mut self, counted: Option<Counters>, seen: Option<String>) {
        self.watch.seen = seen;
        // A port that cannot be asked is gone, which the next read finds.
        if self
            .settings
            .restore(sys::descriptor(&self.stream))
            .unwrap_or(false)
        {
            self.watch.note_trace("has changed its settings");
        }
        if counted.is_some_and(|counted| self.counters.catch_up(counted)) {
            self.watch.note_trace("reads from it or writes to it");
        }
        self.update_exclusive_flag();
    }

    fn driver_counters(&self) -> Option<Counters> {
        let counts = sys::interrupt_counts(&self.stream).ok()?;
        let received = counts
            .errors
            .into_iter()
            .fold(counts.received, u32::wrapping_sub);
        Some(Counters {
            received,
            sent: counts.sent,
        })
    }

    /// The flag lasts until the port's last user has closed it, and a pseudo-terminal's far end is one.
    /// With another user it would therefore outlive a killed gateway, and shut out the next.
    fn update_exclusive_flag(&self) {
        let port = sys::descriptor(&self.stream);
        let is_alone = !self.node.is_pseudo_terminal() && self.other_user().is_none();
        let _gone = if is_alone {
            ioctl_tiocexcl(port)
        } else {
            ioctl_tiocnxcl(port)
        };
    }

    pub fn discard_buffers(&self) {
        // What is written to a pseudo-terminal counts as sent, and cannot get stuck.
        let queues = if self.node.is_pseudo_terminal() {
            QueueSelector::IFlush
        } else {
            QueueSelector::IOFlush
        };
        // It fails on a port that is gone, which has no buffers either.
        let _gone = tcflush(sys::descriptor(&self.stream), queues);
    }
}

impl Drop for Serial {
    fn drop(&mut self) {
        // Closing a port whose output is stuck would block for 30 s.
        self.discard_buffers();
        let switching = self.switching;
        switching.restore(self);
    }
}

/// Opens the port and changes nothing, so that a refusal leaves its holder's flag and settings alone.
fn claim(node: &Node, is_read_only: bool) -> io::Result<File> {
    let flags = libc::O_NOCTTY | libc::O_NONBLOCK;
    let file = File::options()
        .read(true)
        .write(!is_read_only)
        .custom_flags(flags)
        .open(&node.path)?;
    if !isatty(&file) {
        return Err(io::Error::other(NOT_A_PORT));
    }
    // The kernel lets root past the exclusive flag. On a pseudo-terminal that may be a dead program's.
    let is_exclusive = !node.is_pseudo_terminal() && sys::is_exclusive(&file).unwrap_or(false);
    if is_exclusive || matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
        return Err(io::ErrorKind::ResourceBusy.into());
    }
    Ok(file)
}

/// After an unplug, reading gives no bytes and no error for ever.
fn at_least_one(count: usize) -> io::Result<usize> {
    if count == 0 {
        Err(io::Error::other("it was unplugged or hung up"))
    } else {
        Ok(count)
    }
}

impl Hardware for Serial {
    fn now(&self) -> Moment {
        clock::now()
    }

    async fn wait_until(&mut self, at: Moment) -> io::Result<()> {
        let alarm = self.alarm.take().map_or_else(Alarm::new, Ok)?;
        self.alarm.insert(alarm).sleep_exactly_until(at).await
    }

    /// The kernel's buffer holds several of the longest frames, so one write takes a frame unless the port is stuck.
    fn write(&mut self, frame: &[u8]) -> io::Result<()> {
        match self.stream.try_write(frame) {
            Ok(written) if written == frame.len() => {
                self.counters.note_written(written);
                Ok(())
            }
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Err(io::Error::other("its output is stuck")),
        }
    }

    fn set_signal(&mut self, high: bool) -> io::Result<()> {
        match &self.gpio {
            Some(line) => line
                .set_lone_value(Value::from(high))
                .map_err(io::Error::other),
            None => Ok(self.stream.write_request_to_send(high)?),
        }
    }

    fn transmitter_is_empty(&mut self) -> io::Result<bool> {
        sys::transmitter_is_empty(&self.stream)
    }

    fn is_usb(&self) -> bool {
        self.node.is_usb()
    }

    fn rs485(&mut self) -> io::Result<Rs485> {
        sys::rs485(&self.stream)
    }

    fn set_rs485(&mut self, settings: Rs485) -> io::Result<Rs485> {
        sys::set_rs485(&self.stream, settings)
    }

    fn set_low_latency(&mut self) -> io::Result<()> {
        sys::set_low_latency(&self.stream)
    }
}

fn request_gpio(port: &Port) -> Result<Option<gpiocdev::Request>, String> {
    let DirectionControl::Gpio { chip, line } = &port.direction.control else {
        return Ok(None);
    };
    let mut request = gpiocdev::Request::builder();
    request
        .on_chip(chip)
        .with_consumer("multidrop")
        .with_line(*line)
        .as_output(Value::from(port.direction.inverted.unwrap_or(false)));
    request.request().map(Some).map_err(|error| {
        format!(
            "line {line} of {} is not available: {error}",
            chip.display()
        )
    })
}

fn explain(path: &Path, error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::NotFound => "it does not exist; is the adapter plugged in?".into(),
        io::ErrorKind::PermissionDenied => permission_advice(path),
        io::ErrorKind::ResourceBusy => "it is busy; another program has it open".into(),
        _ => error.to_string(),
    }
}

fn permission_advice(path: &Path) -> String {
    let group = fs::metadata(path)
        .ok()
        .filter(|file| file.mode() & 0o060 == 0o060)
        .map(|file| file.gid().to_string());
    let Some(id) = group else {
        return "permission denied, and no group may use it; set one with a udev rule".into();
    };
    let groups = fs::read_to_string("/etc/group").unwrap_or_default();
    let entry = groups
        .lines()
        .find(|entry| entry.split(':').nth(2) == Some(&id));
    let name = entry
        .and_then(|entry| entry.split(':').next())
        .unwrap_or(&id);
    format!(
        "permission denied; join the group \"{name}\" (usermod -aG {name} USER) and log in again"
    )
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn permission_denied_names_the_group_that_may_use_the_port() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let denied = io::ErrorKind::PermissionDenied.into();
        assert!(explain(file.path(), &denied).contains("udev rule"));
        fs::set_permissions(file.path(), fs::Permissions::from_mode(0o660)).unwrap();
        let group = std::process::Command::new("id")
            .arg("-gn")
            .output()
            .unwrap()
            .stdout;
        let expected = format!(
            "join the group \"{}\"",
            String::from_utf8_lossy(&group).trim()
        );
        assert!(
            explain(file.path(), &denied).contains(&expected),
            "{expected}"
        );
    }
}
