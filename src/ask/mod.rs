//! Asks devices on a command's behalf, over a line of its own or through a gateway.

pub mod backup;
pub mod client;
pub mod connection;
pub mod device;
pub mod doctor;
mod explain;
pub mod far_end;
pub mod format_and_mode;
pub mod http;
mod lookup;
pub mod points;
pub mod probe;
mod request_interval;
pub mod site_file;
mod spelled;
pub mod target;
mod tls;
pub mod values;
pub mod watch;
