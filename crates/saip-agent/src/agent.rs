//! An agent with an Ed25519 key.

use std::path::Path;

use saip_proto::{
    AgentId, Breach, Context, Delegation, KeyFile, KeyProof, PrivateKey, PublicKey, Record, RecordError, Signer, Token,
    Usage,
};

use crate::overlap::{self, Overlap};
use crate::{Error, Headers, files, stamp};

/// An id and the key that signs for it. If the key's record has a letter or a MAC, each signature has them too.
#[derive(Debug)]
pub struct Agent {
    id: String,
    pub(crate) key: PrivateKey,
    record: Record,
    usage: Usage,
    token: Option<Token>,
    overlap: Option<Overlap<Self>>,
}

/// How a signed request leads the verifier to the agent's key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// The verifier finds the key in DNS, or has it pinned.
    #[default]
    Published,
    /// The public key travels in the header, as `pk`.
    InHeader,
    /// A new key signs each request, and the agent's key certifies it (`rpk` and `rcert`).
    OneTime,
}

impl Agent {
    /// Makes a key for `id`, and saves both in a new file that only its owner can read.
    pub fn create(path: &Path, id: AgentId<'_>) -> Result<Self, Error> {
        let agent = Self::generate(id)?;
        agent.save(path).map(|()| agent)
    }

    /// Makes a key for `id`, in memory only.
    pub fn generate(id: AgentId<'_>) -> Result<Self, Error> {
        let key = PrivateKey::from_seed(&*stamp::random()?);
        Ok(Self {
            id: id.to_string(),
            record: Record::for_key(key.public_key()),
            key,
            usage: Usage::Saip,
            token: None,
            overlap: None,
        })
    }

    /// Opens a key file, or a private key as PEM, OpenSSH, JWK or base64. `id` overrides the file's.
    pub fn open(path: &Path, id: Option<AgentId<'_>>) -> Result<Self, Error> {
        let file: KeyFile = files::read(path)?;
        let id = id.or(file.id()).ok_or_else(|| Error::NoId(path.into()))?.to_string();
        Ok(Self {
            id,
            key: file.key().clone(),
            record: file.record().clone(),
            usage: file.usage().clone(),
            token: None,
            overlap: None,
        })
    }

    /// Saves the id, the key and its record in a new file that only its owner can read.
    pub fn save(&self, path: &Path) -> Result<(), Error> {
        files::create(
            path,
            &match &self.usage {
                Usage::Saip => KeyFile::write_with(&self.key, self.id(), &self.record),
                other => KeyFile::write_for(&self.key, self.id(), other),
            },
        )
    }

    /// Names the protocol that [`Self::save`] writes down, for those who open the file.
    pub fn with_usage(self, usage: Usage) -> Self {
        Self { usage, ..self }
    }

    /// The protocol that its key file was made for.
    pub fn usage(&self) -> &Usage {
        &self.usage
    }

    /// The same key, for another id.
    pub fn with_id(self, id: AgentId<'_>) -> Self {
        Self { id: id.to_string(), ..self }
    }

    /// Gives the key's record these tags in place of its own, such as `kv=2` or `aloi-rate=10/sec`.
    pub fn with_tags(self, tags: &[String]) -> Result<Self, Error> {
        if !tags.iter().all(|tag| is_one_tag(tag)) {
            return Err(Error::Record(RecordError::Letter("a `;` must stand in parentheses, and those must close")));
        }
        let text = [&[Record::for_key(self.public_key()).to_string()], tags].concat().join("; ");
        let record = Record::parse(text.as_bytes()).unwrap_or(Err(RecordError::Tag)).map_err(Error::Record)?;
        Ok(Self { record, ..self })
    }

    /// Signs as a vendor's delegate: each header carries this token and the agent's public key.
    pub fn with_token(self, token: Token) -> Self {
        Self { token: Some(token), ..self }
    }

    /// Takes over from an `old` key, which may sign until that Unix second. The old key does the signing up to
    /// five minutes before then, so that no verifier meets the new one before it has had time to fetch it.
    pub fn with_fallback(self, old: Self, until: u64) -> Result<Self, Error> {
        let version = old.record.version.clone();
        Ok(Self { overlap: Some(Overlap::new(self.record.version.as_ref(), (old, version), until)?), ..self })
    }

    /// The id that it signs for.
    pub fn id(&self) -> AgentId<'_> {
        AgentId::parse(&self.id).expect("the id was valid when the agent was made")
    }

    /// The key to publish.
    pub fn public_key(&self) -> PublicKey {
        self.key.public_key()
    }

    /// The record to publish. With its letter, an agent can check a request before it sends that.
    pub fn record(&self) -> &Record {
        &self.record
    }

    /// A delegation token. Verifiers take it only if this is a vendor-wide key.
    pub fn delegate(&self, delegation: &Delegation) -> Result<Token, Error> {
        delegation.sign(&self.key).map_err(Error::Token)
    }

    /// The value of the `SAIP` header for one request, good once and for five minutes.
    /// `target` is the path and query exactly as they will be sent.
    pub fn sign(&self, method: &str, target: &str, mode: Mode) -> Result<String, Error> {
        Ok(self.headers(Context::Http { method, target }, mode, None)?.swap_remove(0).1)
    }

    /// All the headers for one request of any protocol. `report` is a breach of the agent's own letter, with
    /// the Unix second at which it happened, to admit in a `SAIP-Self-Report`.
    pub fn headers(&self, context: Context<'_>, mode: Mode, report: Option<(&Breach, u64)>) -> Result<Headers, Error> {
        let Self { key, record, .. } = self.overlap.as_ref().and_then(Overlap::old_key).unwrap_or(self);
        let stamp = stamp::for_context(context)?;
        let one_time = if mode == Mode::OneTime { Some(PrivateKey::from_seed(&*stamp::random()?)) } else { None };
        let proof = match &one_time {
            _ if mode == Mode::InHeader || self.token.is_some() => KeyProof::InHeader,
            Some(one_time) => KeyProof::OneTime(one_time),
            None => KeyProof::Published,
        };
        let signer = Signer::new(self.id(), &stamp, context).letter(record.letter.as_ref()).mac(record.mac);
        let saip = signer.token(self.token.as_ref()).with_key(key, proof);
        let mut headers = overlap::headers(saip, self.record.version.as_ref(), self.overlap.as_ref());
        headers.extend(report.map(|(breach, ts)| ("SAIP-Self-Report", breach.report(ts, key, &stamp))));
        Ok(headers)
    }
}

/// Whether a record would read this as one tag, and go on to read the next.
fn is_one_tag(tag: &str) -> bool {
    let step = |depth: usize, character| match character {
        '(' => Some(depth + 1),
        ')' => Some(depth.saturating_sub(1)),
        ';' if depth == 0 => None,
        _ => Some(depth),
    };
    tag.chars().try_fold(0, step) == Some(0)
}
