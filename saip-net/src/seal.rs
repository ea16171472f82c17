//! Encrypts a seed for the one-time key of whoever has asked for it: X25519, HKDF-SHA256 and AES-256-GCM.

use anyhow::{Context, Result};
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce};
use aws_lc_rs::agreement::{self, PrivateKey, UnparsedPublicKey, X25519};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use saip_proto::registry::Blob;
use zeroize::Zeroizing;

pub struct ReplyKey {
    private: PrivateKey,
    pub public: Blob,
}

impl ReplyKey {
    pub fn generate() -> Result<Self> {
        let private = PrivateKey::generate(&X25519)?;
        Ok(Self { public: Blob(private.compute_public_key()?.as_ref().into()), private })
    }

    pub fn open(self, sealed: &Blob) -> Result<Zeroizing<[u8; 32]>> {
        let (sender, text) = sealed.0.split_at_checked(32).context("the seed is cut short")?;
        let mut text = Zeroizing::new(text.to_vec());
        let seed = self.agree(sender, [sender, &self.public.0])?.open_in_place(only_nonce(), Aad::empty(), &mut text);
        Ok(Zeroizing::new(
            seed.ok().and_then(|seed| (&*seed).try_into().ok()).context("the seed is sealed for another request")?,
        ))
    }

    /// `keys` are the sender's and the receiver's.
    fn agree(&self, other: &[u8], keys: [&[u8]; 2]) -> Result<LessSafeKey> {
        let derive = |secret: &[u8]| {
            Ok(LessSafeKey::new(
                Salt::new(HKDF_SHA256, b"saip-registry/1 seed").extract(secret).expand(&keys, &AES_256_GCM)?.into(),
            ))
        };
        agreement::agree(
            &self.private,
            UnparsedPublicKey::new(&X25519, other),
            anyhow::anyhow!("reply_key is not an X25519 key"),
            derive,
        )
    }
}

/// The sender's public key, and then the ciphertext.
pub fn seal(seed: &[u8; 32], receiver: &Blob) -> Result<Blob> {
    let (sender, mut text) = (ReplyKey::generate()?, Vec::with_capacity(48));
    let key = sender.agree(&receiver.0, [&sender.public.0, &receiver.0])?;
    text.extend(seed);
    key.seal_in_place_append_tag(only_nonce(), Aad::empty(), &mut text)?;
    Ok(Blob([sender.public.0, text].concat()))
}

/// Each key encrypts once.
fn only_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
