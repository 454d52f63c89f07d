//! Modbus/TCP Security: `[line.tls]`, `[listener.tls]`, and what each certificate role may do.

use std::fmt;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};

use crate::config::reader::section::Section;
use crate::config::reader::source::read_small_file;
use crate::config::{address, keys, value};
use crate::device::Ranges;
use crate::tls_client::{self, Identities, TlsClient};

/// What the section's files hold. Nothing of it is verified yet.
pub struct Credentials {
    pub chain: Vec<CertificateDer<'static>>,
    pub key: PrivateKeyDer<'static>,
    pub authorities: Vec<CertificateDer<'static>>,
    /// Empty without `crl`.
    pub lists: Vec<CertificateRevocationListDer<'static>>,
}

/// What the server makes of the credentials.
pub trait Trust: Send + Sync {
    fn server_config(&self) -> Arc<ServerConfig>;

    /// Whether a client that is connected already would still be let in.
    fn admits(&self, chain: &[CertificateDer<'_>]) -> bool;

    /// They can arise while the gateway runs, as revocation lists expire.
    fn warnings(&self) -> Vec<String>;
}

/// Why the server can make nothing of the file that `key` names.
pub struct Unusable {
    pub key: &'static str,
    pub cause: String,
    pub fix: &'static str,
}

/// The server's part in loading a site, so that `check` refuses whatever `run` would.
pub type MakeTrust = fn(Credentials) -> Result<Arc<dyn Trust>, Unusable>;

/// For a site that the program itself has written.
pub const WITHOUT_TLS: MakeTrust = |_| {
    Err(Unusable {
        key: "certificate",
        cause: "this site cannot have TLS".into(),
        fix: "remove [listener.tls]",
    })
};

/// The unit ids that a role may use. `read` includes `write`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Role {
    pub name: String,
    pub read: Ranges,
    pub write: Ranges,
}

#[derive(Clone)]
pub struct Tls {
    pub trust: Arc<dyn Trust>,
    pub roles: Vec<Role>,
}

impl Tls {
    /// A certificate without a role has the role "". Without any roles, every trusted certificate may do all.
    pub fn permits(&self, role: &str, unit: u8, changes: bool) -> bool {
        let grants =
            |role: &Role| if changes { &role.write } else { &role.read }.contain(unit.into());
        self.roles.is_empty()
            || self
                .roles
                .iter()
                .any(|entry| entry.name == role && grants(entry))
    }

    pub fn read(section: &Section<'_>, make_trust: MakeTrust) -> Option<Self> {
        section.allow_only(&[keys::TLS]);
        let roles = section.sections("role", "[[listener.tls.role]]");
        let roles = roles.filter_map(|entry| read_role(&entry)).collect();
        let chain = pem(section, "certificate", "certificate");
        let key = pem(section, "key", "unencrypted private key");
        let authorities = pem(section, "client_ca", "certificate");
        let lists = match section.has("crl") {
            true => pem(section, "crl", "revocation list"),
            false => Some(Vec::new()),
        };
        let trust = make_trust(Credentials {
            chain: chain?,
            key: key?.remove(0),
            authorities: authorities?,
            lists: lists?,
        });
        let report = |Unusable { key, cause, fix }| {
            section.report_at(key, format!("`{key}` is unusable: {cause}"), fix);
        };
        let trust = trust.map_err(report).ok()?;
        Some(Self { trust, roles })
    }
}

/// `[line.tls]`.
pub fn read_client(section: &Section<'_>) -> Option<TlsClient> {
    section.allow_only(&[keys::LINE_TLS]);
    let authorities = pem(section, "ca", "certificate");
    let chain = pem(section, "certificate", "certificate");
    let key = pem(section, "key", "unencrypted private key");
    let identities = Identities {
        name: section.get("name", address::host_name),
        authorities: authorities?,
        chain: chain?,
    };
    let report = |unusable| {
        let (key, cause, fix) = match unusable {
            tls_client::Unusable::Authority(cause) => ("ca", cause, "name a CA's certificate"),
            tls_client::Unusable::Key(cause) => {
                ("key", cause, "name the key that belongs to `certificate`")
            }
        };
        section.report_at(key, format!("`{key}` is unusable: {cause}"), fix);
    };
    TlsClient::new(identities, key?.remove(0))
        .map_err(report)
        .ok()
}

/// At least one object of this kind, from the file that `key` names.
fn pem<T: PemObject>(section: &Section<'_>, key: &str, kind: &str) -> Option<Vec<T>> {
    let name = section.require(key, value::text, "\"the path of a PEM file\"")?;
    let path = section.source.resolve(&name);
    let fix = format!("name a readable PEM file with a {kind}");
    let bytes = read_small_file(&path)
        .map_err(|error| section.report_at(key, error.one_line(), &fix))
        .ok()?;
    let objects = objects_in_pem(&bytes);
    if objects.is_none() {
        section.report_at(key, format!("{} holds no {kind}", path.display()), &fix);
    }
    objects
}

/// `None` unless there is at least one of this kind.
pub fn objects_in_pem<T: PemObject>(file: &[u8]) -> Option<Vec<T>> {
    let text = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(file);
    let objects: Result<Vec<T>, _> = T::pem_slice_iter(text).collect();
    objects.ok().filter(|objects| !objects.is_empty())
}

fn read_role(entry: &Section<'_>) -> Option<Role> {
    entry.allow_only(&[keys::ROLE]);
    let name = entry.require("name", |name| Ok(name.to_owned()), "\"Operator\"");
    let units = |key| entry.ranges(key, 0, u8::MAX.into()).unwrap_or_default();
    let (read, write) = (units("read"), units("write"));
    Some(Role {
        name: name?,
        read: read.spans().iter().chain(write.spans()).copied().collect(),
        write,
    })
}

/// Two loads are never the same: the files may have changed between them.
impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.trust, &other.trust)
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls")
            .field("roles", &self.roles)
            .finish_non_exhaustive()
    }
}
