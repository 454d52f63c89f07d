//! A line's serial port or socket, open or on its way.

use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::pin::Pin;
use std::time::Duration;

use tokio::task::spawn_blocking;

use super::datagrams::Datagrams;
use super::fault::Fault;
use super::lease::Lease;
use super::socket::Socket;
use crate::config::address::Host;
use crate::config::{Endpoint, FarEnd, Line, Port, Way};
use crate::port::{Input, Serial};
use crate::system::clock;
use crate::time::Moment;
use crate::wire::Speed;

/// The name server is not asked four times a second.
const LOOKUP_PAUSE: Duration = Duration::from_millis(750);
/// A handshake costs kilobytes, which a mobile network charges for.
const HANDSHAKE_PAUSE: Duration = Duration::from_secs(2);
/// How long a command waits for a far end to dial in.
const DIAL_IN_TIME: Duration = Duration::from_secs(60);

pub enum Channel {
    Serial(Box<Serial>),
    Socket(Socket),
    Datagrams(Datagrams),
    Opening(Pin<Box<dyn Future<Output = Result<Channel, Fault>>>>),
    /// Until a request needs it.
    Closed,
}

pub enum News {
    Input(Input),
    Opened(Result<Channel, Fault>),
}

impl Channel {
    /// Closes it, and opens the line's after the pause. `known` is where its name led a moment ago.
    pub fn reopen(
        &mut self,
        line: &Line,
        lease: Lease,
        pause: Duration,
        known: Option<SocketAddr>,
    ) {
        let (old, endpoint) = (std::mem::replace(self, Self::Closed), line.endpoint.clone());
        let speeds: Vec<Speed> = line
            .bus
            .devices
            .iter()
            .filter_map(|(_, device)| device.speed)
            .filter(|_| !line.bus.listen_only)
            .collect();
        let needs_lookup =
            matches!(&endpoint, Endpoint::FarEnd(far_end) if matches!(far_end.host, Host::Name(_)));
        let pause = match pause {
            Duration::ZERO => pause,
            _ if line.has_tls() => HANDSHAKE_PAUSE,
            _ if matches!(old, Self::Opening(_)) && needs_lookup => LOOKUP_PAUSE,
            _ => pause,
        };
        let serial = match old {
            Self::Serial(serial) => Some(serial),
            Self::Socket(socket) => {
                socket.discard_unsent();
                None
            }
            _ => None,
        };
        *self = Self::Opening(Box::pin(async move {
            if serial.is_some() {
                spawn_blocking(move || drop(serial))
                    .await
                    .map_err(|error| error.to_string())?;
            }
            if pause.is_zero() {
                lease.take(&endpoint).await;
            } else {
                tokio::time::sleep(pause).await;
                // The path may by now lead to the port of a line that is not about to leave it.
                if !lease.try_take(&endpoint) {
                    return Err(
                        format!("cannot open {endpoint}: it is busy; another line has it").into(),
                    );
                }
            }
            lease.expect_calls(endpoint.dial_in()).map_err(|error| {
                format!("cannot listen for {endpoint}: {error}; check `accept`")
            })?;
            Ok(match endpoint {
                Endpoint::FarEnd(far_end) => match far_end.way {
                    Way::Udp => Self::Datagrams(Datagrams::open(&far_end).await?),
                    Way::DialIn(_) => Self::Socket(await_call(&far_end, &lease).await?),
                    Way::Tcp | Way::Tls(_) => Self::Socket(Socket::connect(&far_end, known).await?),
                },
                Endpoint::Port(port) => {
                    let opened = spawn_blocking(move || open_port(&port, &speeds)).await;
                    Self::Serial(opened.map_err(|error| error.to_string())??)
                }
            })
        }));
    }

    pub fn is_open(&self) -> bool {
        matches!(self, Self::Serial(_) | Self::Socket(_) | Self::Datagrams(_))
    }

    pub fn peer(&self) -> Option<SocketAddr> {
        match self {
            Self::Socket(socket) => Some(socket.peer),
            _ => None,
        }
    }

    pub fn has_wire_time(&self) -> bool {
        matches!(self, Self::Serial(serial) if serial.has_wire_time())
    }

    /// Safe to cancel.
    pub async fn news(&mut self, buffer: &mut [u8]) -> News {
        match self {
            Self::Serial(serial) => News::Input(serial.input(buffer).await),
            Self::Socket(socket) => News::Input(Input::Read(socket.read(buffer).await)),
            Self::Datagrams(socket) => News::Input(Input::Read(Ok(socket.read(buffer).await))),
            Self::Opening(attempt) => News::Opened(attempt.await),
            Self::Closed => pending().await,
        }
    }

    /// 0 if nothing has come.
    pub fn read_now(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Serial(serial) => serial.read_now(buffer),
            Self::Socket(socket) => socket.read_now(buffer),
            Self::Datagrams(socket) => Ok(socket.read_now(buffer)),
            _ => Ok(0),
        }
    }

    /// Sends one frame, and returns the earliest and the latest time at which it began to leave.
    pub async fn transmit(&mut self, speed: Speed, frame: &[u8]) -> io::Result<Range<Moment>> {
        // Over USB this takes milliseconds, which would make an echo seem as late as a reply.
        if let Self::Serial(serial) = self {
            serial.set_speed(speed)?;
        }
        let earliest = clock::now();
        let latest = match self {
            Self::Serial(serial) => serial.transmit(frame).await,
            Self::Socket(socket) => socket.write(frame).map(|()| clock::now()),
            Self::Datagrams(socket) => socket.write(frame).map(|()| clock::now()),
            _ => Err(io::ErrorKind::NotConnected.into()),
        };
        Ok(earliest..latest?)
    }
}

pub fn has_not_dialled_in(far_end: &FarEnd) -> String {
    format!(
        "no far end has dialled in for {far_end}; check its server address, port and registration"
    )
}

async fn await_call(far_end: &FarEnd, lease: &Lease) -> Result<Socket, String> {
    let call = match far_end.awaits_connection {
        true => tokio::time::timeout(DIAL_IN_TIME, lease.next_call(None)).await,
        false => Ok(lease.next_call(None).await),
    };
    let call = call.map_err(|_| has_not_dialled_in(far_end))?;
    Socket::of_call(call).map_err(|error| format!("lost {far_end}: {error}"))
}

/// A port that cannot do a device's own speed is refused now, and not at each of its telegrams.
fn open_port(port: &Port, speeds: &[Speed]) -> Result<Box<Serial>, String> {
    let mut serial = Box::new(Serial::open(port)?);
    let tried = speeds
        .iter()
        .chain([&port.speed])
        .try_for_each(|speed| serial.set_speed(*speed));
    tried
        .map(|()| serial)
        .map_err(|cause| format!("cannot open {}: {cause}", port.path.display()))
}
