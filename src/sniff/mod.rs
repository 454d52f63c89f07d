//! What `multidrop sniff` makes of a line's bytes, live or from a file. No I/O, no clock.
//!
//! It listens through the same link as a line with `listen_only`, so a recording shows what a gateway would have done.

mod decoder;
mod dump;
mod recording;
mod row;
mod search;
mod summary;
#[cfg(test)]
mod tests;

pub use decoder::Decoder;
pub use recording::{Recording, Replay};
pub use row::Row;
pub use search::{Search, Step};
pub use summary::Summary;
