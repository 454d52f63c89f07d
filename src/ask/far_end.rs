//! The options that say how a far end is reached.

use std::net::SocketAddr;

use bytes::Bytes;

use crate::config::address::{self, MODBUS_PORT, MODBUS_TLS_PORT};
use crate::config::{DialIn, FarEnd, Way, marker};
use crate::console::{Done, Failure};
use crate::tls_client::TlsClient;

#[derive(clap::Args, Clone, Default)]
pub struct FarEndOptions {
    /// A Modbus TCP device, or with --mode rtu or ascii a transparent serial server
    #[arg(long, value_name = "HOST:PORT", group = "way", value_parser = Self::checked_name)]
    connect: Option<String>,
    /// Reach it by UDP
    #[arg(long, requires = "connect", conflicts_with_all = ["port", "gateway", "config", "accept"])]
    udp: bool,
    /// In place of --connect: wait up to a minute for the far end to dial in here
    #[arg(long, value_name = "IP:PORT", group = "way", value_parser = address::socket_address)]
    accept: Option<SocketAddr>,
    /// The text that it sends first
    #[arg(long, value_name = "TEXT", conflicts_with_all = ["port", "gateway", "config"], value_parser = |text: &str| marker(text.into()))]
    registration: Option<Bytes>,
    /// The text that it sends now and then
    #[arg(long, value_name = "TEXT", conflicts_with_all = ["port", "gateway", "config"], value_parser = |text: &str| marker(text.into()))]
    heartbeat: Option<Bytes>,
}

impl FarEndOptions {
    pub fn connecting_to(connect: Option<String>) -> Self {
        Self {
            connect,
            ..Self::default()
        }
    }

    pub fn checked_name(text: &str) -> Result<String, String> {
        text.parse::<FarEnd>().map(|_| text.to_owned())
    }

    pub fn is_given(&self) -> bool {
        self.connect.is_some() || self.accept.is_some()
    }

    pub fn far_end(&self, tls: impl FnOnce() -> Done<Option<TlsClient>>) -> Done<Option<FarEnd>> {
        let Some(name) = &self.connect else {
            return Ok(self.accept.map(|bind| {
                FarEnd::dialling_in(DialIn {
                    bind,
                    allow: Default::default(),
                    registration: self.registration.clone(),
                    heartbeat: self.heartbeat.clone(),
                })
            }));
        };
        let (way, usual_port) = match tls()? {
            Some(client) => (Way::Tls(client), MODBUS_TLS_PORT),
            None if self.udp => (Way::Udp, MODBUS_PORT),
            None => (Way::Tcp, MODBUS_PORT),
        };
        let far_end = FarEnd::parse(name, usual_port).map_err(Failure::Usage)?;
        Ok(Some(FarEnd { way, ..far_end }))
    }

    /// The registration and the heartbeat, with their keys.
    pub fn markers(&self) -> impl Iterator<Item = (&'static str, &Bytes)> {
        let all = [
            ("registration", &self.registration),
            ("heartbeat", &self.heartbeat),
        ];
        all.into_iter()
            .filter_map(|(key, bytes)| Some((key, bytes.as_ref()?)))
    }
}
