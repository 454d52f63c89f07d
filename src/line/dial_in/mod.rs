//! Far ends that connect to us. Lines share an address, and a far end's registration picks its line.

mod acceptor;
mod refusals;
mod registration;

pub use acceptor::{Acceptors, Call, Calls, MAX_STRANGERS};
