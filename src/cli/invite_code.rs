//! The one-time code with which a box enrols: the store's URL, its CA and a secret, as one word.

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustls::pki_types::CertificateDer;

use crate::base::secret::Digest;
use crate::net::client::url::Url;

const PREFIX: &str = "tgj_";

pub struct InviteCode {
    pub url: Url,
    pub secret: String,
    /// With none, the system's roots are trusted.
    pub authorities: Vec<CertificateDer<'static>>,
}

impl InviteCode {
    /// Its parts are joined by dots, and the last is a checksum.
    pub fn encode(&self) -> String {
        let mut parts = vec![URL_SAFE_NO_PAD.encode(self.url.to_string()), self.secret.clone()];
        parts.extend(self.authorities.iter().map(|certificate| URL_SAFE_NO_PAD.encode(certificate)));
        let text = parts.join(".");
        format!("{PREFIX}{text}.{}", checksum(&text))
    }

    /// Mail and chat break long words into lines.
    pub fn decode(text: &str) -> Result<Self> {
        let joined: String = text.split_whitespace().collect();
        let decode = || {
            let (text, sum) = joined.strip_prefix(PREFIX)?.rsplit_once('.')?;
            let mut parts = Some(text).filter(|text| checksum(text) == sum)?.split('.');
            let url = String::from_utf8(URL_SAFE_NO_PAD.decode(parts.next()?).ok()?).ok()?.parse().ok()?;
            let secret = parts.next()?.into();
            let authorities =
                parts.map(|part| URL_SAFE_NO_PAD.decode(part).ok().map(Into::into)).collect::<Option<_>>()?;
            Some(Self { url, secret, authorities })
        };
        decode()
            .context("that is not a whole code from `tollgate gateways invite`; it may have been cut short. If it has several lines, save it in a file, and add < FILE to this command")
    }

    pub fn ca_pem(&self) -> Option<String> {
        let blocks: Vec<_> =
            self.authorities.iter().map(|der| pem::Pem::new("CERTIFICATE", der.to_vec())).collect();
        (!blocks.is_empty()).then(|| pem::encode_many(&blocks))
    }
}

fn checksum(text: &str) -> String {
    hex::encode(&Digest::of(text).0[..3])
}
