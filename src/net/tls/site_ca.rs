//! The site's own CA, and the server certificates that it signs.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, PKCS_RSA_SHA256, PublicKeyData, SanType,
};
use rustls::pki_types::ServerName;
use time::{Duration, OffsetDateTime};
use x509_parser::extensions::GeneralName;

use crate::base::clock::Time;
use crate::base::files::Contents;
use crate::base::secret;

const CA_DAYS: i64 = 30 * 365;

pub struct Pem {
    pub certificate: String,
    pub key: String,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum KeyType {
    /// ECDSA on the curve P-256
    #[default]
    #[value(alias = "ecdsa", alias = "ec")]
    P256,
    /// RSA of 2048 bits, for devices without ECDSA
    Rsa,
}

impl KeyType {
    pub fn generate(self) -> Result<KeyPair> {
        Ok(KeyPair::generate_for(match self {
            Self::P256 => &PKCS_ECDSA_P256_SHA256,
            Self::Rsa => &PKCS_RSA_SHA256,
        })?)
    }
}

pub struct SiteCa(Issuer<'static, KeyPair>);

impl SiteCa {
    pub fn generate(key_type: KeyType, now: Time) -> Result<(Self, Pem)> {
        let mut params = CertificateParams::default();
        let name = format!("Tollgate site CA {}", hex::encode(secret::random::<4>()?));
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        set_validity(&mut params, now, Validity::FromEpoch { days: CA_DAYS })?;
        let key = key_type.generate()?;
        let pem = Pem { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem() };
        Ok((Self(Issuer::new(params, key)), pem))
    }

    pub fn load(cert_file: &Path, key_file: &Path) -> Result<Self> {
        let certificate = super::certificates(&mut Contents::default(), cert_file)?.swap_remove(0);
        let key = load_key(key_file).context("renewing needs the site CA's key")?;
        let (_, parsed) = x509_parser::parse_x509_certificate(&certificate)?;
        let matches = parsed.public_key().raw == key.subject_public_key_info();
        ensure!(matches, "{} is not the key of {}", key_file.display(), cert_file.display());
        Ok(Self(Issuer::from_ca_cert_der(&certificate, key)?))
    }

    /// Signs a server certificate for `key`.
    pub fn sign(&self, hosts: &[String], key: &KeyPair, now: Time, validity: Validity) -> Result<Pem> {
        let mut params = CertificateParams::new(hosts)?;
        // Small TLS stacks match an address only against DNS names.
        for address in hosts.iter().filter(|host| host.parse::<IpAddr>().is_ok() && *host != "::1") {
            params.subject_alt_names.push(SanType::DnsName(address.as_str().try_into()?));
        }
        params.distinguished_name.push(DnType::CommonName, "Tollgate");
        params.serial_number = Some(secret::random::<16>()?.to_vec().into());
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        set_validity(&mut params, now, validity)?;

        Ok(Pem { certificate: params.signed_by(key, &self.0)?.pem(), key: key.serialize_pem() })
    }
}

#[derive(Clone, Copy)]
pub enum Validity {
    /// Valid since 1970, for agents whose clock was never set.
    FromEpoch { days: i64 },
    /// Valid since yesterday, for clients that cap a certificate's lifetime.
    FromToday { days: i64 },
}

impl Validity {
    pub const DEFAULT: Self = Self::FromEpoch { days: 3650 };
}

fn set_validity(params: &mut CertificateParams, now: Time, validity: Validity) -> Result<()> {
    ensure!(
        now >= Time::PLAUSIBLE,
        "this computer's clock says {now}; set the date before making certificates"
    );
    let now = OffsetDateTime::from_unix_timestamp(now.secs())?;
    (params.not_before, params.not_after) = match validity {
        Validity::FromEpoch { days } => (OffsetDateTime::UNIX_EPOCH, now + Duration::days(days)),
        Validity::FromToday { days } => (now - Duration::DAY, now + Duration::days(days - 1)),
    };
    Ok(())
}

pub fn load_key(path: &Path) -> Result<KeyPair> {
    KeyPair::try_from(&super::private_key(&mut Contents::default(), path)?)
        .with_context(|| format!("cannot use {}", path.display()))
}

pub fn parse_host(text: &str) -> Result<String, String> {
    let host = text.trim().trim_matches(['[', ']']);
    match ServerName::try_from(host.strip_prefix("*.").unwrap_or(host)) {
        Ok(_) => Ok(host.parse().map_or_else(|_| host.to_owned(), |address: IpAddr| address.to_string())),
        Err(_) => Err("expected a DNS name or an IP address, with no scheme or port".into()),
    }
}

/// What the first certificate in a file says.
pub struct Summary {
    pub hosts: Vec<String>,
    pub issuer: String,
    pub subject: String,
    pub not_before: Time,
    pub not_after: Time,
}

impl Summary {
    /// The validity that a renewal keeps.
    pub fn validity(&self) -> Validity {
        if self.not_before < Time::PLAUSIBLE {
            return Validity::DEFAULT;
        }
        Validity::FromToday { days: ((self.not_after.secs() - self.not_before.secs()) / 86_400).max(2) }
    }
}

pub fn summary(cert_file: &Path) -> Result<Summary> {
    let der = super::certificates(&mut Contents::default(), cert_file)?.swap_remove(0);
    let (_, certificate) = x509_parser::parse_x509_certificate(&der)?;
    let names = certificate.subject_alternative_name()?;
    let host = |name: &GeneralName<'_>| match *name {
        GeneralName::DNSName(name) if name.parse::<IpAddr>().is_err() => Some(name.to_owned()),
        GeneralName::IPAddress(bytes) => {
            let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
                .ok()
                .map(|address| address.to_string())
        }
        _ => None,
    };
    Ok(Summary {
        hosts: names.iter().flat_map(|names| &names.value.general_names).filter_map(host).collect(),
        issuer: certificate.issuer().to_string(),
        subject: certificate.subject().to_string(),
        not_before: Time::from_secs(certificate.validity().not_before.timestamp()),
        not_after: Time::from_secs(certificate.validity().not_after.timestamp()),
    })
}

pub fn has_host(names: &[String], name: &str) -> bool {
    names.iter().any(|own| own.eq_ignore_ascii_case(name))
}

pub fn add_hosts(names: &mut Vec<String>, more: &[String]) {
    for name in more {
        if !has_host(names, name) {
            names.push(name.clone());
        }
    }
}
