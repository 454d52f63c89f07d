//! A connection to a line's far end.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::time::Duration;

use rustix::net::{self, RecvFlags, SendFlags, sockopt};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::dial_in::Call;
use super::fault::Fault;
use super::tls::Session;
use crate::config::address::{self, Host};
use crate::config::{FarEnd, Way};

/// The kernel repeats its SYN after one second. Starting anew keeps it from backing off further.
const CONNECT_TIME: Duration = Duration::from_secs(2);
const ADDRESSES_TRIED: usize = 4;
const KEEPALIVE_IDLE: Duration = Duration::from_secs(10);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// A far end that does not acknowledge a telegram for this long has vanished.
const BUSY_TIMEOUT_MS: u32 = 5000;
/// Linux holds keepalive probes to the same limit, counted from the last packet that came. Under the short
/// one, the first lost probe would end the connection. This leaves room for ten.
const IDLE_TIMEOUT_MS: u32 = 20_000;
/// After the last telegram: when the short limit has done its work, and before the first probe.
const IDLE_AFTER: Duration = Duration::from_secs(8);

pub const LEADS_BACK: &str =
    "it leads back to the gateway's own listener; change `connect` or `bind`";

pub struct Socket {
    stream: TcpStream,
    pub peer: SocketAddr,
    session: Option<Box<Session>>,
    /// Runs while the short limit is set.
    busy: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    /// `known` is where the name led a moment ago.
    pub async fn connect(far_end: &FarEnd, known: Option<SocketAddr>) -> Result<Self, Fault> {
        let failed = |cause: String| Fault::from(format!("cannot connect to {far_end}: {cause}"));
        let peers: Vec<SocketAddr> = match known {
            Some(peer) => vec![peer],
            None => resolve(&far_end.host, far_end.port).await.map_err(failed)?,
        };
        let mut cause = "the name has no address".to_owned();
        for peer in peers.into_iter().take(ADDRESSES_TRIED) {
            if far_end.leads_back(peer.ip()) {
                return Err(failed(LEADS_BACK.into()));
            }
            match timeout(CONNECT_TIME, connect_to(peer)).await {
                Ok(Ok(stream)) => {
                    let refused = |cause| Fault {
                        is_tls: true,
                        ..failed(cause)
                    };
                    return Self::open(far_end, stream, peer).await.map_err(refused);
                }
                Ok(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    cause = "it refuses; check the port number, and whether another program holds its only connection".into();
                }
                Ok(Err(error)) => cause = error.to_string(),
                Err(_) => cause = "it does not answer; check its address, power and network".into(),
            }
        }
        Err(failed(cause))
    }

    async fn open(far_end: &FarEnd, stream: TcpStream, peer: SocketAddr) -> Result<Self, String> {
        let (stream, session) = match &far_end.way {
            Way::Tls(client) => {
                let (stream, session) =
                    Session::begin(client, &far_end.host.bare(), stream).await?;
                (stream, Some(Box::new(session)))
            }
            _ => (stream, None),
        };
        Ok(Self {
            stream,
            peer,
            session,
            busy: None,
        })
    }

    pub fn of_call((stream, peer): Call) -> io::Result<Self> {
        Ok(Self {
            stream: with_options(TcpStream::from_std(stream)?)?,
            peer,
            session: None,
            busy: None,
        })
    }

    /// Under TLS 1.3, a certificate is refused only after the handshake.
    pub fn has_tls_fault(&self) -> bool {
        self.session.as_ref().is_some_and(|it| it.has_failed())
    }

    /// 0 if what came is not yet a whole TLS record. Safe to cancel.
    pub async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(count) = self.take_decrypted(buffer)? {
            return Ok(count);
        }
        let count = self.read_stream(buffer).await?;
        self.decrypt(buffer, count)
    }

    /// Asks the kernel, not the reactor, so it sees what came a moment ago. 0 if that is nothing.
    pub fn read_now(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(count) = self.take_decrypted(buffer)? {
            return Ok(count);
        }
        match net::recv(&self.stream, &mut *buffer, RecvFlags::DONTWAIT) {
            Ok((count, _)) => self.decrypt(buffer, at_least_one(count)?),
            Err(rustix::io::Errno::AGAIN | rustix::io::Errno::INTR) => Ok(0),
            Err(error) => Err(error.into()),
        }
    }

    /// Replaces the `count` bytes in `buffer` with what they carry.
    fn decrypt(&mut self, buffer: &mut [u8], count: usize) -> io::Result<usize> {
        let Some(session) = &mut self.session else {
            return Ok(count);
        };
        session.receive(&buffer[..count])?;
        Ok(self.take_decrypted(buffer)?.unwrap_or(0))
    }

    fn take_decrypted(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        match &mut self.session {
            Some(session) => session.take(buffer)?.map(at_least_one).transpose(),
            None => Ok(None),
        }
    }

    async fn read_stream(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(busy) = &mut self.busy {
            tokio::select! {
                biased;
                count = self.stream.read(buffer) => return at_least_one(count?),
                () = busy => self.busy = None,
            }
            sockopt::set_tcp_user_timeout(&self.stream, IDLE_TIMEOUT_MS)?;
        }
        at_least_one(self.stream.read(buffer).await?)
    }

    /// The kernel's buffer holds many frames, so one write takes a frame unless the far end has stopped reading.
    pub fn write(&mut self, frame: &[u8]) -> io::Result<()> {
        if let Some(busy) = &mut self.busy {
            busy.as_mut().reset(Instant::now() + IDLE_AFTER);
        } else {
            sockopt::set_tcp_user_timeout(&self.stream, BUSY_TIMEOUT_MS)?;
            self.busy = Some(Box::pin(sleep(IDLE_AFTER)));
        }
        match self.session.as_mut().map(|session| session.encrypt(frame)) {
            Some(records) => self.send(&records?),
            None => self.send(frame),
        }
    }

    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        match net::send(
            &self.stream,
            bytes,
            SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
        ) {
            Ok(written) if written == bytes.len() => Ok(()),
            Ok(_) | Err(rustix::io::Errno::AGAIN) => {
                Err(io::Error::other("it has stopped reading"))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// What it has not taken yet must not reach a device long after its client was told that it failed.
    pub fn discard_unsent(&self) {
        let _gone = sockopt::set_socket_linger(&self.stream, Some(Duration::ZERO));
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Some(Ok(records)) = self.session.as_mut().map(|session| session.close()) {
            let _gone = self.send(&records);
        }
    }
}

async fn connect_to(peer: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(peer).await?;
    // With nobody listening, a socket can meet itself, and would confirm its own writes.
    if stream.local_addr()? == peer {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    with_options(stream)
}

fn with_options(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    sockopt::set_socket_keepalive(&stream, true)?;
    sockopt::set_tcp_keepidle(&stream, KEEPALIVE_IDLE)?;
    sockopt::set_tcp_keepintvl(&stream, KEEPALIVE_INTERVAL)?;
    sockopt::set_tcp_user_timeout(&stream, IDLE_TIMEOUT_MS)?;
    Ok(stream)
}

/// Only a name goes to the C library.
pub async fn resolve(host: &Host, port: u16) -> Result<Vec<SocketAddr>, String> {
    match host {
        Host::Ip(ip, zone) => Ok(vec![address::with_zone(*ip, zone.as_deref(), port)?]),
        Host::Name(name) => lookup_host((name.as_str(), port))
            .await
            .map(Iterator::collect)
            .map_err(|error| format!("the name does not resolve ({error})")),
    }
}

fn at_least_one(count: usize) -> io::Result<usize> {
    if count == 0 {
        Err(io::Error::other("it has closed the connection"))
    } else {
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_short_limit_holds_from_each_telegram_until_before_the_first_probe() {
        let far_end = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = far_end.local_addr().unwrap().to_string().parse().unwrap();
        let mut socket = Socket::connect(&address, None).await.ok().unwrap();
        tokio::time::pause();
        let mut limit_after = async |telegram: Option<&[u8]>, wait: Duration| {
            if let Some(telegram) = telegram {
                socket.write(telegram).unwrap();
            }
            timeout(wait, socket.read(&mut [0])).await.unwrap_err();
            sockopt::tcp_user_timeout(&socket.stream).unwrap()
        };
        let short = Duration::from_millis(BUSY_TIMEOUT_MS.into());
        assert_eq!(limit_after(None, short).await, IDLE_TIMEOUT_MS);
        for _ in 0..2 {
            assert_eq!(limit_after(Some(b"a"), short).await, BUSY_TIMEOUT_MS);
            assert_eq!(limit_after(Some(b"b"), short).await, BUSY_TIMEOUT_MS);
            assert_eq!(
                limit_after(None, KEEPALIVE_IDLE - short).await,
                IDLE_TIMEOUT_MS
            );
        }
    }
}
