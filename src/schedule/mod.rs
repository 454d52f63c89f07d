//! Which telegram goes next. A schedule sees no bytes from the wire, does no I/O and reads no clock.

mod cache;
mod deadlines;
mod devices;
mod health;
mod outbox;
mod overheard;
mod patience;
mod poll;
mod precedence;
mod prefetch;
mod queue;
mod recent_writes;
mod request;
mod response_times;
mod resync;
mod rhythm;
mod scheduler;
mod share;
#[cfg(test)]
mod tests;
mod transaction;
mod trials;
mod turns;
mod wear;
mod workload;

pub use scheduler::Schedule;
