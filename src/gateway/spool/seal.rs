//! Encryption for queued requests, which hold live credentials.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use crate::base::files;
use crate::base::secret::{self, Digest};

/// GCM-SIV stays safe even if a box that boots with little randomness repeats a nonce.
pub struct Seal {
    key: LessSafeKey,
    /// Tells keys apart without giving them away.
    pub key_id: String,
}

impl Seal {
    pub fn load(key_file: &Path) -> Result<Self> {
        let text = files::read_secret(key_file)?;
        anyhow::ensure!(text.len() >= 32, "{} must hold at least 32 random characters", key_file.display());
        let key = UnboundKey::new(&AES_256_GCM_SIV, &Digest::of(format!("key:{text}")).0)
            .map_err(|_| anyhow!("the key is unusable"))?;
        Ok(Self {
            key: LessSafeKey::new(key),
            key_id: format!("{:016x}", Digest::of(format!("id:{text}")).short()),
        })
    }

    pub fn create(key_file: &Path) -> Result<Self> {
        files::create(key_file, (secret::new_secret("tgs")? + "\n").as_bytes(), files::PRIVATE)?;
        Self::load(key_file)
    }

    /// `id` is bound in, so that what is sealed cannot pass for another entry's.
    pub fn seal(&self, id: &str, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
        let nonce = secret::random::<NONCE_LEN>()?;
        let sealed =
            self.key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(id), &mut bytes);
        sealed.map_err(|_| anyhow!("it cannot be encrypted"))?;
        bytes.extend(nonce);
        Ok(bytes)
    }

    pub fn open(&self, id: &str, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
        let (sealed, nonce) = bytes.split_last_chunk_mut().context("it is cut off")?;
        let opened = self.key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(id), sealed);
        let length = opened.map_err(|_| anyhow!("it fails its integrity check"))?.len();
        bytes.truncate(length);
        Ok(bytes)
    }
}
