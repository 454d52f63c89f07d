//! A Modbus TCP to RTU and ASCII gateway. docs/architecture.md explains the modules.
//!
//! This library exists for the binary, its benchmarks and its fuzz targets. No item in it is an
//! interface: any may change or go in any release.
#![doc(hidden)]

mod ask;
pub mod chart;
pub mod cli;
mod config;
mod console;
pub mod device;
mod echo;
pub mod event;
mod findings;
mod gateway;
pub mod import;
pub mod line;
mod link;
mod observe;
mod port;
pub mod responder;
mod schedule;
mod server;
pub mod settings;
mod sim;
pub mod sniff;
pub mod sunspec;
mod system;
pub mod time;
mod tls_client;
mod virtual_device;
pub mod wire;
mod writes;

pub use config::address;
pub use link::Markers;
