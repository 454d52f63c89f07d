//! TLS towards a far end: the handshake, the records after it, and why either failed.

use std::io::{self, Read, Write};
use std::time::Duration;

use rustls::{AlertDescription, CertificateError, ClientConnection, Error};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::tls_client::TlsClient;

/// A small controller needs seconds for its signature.
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const NOT_TLS: &str = "check the port number, or remove [line.tls]";

/// It does no I/O, so that the socket is read and written as it is without TLS.
pub struct Session {
    connection: ClientConnection,
    has_failed: bool,
}

impl Session {
    /// Fails with the cause, and the likely fix, in words.
    pub async fn begin(
        client: &TlsClient,
        host: &str,
        stream: TcpStream,
    ) -> Result<(TcpStream, Self), String> {
        let secured = timeout(HANDSHAKE_TIME, client.handshake(host, stream))
            .await
            .map_err(|_| format!("it does not answer the TLS handshake; {NOT_TLS}"))?;
        let secured = secured.map_err(|error| {
            match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(cause) => explain(cause),
                None => format!(
                    "it hung up during the TLS handshake; check that it speaks TLS on this port, \
                     and that it trusts `certificate` ({error})"
                ),
            }
        })?;
        let (stream, connection) = secured.into_inner();
        Ok((
            stream,
            Self {
                connection,
                has_failed: false,
            },
        ))
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    /// Takes bytes from the socket.
    pub fn receive(&mut self, mut records: &[u8]) -> io::Result<()> {
        // It takes nothing after the far end has said that it closes.
        while !records.is_empty() && self.connection.read_tls(&mut records)? > 0 {
            if let Err(error) = self.connection.process_new_packets() {
                self.has_failed = true;
                return Err(io::Error::other(explain(&error)));
            }
        }
        Ok(())
    }

    /// `None` until a whole record has come, and 0 once the far end has closed.
    pub fn take(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        match self.connection.reader().read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            read => read.map(Some),
        }
    }

    /// The bytes to send for a frame.
    pub fn encrypt(&mut self, frame: &[u8]) -> io::Result<Vec<u8>> {
        self.connection.writer().write_all(frame)?;
        self.pending()
    }

    /// The bytes that tell the far end that the connection was not cut.
    pub fn close(&mut self) -> io::Result<Vec<u8>> {
        self.connection.send_close_notify();
        self.pending()
    }

    fn pending(&mut self) -> io::Result<Vec<u8>> {
        let mut records = Vec::new();
        while self.connection.wants_write() {
            self.connection.write_tls(&mut records)?;
        }
        Ok(records)
    }
}

fn explain(error: &Error) -> String {
    match error {
        Error::InvalidCertificate(fault) => explain_certificate(fault),
        Error::AlertReceived(alert) => explain_alert(*alert),
        Error::InvalidMessage(_) => format!("it does not speak TLS; {NOT_TLS}"),
        _ => format!("TLS failed: {error}"),
    }
}

fn explain_certificate(fault: &CertificateError) -> String {
    use CertificateError as Fault;
    let cause = match fault {
        Fault::UnknownIssuer | Fault::BadSignature => {
            "is from no authority in `ca`; add its authority, and any intermediate one, to that file".into()
        }
        Fault::Expired | Fault::ExpiredContext { .. } => {
            "has expired; renew it, or check this machine's clock".into()
        }
        Fault::NotValidYet | Fault::NotValidYetContext { .. } => {
            "is not valid yet; check this machine's clock".into()
        }
        Fault::NotValidForName | Fault::NotValidForNameContext { .. } => {
            format!("is for another name ({fault}); write one of its subjectAltNames as `name` in [line.tls]")
        }
        // OpenSSL marks a self-signed certificate as an authority's by default.
        Fault::Other(cause) => format!(
            "is unusable ({cause}); it must be of version 3, and made with basicConstraints=CA:false"
        ),
        _ => format!("is unusable: {fault}"),
    };
    format!("its certificate {cause}")
}

fn explain_alert(alert: AlertDescription) -> String {
    use AlertDescription as Alert;
    let cause = match alert {
        Alert::UnknownCA => "it does not know the authority that issued it",
        Alert::CertificateExpired => "it has expired, or one of the two clocks is wrong",
        Alert::CertificateRevoked => "it is revoked",
        Alert::BadCertificate
        | Alert::UnsupportedCertificate
        | Alert::CertificateUnknown
        | Alert::CertificateRequired
        | Alert::AccessDenied
        | Alert::DecryptError => "its own log may say why",
        Alert::ProtocolVersion | Alert::HandshakeFailure | Alert::InsufficientSecurity => {
            return format!(
                "it refuses the TLS handshake ({alert:?}); it needs TLS 1.2 or 1.3 with ECDHE and AES-GCM \
                 or ChaCha20, and must trust `certificate`"
            );
        }
        _ => return format!("it has ended TLS with the alert {alert:?}"),
    };
    format!("it refuses the gateway's `certificate`: {cause}")
}
