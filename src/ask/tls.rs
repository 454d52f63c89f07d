//! The options for a gateway or a device that speaks TLS.

use std::path::{Path, PathBuf};

use rustls::pki_types::pem::PemObject;

use super::site_file::quoted_path;
use crate::config::Source;
use crate::config::address;
use crate::config::tls::objects_in_pem;
use crate::console::{Done, Failure};
use crate::tls_client::{Identities, TlsClient, Unusable};

#[derive(clap::Args, Clone, Default)]
pub struct TlsOptions {
    /// Speak TLS to --gateway or --connect, with this client certificate (PEM). The port then defaults to 802
    #[arg(long, value_name = "FILE", requires_all = ["way", "tls_ca"], conflicts_with_all = ["port", "udp", "accept", "config"])]
    tls_certificate: Option<PathBuf>,
    /// Its private key [default: in the certificate's file]
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
    /// The authority that signed the other side's certificate
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_ca: Option<PathBuf>,
    /// The name in that certificate [default: the host that is connected to]
    #[arg(long, value_name = "NAME", requires = "tls_certificate", value_parser = address::host_name)]
    tls_name: Option<String>,
}

impl TlsOptions {
    pub fn client(&self) -> Done<Option<TlsClient>> {
        let (Some(certificate), Some(authority)) = (&self.tls_certificate, &self.tls_ca) else {
            return Ok(None);
        };
        let chain = pem(certificate, "certificate")?;
        let key_file = self.tls_key.as_ref().unwrap_or(certificate);
        let key = pem(key_file, "unencrypted private key")?.remove(0);
        let identities = Identities {
            chain,
            authorities: pem(authority, "certificate")?,
            name: self.tls_name.clone(),
        };
        let client = TlsClient::new(identities, key).map_err(|unusable| match unusable {
            Unusable::Authority(error) => format!("--tls-ca is unusable: {error}"),
            Unusable::Key(error) => format!("the key is unusable with --tls-certificate: {error}"),
        });
        client.map(Some).map_err(Failure::Usage)
    }

    /// The same for a line in a site file.
    pub fn site_key(&self) -> Option<String> {
        let (certificate, authority) = (self.tls_certificate.as_ref()?, self.tls_ca.as_ref()?);
        let key = self.tls_key.as_ref().unwrap_or(certificate);
        let [authority, certificate, key] = [authority, certificate, key].map(|it| quoted_path(it));
        let name = self
            .tls_name
            .as_ref()
            .map(|it| format!(", name = \"{it}\""));
        let name = name.unwrap_or_default();
        Some(format!(
            "tls = {{ ca = {authority}, certificate = {certificate}, key = {key}{name} }}"
        ))
    }
}

fn pem<T: PemObject>(path: &Path, kind: &str) -> Done<Vec<T>> {
    objects_in_pem(Source::read(path)?.text().as_bytes())
        .ok_or_else(|| Failure::Usage(format!("{} holds no {kind} in PEM", path.display())))
}
