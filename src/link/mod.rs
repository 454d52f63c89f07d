//! One telegram in, one outcome out. A link knows no clients and no queue, does no I/O and reads no clock.

mod connection;
mod contract;
mod habits;
mod markers;
mod outlet;
mod pace;

mod serial;
mod sizes;
mod stall;
mod tcp;

pub use connection::BACKLOG_TIME;
use connection::OverConnection;
pub use contract::{Attempt, Availability, Ending, Link, Outgoing, Report};
pub use markers::Markers;
#[cfg(test)]
pub use serial::{Rule, without_rule};
use serial::{SerialLink, Tap};
use tcp::TcpLink;

use crate::settings::{Settings, Transport};

pub fn for_line(settings: &Settings) -> Box<dyn Link> {
    match settings.transport {
        Transport::SerialPort if settings.listen_only => Box::new(Tap::new(settings.clone())),
        _ if settings.listen_only => {
            Box::new(OverConnection::new(Tap::new(settings.clone()), settings))
        }
        Transport::SerialPort => Box::new(SerialLink::new(settings.clone())),
        Transport::SerialServer | Transport::ModbusTcpWithoutIds => Box::new(OverConnection::new(
            SerialLink::new(settings.clone()),
            settings,
        )),
        Transport::ModbusTcp { .. } => Box::new(OverConnection::new(
            TcpLink::new(settings.clone()),
            settings,
        )),
    }
}
