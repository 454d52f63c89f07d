//! The bus's events become metrics, status, captures and log lines, and HTTP serves them.

mod bounded_tasks;
mod capture;
mod courses;
mod demand;
mod diagnosis;
pub mod directory;
mod evidence;
mod faults;
mod finding_log;
mod health_table;
mod history;
pub mod http;
mod latest;
mod line_stats;
mod listener_stats;
mod listening;
pub mod log;
mod page;
pub mod pcap;
mod point_json;
mod prometheus;
mod recorder;
mod site_events;
mod status;
#[cfg(test)]
mod tests;
mod view;
mod virtual_stats;
pub mod writes;

pub use bounded_tasks::BoundedTasks;
pub use capture::Captured;
pub use diagnosis::findings;
pub use finding_log::log_findings;
pub use health_table::HealthTable;
pub use line_stats::{CallRefusal, LineStats, RefusedCalls};
pub use listener_stats::{ClientStats, Closed, ListenerStats, ListenerView, PortState, Refusal};
pub use point_json::PointJson;
pub use prometheus::Metrics;
pub use recorder::{Inquiry, Recorder};
pub use view::{LineView, View};
pub use virtual_stats::{VirtualStats, VirtualView};
pub use writes::{OpenWrite, Writes};
