//! Every frame that may still arrive on a line, and so the one place that decides whose frame it is.
//!
//! - **Hearing.** A frame answers the telegram on the line only if every entry that it fits would give the client the
//!   same answer: [`Expected::hear`].
//! - **Sending.** A telegram waits only while its reply would fit an entry that gives another answer:
//!   [`Expected::guard_end`].
//! - **Forgetting.** An entry goes when its time is over, or when a frame could have been nothing else:
//!   [`Expected::forget`].
//!
//! What is learnt about a device or an adapter only changes which entries are made, and how long they last.
//! `entry.rs` says what each kind of entry fits and holds up, and names every exception to the rules.
//! `pairing.rs` applies them to a line that only listens.

mod entries;
mod entry;
mod list;
mod pairing;
mod rule;

pub use entry::{Chance, EchoWindow, Origin, are_alike};
pub use list::{Expected, Verdict};
pub use pairing::{Paired, Pairing};
#[cfg(test)]
pub use rule::{Rule, without_rule};
