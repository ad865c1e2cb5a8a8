//! `[[listeners]]`, for the gateway and the store alike.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::listener::Security;
use crate::base::settings::document::KeyPath;
use crate::base::settings::loader::Loader;
use crate::base::settings::units::Size;
use crate::base::text::from_text;
use crate::net::tls::CertFiles;
use crate::net::tls::server::{ServerTls, Settings};

pub struct Listener {
    pub address: SocketAddr,
    pub security: Security,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    /// The IP address and port to listen on.
    pub address: Address,
    /// The server certificate, followed by any intermediates, in PEM form.
    cert_file: Option<PathBuf>,
    /// The certificate's private key, in PEM form.
    key_file: Option<PathBuf>,
    /// Requires every client to show a certificate from one of these CAs.
    pub client_ca_file: Option<PathBuf>,
    /// The most that one TLS record carries, for devices with small buffers.
    max_tls_record: Option<Size>,
    /// Turns TLS off.
    #[serde(default)]
    plaintext: bool,
}

pub fn build(loader: &mut Loader<'_>, all: &[Raw]) -> Vec<Listener> {
    loader.require(!all.is_empty(), "listeners", "there are no [[listeners]], so nobody could connect");
    let build = |(index, written): (usize, &Raw)| {
        let place = KeyPath::of("listeners").at(index);
        if all[..index].iter().any(|earlier| earlier.address.clashes(written.address)) {
            loader.document.problem(&place.at("address"), "another listener already has this address");
        }
        Some(Listener { address: written.address.0, security: written.security(loader, &place)? })
    };
    all.iter().enumerate().filter_map(build).collect()
}

impl Raw {
    pub fn pair(&self, loader: &Loader<'_>) -> Option<CertFiles> {
        Some(CertFiles {
            cert_file: loader.path(self.cert_file.as_ref()?),
            key_file: loader.path(self.key_file.as_ref()?),
        })
    }

    fn security(&self, loader: &mut Loader<'_>, place: &KeyPath) -> Option<Security> {
        if self.max_tls_record.is_some_and(|size| self.plaintext || !(256..=16_384).contains(&size.0)) {
            loader.document.problem(
                &place.at("max_tls_record"),
                "this must be from 256B to 16KiB, on a listener with TLS",
            );
        }
        if self.plaintext {
            if [&self.cert_file, &self.key_file, &self.client_ca_file].iter().any(|file| file.is_some()) {
                loader
                    .document
                    .problem(&place.at("plaintext"), "a plaintext listener takes no certificate files");
            }
            return Some(Security::Plaintext);
        }
        let Some(pair) = self.pair(loader) else {
            loader
                .document
                .lacks(place, "a listener needs `cert_file` and `key_file`, or else `plaintext = true`");
            return None;
        };
        let client_ca_file = self.client_ca_file.as_ref().map(|path| loader.path(path));
        let tls = ServerTls::watch(
            Settings { pair, client_ca_file, max_record: self.max_tls_record.map(Size::bytes) },
            loader.clock.clone(),
        );
        loader.document.check(&place.at("cert_file"), tls).map(Security::Tls)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Address(pub SocketAddr);

impl Address {
    pub fn clashes(self, Self(other): Self) -> bool {
        let Self(own) = self;
        let covers =
            own.is_ipv4() == other.is_ipv4() && (own.ip().is_unspecified() || other.ip().is_unspecified());
        own.port() != 0 && own.port() == other.port() && (own.ip() == other.ip() || covers)
    }
}

impl FromStr for Address {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.trim().replace("localhost:", "127.0.0.1:").parse();
        address
            .map(Self)
            .map_err(|_| format!("`{text}` is not an IP address and port, such as \"0.0.0.0:8443\""))
    }
}

from_text!(Address);
