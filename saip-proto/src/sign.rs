//! Makes `SAIP` headers.

use crate::signed::SignedParts;
use crate::{
    AgentId, Algorithm, Context, Letter, MacBinding, PrivateKey, RollingKey, Secret, SigningKey, Stamp, Token, binary,
};

/// How a header leads the verifier to the key.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum KeyProof<'a> {
    /// It does not: the key is in DNS, or pinned at the verifier.
    Published,
    /// The public key travels as `pk`.
    InHeader,
    /// This key signs the request as `rpk`, and the agent's key certifies it as `rcert`.
    OneTime(&'a PrivateKey),
}

/// One request's header, before it is signed.
#[derive(Clone, Debug)]
pub struct Signer<'a> {
    id: AgentId<'a>,
    ts: String,
    nonce: &'a str,
    context: Context<'a>,
    aloi_hash: Option<String>,
    mac: Option<MacBinding>,
    token: Option<&'a Token>,
    sequence: Option<u64>,
    metadata: Option<&'a str>,
}

/// The value of the `SAIP` header for one request. [`Signer`] can add more to it.
pub fn sign(key: &PrivateKey, id: AgentId<'_>, stamp: &Stamp, context: Context<'_>, proof: KeyProof<'_>) -> String {
    Signer::new(id, stamp, context).with_key(key, proof)
}

impl<'a> Signer<'a> {
    /// A header with only what every one has.
    pub fn new(id: AgentId<'a>, stamp: &'a Stamp, context: Context<'a>) -> Self {
        let (ts, nonce) = (stamp.ts.to_string(), &stamp.nonce);
        Self { id, ts, nonce, context, aloi_hash: None, mac: None, token: None, sequence: None, metadata: None }
    }

    /// Adds `aloi-hash`.
    pub fn letter(self, letter: Option<&Letter>) -> Self {
        Self { aloi_hash: letter.map(|letter| binary::encode(letter.hash())), ..self }
    }

    /// Has [`Self::with_key`] add `mac` and `mac_proof`.
    pub fn mac(self, mac: Option<MacBinding>) -> Self {
        Self { mac, ..self }
    }

    /// Has [`Self::with_key`] add `dt`, which needs [`KeyProof::InHeader`].
    pub fn token(self, token: Option<&'a Token>) -> Self {
        Self { token, ..self }
    }

    /// Has [`Self::with_rolling_key`] add `seq`, which spares the verifier a search.
    pub fn sequence(self, sequence: Option<u64>) -> Self {
        Self { sequence, ..self }
    }

    /// Has [`Self::with_rolling_key`] add `tm`, a commitment to this metadata. The metadata itself is not sent.
    pub fn telemetry(self, metadata: Option<&'a str>) -> Self {
        Self { metadata, ..self }
    }

    /// The header's value, signed with an Ed25519 key.
    pub fn with_key(&self, key: &dyn SigningKey, proof: KeyProof<'_>) -> String {
        let mut parameters = Vec::new();
        if let Some(binding) = self.mac {
            let attestation = binary::encode(&key.sign(&binding.attested(&self.ts, self.nonce)));
            parameters.extend([("mac", binding.mac().to_string()), ("mac_proof", attestation)]);
        }
        let signer = match proof {
            KeyProof::Published => key,
            KeyProof::InHeader => {
                parameters.push(("pk", key.public_key().to_string()));
                key
            }
            KeyProof::OneTime(one_time) => {
                let public = one_time.public_key();
                let certificate = binary::encode(&key.sign(&self.parts().certified(&public, self.context)));
                parameters.extend([("rpk", public.to_string()), ("rcert", certificate)]);
                one_time
            }
        };
        parameters.extend(self.token.map(|token| ("dt", token.to_string())));
        self.header(Algorithm::Ed25519, parameters, &signer.sign(&self.signed()))
    }

    /// The header's value, signed with a plain shared secret.
    pub fn with_secret(&self, secret: &Secret) -> String {
        self.header(Algorithm::HmacSha256, Vec::new(), &secret.tag(&self.signed()))
    }

    /// The same, for a secret that is kept elsewhere. `hmac` gives its HMAC-SHA256 of a message.
    pub fn with_hmac<E>(&self, hmac: impl FnOnce(&[u8]) -> Result<[u8; 32], E>) -> Result<String, E> {
        Ok(self.header(Algorithm::HmacSha256, Vec::new(), &hmac(&self.signed())?))
    }

    /// The header's value, signed with a rolling key, which is then wiped.
    pub fn with_rolling_key(&self, key: RollingKey, algorithm: Algorithm) -> String {
        let sequence = self.sequence.map(|number| ("seq", number.to_string()));
        let commitment = self.metadata.map(|metadata| ("tm", binary::encode(&key.tag(metadata.as_bytes()))));
        let parameters = sequence.into_iter().chain(commitment).collect();
        match algorithm {
            Algorithm::Ed25519 => self.header(algorithm, parameters, &key.private_key().sign(&self.signed())),
            Algorithm::HmacSha256 => self.header(algorithm, parameters, &key.tag(&self.signed())),
        }
    }

    fn parts(&self) -> SignedParts<'_> {
        SignedParts { id: self.id.as_str(), ts: &self.ts, nonce: self.nonce, aloi_hash: self.aloi_hash.as_deref() }
    }

    fn signed(&self) -> Vec<u8> {
        self.parts().string(self.context).into_bytes()
    }

    fn header(&self, algorithm: Algorithm, parameters: Vec<(&str, String)>, signature: &[u8]) -> String {
        let Self { id, ts, nonce, .. } = self;
        let mut header = format!("id=\"{id}\"; alg=\"{}\"; ts=\"{ts}\"; nonce=\"{nonce}\"", algorithm.as_str());
        let letter = self.aloi_hash.clone().map(|hash| ("aloi-hash", hash));
        for (name, value) in letter.into_iter().chain(parameters).chain([("sig", binary::encode(signature))]) {
            header.extend(["; ", name, "=\"", &value, "\""]);
        }
        header
    }
}
