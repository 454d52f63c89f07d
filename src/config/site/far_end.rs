//! `connect` or `accept`: a line's far end on the network.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};
use std::str::FromStr;
use std::time::Duration;

use super::dial_in::{DialIn, spell_marker};
use crate::config::address::{self, Host, MODBUS_PORT};
use crate::tls_client::TlsClient;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Way {
    Tcp,
    Tls(TlsClient),
    Udp,
    /// The host and port are then our own.
    DialIn(Box<DialIn>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FarEnd {
    pub host: Host,
    pub port: u16,
    pub way: Way,
    /// Close the connection when it has been unused for this long.
    pub idle_timeout: Option<Duration>,
    /// Requests wait until an attempt to connect has ended, since nobody would ask again.
    pub awaits_connection: bool,
    /// The addresses of the gateway's own listeners on this port.
    pub own_listeners: Vec<IpAddr>,
}

impl FarEnd {
    fn new(host: Host, port: u16) -> Self {
        Self {
            host,
            port,
            way: Way::Tcp,
            idle_timeout: None,
            awaits_connection: false,
            own_listeners: Vec::new(),
        }
    }

    pub fn parse(text: &str, usual_port: u16) -> Result<Self, String> {
        let (host, port) = address::host_and_port(text, usual_port)?;
        Ok(Self::new(host, port))
    }

    pub fn dialling_in(dial_in: DialIn) -> Self {
        let own = Self::new(Host::Ip(dial_in.bind.ip(), None), dial_in.bind.port());
        Self {
            way: Way::DialIn(dial_in.into()),
            ..own
        }
    }

    pub fn dial_in(&self) -> Option<&DialIn> {
        match &self.way {
            Way::DialIn(dial_in) => Some(dial_in),
            _ => None,
        }
    }

    /// Stands for one that could not be read, in a site that is therefore never run.
    pub(super) fn unknown() -> Self {
        Self::new(Host::Name(String::new()), MODBUS_PORT)
    }

    pub fn note_listener(&mut self, bind: SocketAddr) {
        if bind.port() == self.port && self.dial_in().is_none() {
            self.own_listeners.push(bind.ip().to_canonical());
        }
    }

    /// Whether a connection to `peer` would reach one of the gateway's own listeners.
    pub fn leads_back(&self, peer: IpAddr) -> bool {
        let peer = peer.to_canonical();
        let takes_all = |own: &IpAddr| own.is_unspecified() && (own.is_ipv6() || peer.is_ipv4());
        let is_own = |own: &IpAddr| {
            *own == peer
                || peer.is_unspecified() && own.is_loopback()
                || takes_all(own) && is_local(peer)
        };
        self.own_listeners.iter().any(is_own)
    }

    /// As far as that can be told without looking a name up.
    pub fn is_known_to_lead_back(&self) -> bool {
        self.host.known_ip().is_some_and(|ip| self.leads_back(ip))
    }
}

/// Binding alone proves nothing: with `ip_nonlocal_bind`, as under keepalived, any address can be bound.
/// So the kernel is asked for a route, which sends no packet.
fn is_local(address: IpAddr) -> bool {
    let source = || -> io::Result<IpAddr> {
        let own = if address.is_ipv4() {
            address
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let socket = UdpSocket::bind((own, 0))?;
        socket.connect((address, MODBUS_PORT))?;
        Ok(socket.local_addr()?.ip())
    };
    address.is_unspecified() || source().is_ok_and(|source| source == address)
}

impl FromStr for FarEnd {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text, MODBUS_PORT)
    }
}

impl fmt::Display for FarEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)?;
        match self.dial_in().and_then(|it| it.registration.as_ref()) {
            Some(bytes) => write!(f, "/{}", spell_marker(bytes).trim_matches('"')),
            None if self.way == Way::Udp => f.write_str("/udp"),
            None => Ok(()),
        }
    }
}
