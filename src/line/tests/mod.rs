//! A schedule and a serial link together, on invented time.

mod deadlines;
mod exploration;
mod finding;
mod foreign;
mod guard;
mod health;
mod lateness;
mod listening;
mod overload;
mod poll;
mod prefetch;
mod protection;
mod reloading;
mod resync;
mod rig;
mod rules;
mod scheduling;
mod sharing;
mod simulation;
mod sizes;
mod timeouts;

/// A number from the environment, for longer runs.
fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a whole number"))
}
