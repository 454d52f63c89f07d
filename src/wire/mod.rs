//! Modbus as bytes: PDUs and their TCP, RTU and ASCII frames. No I/O, no clock.
//!
//! "Application" in a comment is the Modbus Application Protocol Specification V1.1b3;
//! "Serial" is Modbus over Serial Line V1.02.

pub mod ascii;
mod character;
mod describe;
mod framing;
mod hex;
pub mod mbap;
mod pdu;
pub mod reply;
mod request;
pub mod rtu;
pub mod rtu_over_tcp;
#[cfg(test)]
mod tests;

pub use ascii::LrcOver;
pub use character::{CharFormat, Parity, Speed};
pub use describe::{describe_function, describe_reply, describe_request};
pub use framing::{Address, CrcOrder, Dialect, Framing, Mode};
pub use hex::hex;
pub use pdu::{Exception, MAX_PDU, Pdu, function};
pub use request::{Request, Span, Table};
