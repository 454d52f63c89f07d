//! Why a line's port or socket is not open.

pub struct Fault {
    /// The cause, and the likely fix, in words.
    pub message: String,
    /// The far end was reached, and one side has refused the other.
    pub is_tls: bool,
}

impl From<String> for Fault {
    fn from(message: String) -> Self {
        Self {
            message,
            is_tls: false,
        }
    }
}
