//! The simulation's thread. It joins segments to the real clock, and to pseudo-terminals or sockets.

use std::ffi::OsString;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, ControlModes, InputModes, OptionalActions, Termios};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::{Segment, SharedSegment, socket};
use crate::system::clock::{self, Alarm};
use crate::system::sys::watch_readable;
use crate::system::thread;
use crate::wire::Parity;

/// One thread that runs any number of simulated lines, until this is dropped.
pub struct Simulation {
    runtime: Handle,
    _running: oneshot::Sender<()>,
}

pub struct SimulatedLine {
    /// What a master opens.
    pub path: PathBuf,
    pub segment: SharedSegment,
}

/// What a simulated line is on a socket.
#[derive(Clone, Copy)]
pub enum Service {
    SerialServer,
    ModbusTcp,
}

impl Simulation {
    pub fn start() -> io::Result<Self> {
        let (running, dropped) = oneshot::channel();
        let runtime = thread::spawn("simulation", || Ok(async { dropped.await.or(Ok(())) }))?;
        Ok(Self {
            runtime,
            _running: running,
        })
    }

    pub fn add(&self, segment: Segment) -> io::Result<SimulatedLine> {
        let master = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
        pty::grantpt(&master)?;
        pty::unlockpt(&master)?;
        rustix::io::ioctl_fionbio(&master, true)?;
        let path = PathBuf::from(OsString::from_vec(
            pty::ptsname(&master, Vec::new())?.into_bytes(),
        ));
        // Held open, or the terminal would hang up whenever its user closes it.
        let far_end = rustix::fs::open(
            &path,
            OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC,
            Mode::empty(),
        )?;
        let mut settings = termios::tcgetattr(&far_end)?;
        settings.make_raw();
        settings.set_speed(segment.speed.baud)?;
        termios::tcsetattr(&far_end, OptionalActions::Now, &settings)?;

        let _inside = self.runtime.enter();
        let (master, alarm) = (watch_readable(master)?, Alarm::new()?);
        let segment = SharedSegment::new(segment);
        let own = segment.clone();
        self.runtime.spawn(async move {
            let Err(error) = serve(&master, alarm, &own).await;
            drop(far_end);
            thread::die(&format!("a simulated line failed: {error}"));
        });
        Ok(SimulatedLine { path, segment })
    }

    /// Returns the address that was bound.
    pub fn listen(
        &self,
        bind: SocketAddr,
        service: Service,
        segment: SharedSegment,
    ) -> io::Result<SocketAddr> {
        let listener = std::net::TcpListener::bind(bind)?;
        listener.set_nonblocking(true)?;
        let _inside = self.runtime.enter();
        let listener = tokio::net::TcpListener::from_std(listener)?;
        let address = listener.local_addr()?;
        self.runtime.spawn(async move {
            let Err(error) = match service {
                Service::SerialServer => socket::pass_bytes(listener, segment).await,
                Service::ModbusTcp => socket::answer_modbus_tcp(listener, segment).await,
            };
            thread::die(&format!("a simulated line failed: {error}"));
        });
        Ok(address)
    }
}

async fn serve(
    master: &AsyncFd<OwnedFd>,
    mut alarm: Alarm,
    segment: &SharedSegment,
) -> io::Result<std::convert::Infallible> {
    let mut buffer = [0; 1024];
    loop {
        tokio::select! {
            biased;
            rang = segment.delivery_due(&mut alarm) => {
                rang?;
                let mut segment = segment.lock();
                while let Some(mut bytes) = segment.deliver(clock::now()) {
                    if segment.master.is_some() && !is_intelligible(&termios::tcgetattr(master)?, &segment) {
                        bytes.iter_mut().for_each(|byte| *byte |= 0xE0);
                    }
                    // With nobody reading, the terminal fills up. Bytes on a wire are lost then, too.
                    let _lost = rustix::io::write(master, &bytes);
                }
            }
            read = master.async_io(Interest::READABLE, |fd| Ok(rustix::io::read(fd, &mut buffer)?)) => {
                let (now, count, mut segment) = (clock::now(), read?, segment.lock());
                if is_intelligible(&termios::tcgetattr(master)?, &segment) {
                    segment.hear(now, &buffer[..count]);
                }
            }
        }
    }
}

/// A pseudo-terminal forgets whether parity is on, but keeps the flag for checking it, which most programs set too.
fn is_intelligible(master: &Termios, segment: &Segment) -> bool {
    let parity = match (
        master.input_modes.contains(InputModes::INPCK),
        master.control_modes.contains(ControlModes::PARODD),
    ) {
        (false, _) => Parity::None,
        (true, false) => Parity::Even,
        (true, true) => Parity::Odd,
    };
    master.output_speed() == segment.speed.baud
        && (!segment.checks_parity || parity == segment.speed.format.parity)
}
