//! Text becomes a checked site, profile or backup. One loader serves `run`, `check` and reloading.

pub mod address;
pub mod backup;
mod device_keys;
mod keys;
pub mod mbusd;
#[cfg(test)]
mod mistake_tests;
pub mod profile;
mod reader;
mod register_number;
mod site;
pub mod spelling;
#[cfg(test)]
mod tests;
pub mod value;

pub use reader::encoding;
pub use reader::error::{Error, printable};
pub use reader::section::closest;
pub use reader::source::Source;
pub use register_number::RegisterNumber;
pub use site::dial_in::{DialIn, LONGEST_MARKER, marker, spell_marker};
pub use site::far_end::{FarEnd, Way};
pub use site::http::Http;
pub use site::line::{Endpoint, Line};
pub use site::listener::{Allow, Listener, Place};
pub use site::port::{Direction, DirectionControl, Port};
pub use site::route::VirtualRoute;
pub use site::{Site, tls};
