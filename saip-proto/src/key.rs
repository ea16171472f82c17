//! Ed25519 keys, and the forms in which people have them: PEM, OpenSSH, JWK and bare base64.

use std::fmt;
use std::str::FromStr;

use curve25519_dalek::edwards::CompressedEdwardsY;
use ed25519_dalek::pkcs8::DecodePrivateKey;
use ed25519_dalek::{Signer, SigningKey as Pair, VerifyingKey};
use serde_json::Value;
use zeroize::{Zeroize, Zeroizing};

use crate::binary;

/// The start of an Ed25519 SubjectPublicKeyInfo (RFC 8410). The 32 key bytes follow.
const SPKI_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

/// An Ed25519 public key. It is displayed as unpadded base64url.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PublicKey([u8; 32]);

/// An Ed25519 private key. It is wiped when dropped, and never displayed.
#[derive(Clone)]
pub struct PrivateKey(Pair);

/// What signs with an Ed25519 key, wherever that is kept.
pub trait SigningKey {
    /// The key that verifies its signatures.
    fn public_key(&self) -> PublicKey;
    /// The signature of `message`.
    fn sign(&self, message: &[u8]) -> [u8; 64];
}

/// Why a text is not the key that was wanted. No message repeats any of the text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// A private key stands where a public one belongs.
    #[error("this is a private key; keep it secret, and give its public key here")]
    Private,
    /// A public key stands where a private one belongs.
    #[error("this is a public key; signing needs the private key")]
    Public,
    /// The 32 bytes are not a point that a key pair can have.
    #[error("these 32 bytes are not an Ed25519 public key; if they are a private key, give its public key here")]
    NotAPoint,
    /// The key is protected by a passphrase.
    #[error("the key is encrypted; remove its passphrase")]
    Encrypted,
    /// The text is in this form, but is not an Ed25519 key.
    #[error("this {0} is damaged or is not an Ed25519 key; `saip keygen` makes one")]
    NotEd25519(&'static str),
    /// The text is not JSON, from this line on.
    #[error("line {0} is not valid JSON; a JWK is an object with `kty`, `crv` and `x`")]
    Json(usize),
    /// The text is a JWK set with this many keys, and not with one.
    #[error("this is a JWK set of {0} keys; give one of them by itself")]
    Set(usize),
    /// The key file was written by a later release.
    #[error("the key file has format version {0}; use a later release of saip")]
    Version(u64),
    /// The key file's id is invalid.
    #[error("the key file's `id` is wrong: {0}")]
    Id(crate::IdError),
    /// The key file's `record` cannot be read.
    #[error("the key file's `record` is wrong: {0}")]
    Record(crate::RecordError),
    /// A shared secret stands where an Ed25519 key belongs.
    #[error("this is a shared secret, not an Ed25519 key")]
    Secret,
    /// The text is not a shared secret.
    #[error("expected a shared secret in base64, or a file from `saip keygen --secret`")]
    NotSecret,
    /// The secret could be guessed.
    #[error("a shared secret has at least 16 random bytes; `saip keygen --secret` makes one")]
    ShortSecret,
    /// There is no text.
    #[error("this is empty; `saip keygen` makes a key")]
    Empty,
    /// The text is in no known form.
    #[error("expected an Ed25519 key as PEM, OpenSSH, JWK or base64; `saip keygen` makes one")]
    Unrecognized,
}

impl PublicKey {
    /// The key with these raw bytes.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The raw bytes.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Whether any signature can verify under it.
    pub fn is_usable(&self) -> bool {
        VerifyingKey::from_bytes(&self.0).is_ok_and(|key| !key.is_weak())
    }

    pub(crate) fn has_signed(&self, message: &[u8], signature: &[u8; 64]) -> bool {
        VerifyingKey::from_bytes(&self.0).and_then(|key| key.verify_strict(message, &signature.into())).is_ok()
    }

    /// Reads the wire form: 32 raw bytes or a SubjectPublicKeyInfo.
    pub(crate) fn from_base64(text: &[u8]) -> Option<Self> {
        let mut buffer = [0; 48];
        let bytes = binary::decode(text, &mut buffer)?;
        bytes.try_into().ok().map(Self).or_else(|| Self::from_spki(bytes))
    }

    fn from_spki(bytes: &[u8]) -> Option<Self> {
        bytes.strip_prefix(&SPKI_PREFIX)?.try_into().ok().map(Self)
    }
}

impl FromStr for PublicKey {
    type Err = KeyError;

    /// Reads a key as PEM, OpenSSH, JWK or bare base64, with any stray whitespace.
    fn from_str(text: &str) -> Result<Self, KeyError> {
        let key = match AnyKey::parse(text)? {
            AnyKey::Public(key) => key,
            AnyKey::Bare(bytes) => Self(*bytes),
            AnyKey::Private(_) | AnyKey::Encrypted => return Err(KeyError::Private),
        };
        // Fifteen private seeds in sixteen fail this, and no generated public key does.
        let point = CompressedEdwardsY(key.0).decompress();
        point.filter(|point| point.is_torsion_free() && !point.is_small_order()).map(|_| key).ok_or(KeyError::NotAPoint)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&binary::encode(&self.0))
    }
}

impl PrivateKey {
    /// The key with this seed, which must be 32 random bytes.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(Pair::from_bytes(seed))
    }

    /// The key to publish.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(message).to_bytes()
    }

    pub(crate) fn seed(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }
}

impl SigningKey for PrivateKey {
    fn public_key(&self) -> PublicKey {
        self.public_key()
    }

    fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.sign(message)
    }
}

impl FromStr for PrivateKey {
    type Err = KeyError;

    /// Reads a key as PEM, OpenSSH, JWK or a bare base64 seed, with any stray whitespace.
    fn from_str(text: &str) -> Result<Self, KeyError> {
        match AnyKey::parse(text)? {
            AnyKey::Private(key) => Ok(*key),
            AnyKey::Bare(seed) => Ok(Self::from_seed(&seed)),
            AnyKey::Public(_) => Err(KeyError::Public),
            AnyKey::Encrypted => Err(KeyError::Encrypted),
        }
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PrivateKey(for {})", self.public_key())
    }
}

enum AnyKey {
    Public(PublicKey),
    Private(Box<PrivateKey>),
    Encrypted,
    /// Thirty-two bytes that do not say which half of a pair they are.
    Bare(Zeroizing<[u8; 32]>),
}

impl AnyKey {
    fn parse(text: &str) -> Result<Self, KeyError> {
        if text.trim().is_empty() {
            return Err(KeyError::Empty);
        }
        if is_json(text) {
            return Self::from_jwk(&*parse_json(text)?);
        }
        if let Some((_, armored)) = text.split_once("-----BEGIN ") {
            let (label, rest) = armored.split_once("-----").ok_or(KeyError::NotEd25519("PEM"))?;
            let (body, _) = rest.split_once("-----END ").ok_or(KeyError::NotEd25519("PEM"))?;
            let bytes = decode_spaced(body).ok_or(KeyError::NotEd25519("PEM"))?;
            return match label {
                "ENCRYPTED PRIVATE KEY" => Ok(Self::Encrypted),
                "OPENSSH PRIVATE KEY" => Self::from_openssh_private(&bytes).ok_or(KeyError::NotEd25519("OpenSSH key")),
                _ => Self::from_der(&bytes).ok_or(KeyError::NotEd25519("PEM")),
            };
        }
        let mut words = text.split_whitespace();
        if words.next().is_some_and(|word| word.starts_with("ssh-") || word.starts_with("ecdsa-"))
            && let Some(blob) = words.next()
        {
            return Self::from_openssh_public(blob).ok_or(KeyError::NotEd25519("OpenSSH key"));
        }
        decode_spaced(text).and_then(|bytes| Self::from_raw(&bytes)).ok_or(KeyError::Unrecognized)
    }

    fn private(key: Pair) -> Self {
        Self::Private(Box::new(PrivateKey(key)))
    }

    fn from_raw(bytes: &[u8]) -> Option<Self> {
        match bytes.len() {
            32 => Some(Self::Bare(Zeroizing::new(bytes.try_into().ok()?))),
            64 => Pair::from_keypair_bytes(bytes.try_into().ok()?).ok().map(Self::private),
            _ => Self::from_der(bytes),
        }
    }

    fn from_der(bytes: &[u8]) -> Option<Self> {
        PublicKey::from_spki(bytes).map(Self::Public).or_else(|| Pair::from_pkcs8_der(bytes).ok().map(Self::private))
    }

    fn from_openssh_public(blob: &str) -> Option<Self> {
        let key = ssh_key::PublicKey::from_bytes(&decode_spaced(blob)?).ok()?;
        Some(Self::Public(PublicKey(key.key_data().ed25519()?.0)))
    }

    fn from_openssh_private(bytes: &[u8]) -> Option<Self> {
        let key = ssh_key::PrivateKey::from_bytes(bytes).ok()?;
        if key.is_encrypted() {
            return Some(Self::Encrypted);
        }
        Some(Self::private(Pair::from_bytes(key.key_data().ed25519()?.private.as_ref())))
    }

    fn from_jwk(jwk: &Value) -> Result<Self, KeyError> {
        let member = |name: &str| decode_spaced(jwk[name].as_str()?)?.as_slice().try_into().ok().map(Zeroizing::new);
        let wrong = KeyError::NotEd25519("JWK");
        let public = match member("x") {
            Some(public) if jwk["kty"] == "OKP" && jwk["crv"] == "Ed25519" => PublicKey(*public),
            _ if jwk["kty"] == "oct" => return Err(KeyError::Secret),
            _ => return Err(wrong),
        };
        if jwk.get("d").is_none() {
            return Ok(Self::Public(public));
        }
        let key = member("d").map(|seed| PrivateKey::from_seed(&seed));
        key.filter(|key| key.public_key() == public).map(|key| Self::Private(Box::new(key))).ok_or(wrong)
    }
}

/// A JWK with something before it counts too, so that its error names that line.
pub(crate) fn is_json(text: &str) -> bool {
    text.trim_start().starts_with('{') || (text.contains("\"kty\"") && !text.contains("-----BEGIN "))
}

/// A JWK, whose secret members are wiped when it is dropped.
pub(crate) struct Jwk(Value);

impl std::ops::Deref for Jwk {
    type Target = Value;

    fn deref(&self) -> &Value {
        &self.0
    }
}

impl Drop for Jwk {
    fn drop(&mut self) {
        for name in ["d", "k"] {
            if let Some(Value::String(secret)) = self.0.get_mut(name) {
                secret.zeroize();
            }
        }
    }
}

/// Reads a JWK, or a JWK set that has one key.
pub(crate) fn parse_json(text: &str) -> Result<Jwk, KeyError> {
    let mut whole = serde_json::from_str(text).map(Jwk).map_err(|error| KeyError::Json(error.line()))?;
    let is_key = whole.get("kty").is_some();
    let Some(Value::Array(set)) = whole.0.get_mut("keys").filter(|_| !is_key) else { return Ok(whole) };
    let keys: Vec<_> = set.drain(..).map(Jwk).collect();
    <[Jwk; 1]>::try_from(keys).map(|[key]| key).map_err(|keys| KeyError::Set(keys.len()))
}

pub(crate) fn decode_spaced(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let mut compact = Zeroizing::new(String::with_capacity(text.len()));
    compact.extend(text.split_whitespace());
    let mut buffer = Zeroizing::new(vec![0; compact.len() + 3]);
    let len = binary::decode(compact.as_bytes(), &mut buffer)?.len();
    buffer.truncate(len);
    Some(buffer)
}
