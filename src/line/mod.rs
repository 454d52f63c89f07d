//! The lines' side. A line's thread joins a schedule and a link to a port and a timer.

mod bus;
mod channel;
mod command;
mod datagrams;
mod dial_in;
mod driver;
mod fault;
mod handle;
mod lease;
mod receiver;
mod reconnect;
mod socket;
#[cfg(test)]
mod tests;
mod tls;

pub use bus::Bus;
pub use command::{Answers, ReplyTo};
pub use dial_in::MAX_STRANGERS;
pub use handle::LineHandle;
pub use lease::Leases;
pub use receiver::Receiver;
pub(crate) use socket::resolve;
