//! Lines with no transaction id to tell whose reply a frame is: RTU, ASCII, and Modbus TCP whose ids are not returned.
//!
//! The scanner finds frames in the bytes, and `expected` decides whose each one is.

mod device;
mod echo;
mod exchange;
mod expected;
mod frame;
mod link;
mod master;
mod repeats;
mod resync;
mod scanner;
mod tap;
#[cfg(test)]
mod tests;

#[cfg(test)]
pub use expected::{Rule, without_rule};
pub use link::SerialLink;
pub use tap::Tap;
