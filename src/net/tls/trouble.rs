//! Why a TLS handshake failed, in plain words and with the cure. No I/O.

use std::{fmt, io};

use rustls::{AlertDescription as Alert, CertificateError as Bad, Error, PeerIncompatible};

#[derive(Clone, Copy, PartialEq)]
pub struct Trouble {
    /// A label for logs and metrics.
    pub cause: &'static str,
    pub what: &'static str,
    pub cure: &'static str,
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. {}", self.what, self.cure)
    }
}

pub fn with_a_client(error: &io::Error) -> Trouble {
    let (cause, what, cure) = match tls_error(error) {
        Some(Error::InvalidMessage(_) | Error::InappropriateMessage { .. }) => {
            ("not_tls", "the client does not speak TLS", "Give it a URL that starts with https://.")
        }
        Some(Error::NoCertificatesPresented) => (
            "no_client_certificate",
            "the client shows no certificate",
            "Give it one from a CA in `client_ca_file`.",
        ),
        Some(Error::InvalidCertificate(bad)) => return with_a_clients_certificate(bad),
        Some(Error::AlertReceived(Alert::CertificateExpired)) => (
            "certificate_dates",
            "the client finds this server's certificate expired or not yet valid",
            "Check its clock, and run `tollgate certs renew --from-1970`.",
        ),
        Some(
            Error::AlertReceived(
                Alert::UnknownCA | Alert::BadCertificate | Alert::CertificateUnknown | Alert::DecryptError,
            )
            | Error::DecryptError,
        ) => (
            "certificate_not_trusted",
            "the client does not trust this server's certificate",
            "Give it the site's `ca.pem`, and add the name that it dials with `tollgate certs renew --host NAME`.",
        ),
        Some(
            Error::PeerIncompatible(
                PeerIncompatible::NoSignatureSchemesInCommon | PeerIncompatible::NoCipherSuitesInCommon,
            )
            | Error::AlertReceived(Alert::UnsupportedCertificate),
        ) => (
            "no_common_cipher",
            "the client cannot use this server's key type or ciphers",
            "It needs ECDHE with AES-GCM or ChaCha20. For a P-256 or RSA key, run `tollgate certs new FOLDER --key-type TYPE`.",
        ),
        Some(Error::PeerIncompatible(_) | Error::NoApplicationProtocol) => (
            "incompatible",
            "the client has no TLS version, curve or protocol in common with this server",
            "It needs HTTP over TLS 1.2 or 1.3, with X25519, P-256 or P-384.",
        ),
        Some(_) => ("protocol_error", "the client broke off or garbled the handshake", "See its own log."),
        None if error.kind() == io::ErrorKind::TimedOut => (
            "timeout",
            "the client did not finish in time",
            "For a slow device, raise `handshake_timeout` under [input]. For one with small buffers, set `max_tls_record`.",
        ),
        None => (
            "closed",
            "the client hung up",
            "Most do so when they do not trust the certificate: give it the site's `ca.pem`, and check the name that it dials.",
        ),
    };
    Trouble { cause, what, cure }
}

fn with_a_clients_certificate(bad: &Bad) -> Trouble {
    let (what, cure) = match (bad, detail(bad)) {
        (_, Some(webpki::Error::UnsupportedCertVersion)) => (
            "the client's certificate is of X.509 version 1",
            "Add that certificate itself to `client_ca_file`, or sign it again with `echo extendedKeyUsage=clientAuth | openssl x509 -req -in device.csr -CA ca.pem -CAkey ca.key -days 3650 -extfile /dev/stdin -out device.pem`.",
        ),
        (Bad::UnknownIssuer, _) => (
            "the client's certificate is from an unknown CA",
            "Add that CA, or the certificate itself, to `client_ca_file`.",
        ),
        (Bad::ExpiredContext { .. } | Bad::NotValidYetContext { .. }, _) => (
            "the client's certificate has expired or is not yet valid",
            "Check this computer's clock, and the dates with `openssl x509 -noout -dates -in device.pem`.",
        ),
        _ => (
            flaw(bad).unwrap_or("the client's certificate cannot be used"),
            "To trust it as it is, run `cat device.pem >> FILE`, where FILE is the `client_ca_file`.",
        ),
    };
    Trouble { cause: "client_certificate", what, cure }
}

/// Words to put after an error, if it is a failed handshake with a server.
pub fn with_a_server(error: &anyhow::Error) -> String {
    let advice = match error.chain().find_map(tls_error) {
        Some(Error::InvalidCertificate(bad)) => with_a_servers_certificate(bad),
        Some(Error::AlertReceived(Alert::CertificateRequired | Alert::BadCertificate | Alert::UnknownCA)) => {
            "it wants a client certificate that it trusts: check `client_cert_file`".into()
        }
        Some(Error::InvalidMessage(_)) => "it does not speak TLS on this port".into(),
        _ => return String::new(),
    };
    format!("; {advice}")
}

fn with_a_servers_certificate(bad: &Bad) -> String {
    let what = match bad {
        Bad::ExpiredContext { .. } | Bad::NotValidYetContext { .. } => {
            let cure = "check this computer's clock with `timedatectl`, or have the certificate renewed";
            return format!("its certificate has expired or is not yet valid: {cure}");
        }
        Bad::UnknownIssuer => {
            "its certificate is from an unknown CA, or lacks an intermediate: put that CA in `ca_file`"
        }
        Bad::NotValidForNameContext { .. } => {
            "its certificate's subjectAltName lacks this host, and a Common Name does not count"
        }
        _ => flaw(bad).unwrap_or("its certificate cannot be used"),
    };
    let fetch = "openssl s_client -connect HOST:PORT </dev/null | openssl x509 >> FILE";
    format!("{what}. To trust it as it is, run `{fetch}`, and name FILE as `ca_file`")
}

fn flaw(bad: &Bad) -> Option<&'static str> {
    Some(match (bad, detail(bad)) {
        (_, Some(webpki::Error::UnsupportedCertVersion)) => {
            "the certificate is of X.509 version 1, as `openssl x509 -req` makes it without `-extfile`"
        }
        (_, Some(webpki::Error::CaUsedAsEndEntity)) => {
            "the certificate is marked as a CA, as `openssl req -x509` makes it"
        }
        (_, Some(webpki::Error::EndEntityUsedAsCa)) => "an intermediate certificate is not marked as a CA",
        (Bad::InvalidPurpose | Bad::InvalidPurposeContext { .. }, _) => {
            "the certificate's extendedKeyUsage is for another purpose"
        }
        (
            Bad::UnsupportedSignatureAlgorithmContext { .. }
            | Bad::UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
            _,
        ) => "the certificate is signed with SHA-1, or another algorithm that is not supported",
        (Bad::BadSignature, _) => "a signature does not verify, or an RSA key has under 2048 bits",
        _ => return None,
    })
}

fn detail(bad: &Bad) -> Option<&webpki::Error> {
    if let Bad::Other(other) = bad { other.0.downcast_ref() } else { None }
}

/// An I/O error hides what it wraps from the usual chain of causes.
fn tls_error<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a Error> {
    error.downcast_ref().or_else(|| tls_error(error.downcast_ref::<io::Error>()?.get_ref()?))
}
