//! Making secrets, and the hashes that stand in for them.

use std::fmt;
use std::str::FromStr;

use anyhow::{Result, anyhow};
use sha2::{Digest as _, Sha256, Sha512};

use crate::base::text::from_text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    pub fn of(secret: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(secret).into())
    }

    pub fn first_half_of_sha512(secret: &[u8]) -> Self {
        Self(Sha512::digest(secret).first_chunk().copied().unwrap_or_default())
    }

    /// A number that stands for a name made of several parts, the same in every run.
    pub fn number(parts: &[&str]) -> u64 {
        let mut hash = Sha256::new();
        for part in parts {
            hash.update((part.len() as u64).to_le_bytes());
            hash.update(part);
        }
        Self(hash.finalize().into()).short()
    }

    pub fn short(&self) -> u64 {
        self.0.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
    }
}

impl FromStr for Digest {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let mut bytes = [0; 32];
        match hex::decode_to_slice(text.trim(), &mut bytes) {
            Ok(()) => Ok(Self(bytes)),
            // Not quoted: it may be the key itself, pasted in the wrong place.
            Err(_) => Err("`sha256` must be a SHA-256 hash, 64 hex digits long".into()),
        }
    }
}

from_text!(Digest);

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl serde::Serialize for Digest {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| anyhow!("the system has no source of randomness"))?;
    Ok(bytes)
}

/// 256 random bits behind a prefix that tells people and secret scanners what it is.
pub fn new_secret(prefix: &str) -> Result<String> {
    Ok(format!("{prefix}_{}", hex::encode(random::<32>()?)))
}

pub fn new_id(prefix: &str) -> Result<String> {
    Ok(format!("{prefix}-{}", hex::encode(random::<8>()?)))
}
