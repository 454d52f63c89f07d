//! Simulated devices on a line that spends real wire time, behind a pseudo-terminal or a socket.

pub mod catalogue;
mod device;
mod fault;
mod line;
mod master;
mod model;
mod modelled;
mod plausible;
mod player;
#[cfg(test)]
mod player_tests;
mod segment;
mod shared;
mod socket;
#[cfg(test)]
mod tests;
mod thermokon;

pub use device::{Device, DeviceReport};
pub use fault::{Fault, FaultKind};
pub use line::{Service, Simulation};
pub use master::Master;
pub use model::Limits;
pub use segment::{LineReport, Segment};
pub use shared::SharedSegment;
