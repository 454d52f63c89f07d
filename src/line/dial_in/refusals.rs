//! Which calls are refused, and the record of them at one address.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};

use crate::config::DialIn;
use crate::observe::log::warn_once;
use crate::observe::{CallRefusal, RefusedCalls};
use crate::system::clock;

/// Its reason, and its cause in words.
pub type Refusal = (CallRefusal, String);

/// A modem dials anew while its old connection still looks alive. Without a registration, only its address shows
/// that it is the same.
pub fn check_replacement(line: &DialIn, old: SocketAddr, new: SocketAddr) -> Result<(), Refusal> {
    if line.registration.is_some() || old.ip() == new.ip() {
        return Ok(());
    }
    let cause =
        format!("{old} is connected; a far end whose address changes needs a `registration`");
    Err((CallRefusal::Taken, cause))
}

#[derive(Clone)]
pub struct Refusals {
    address: SocketAddr,
    record: Arc<Mutex<RefusedCalls>>,
}

impl Refusals {
    pub fn at(address: SocketAddr) -> Self {
        let record = Arc::default();
        Self { address, record }
    }

    pub fn note(&self, peer: SocketAddr, (reason, cause): Refusal) {
        let address = self.address;
        warn_once(
            format!("dial-in {} {address}", reason.label()),
            format!("refused a far end that dialled in at {address} from {peer}: {cause}"),
        );
        let words = format!("The latest was from {}: {cause}.", peer.ip());
        let mut record = self.record.lock().unwrap_or_else(PoisonError::into_inner);
        record.counts[reason as usize] += 1;
        record.latest = Some((clock::now(), words));
    }

    pub fn record(&self) -> RefusedCalls {
        self.record
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_registration_only_the_same_machine_replaces_a_connection() {
        let [old, again, other] =
            ["192.0.2.1:1", "192.0.2.1:2", "192.0.2.2:1"].map(|it| it.parse().unwrap());
        let mut line = DialIn {
            bind: ([127, 0, 0, 1], 0).into(),
            allow: Default::default(),
            registration: None,
            heartbeat: None,
        };
        assert!(check_replacement(&line, old, again).is_ok());
        assert_eq!(
            check_replacement(&line, old, other).unwrap_err().0,
            CallRefusal::Taken
        );
        line.registration = Some("barn".into());
        assert!(check_replacement(&line, old, other).is_ok());
    }
}
