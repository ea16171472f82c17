//! An agent with an Ed25519 key.

use std::path::Path;
use std::sync::Arc;

use saip_proto::{
    AgentId, Breach, Context, Delegation, KeyError, KeyFile, KeyProof, PrivateKey, PublicKey, Record, RecordError,
    Signer, SigningKey, Token, Usage,
};

use crate::overlap::{self, Overlap};
use crate::store::{self, About, InMemory, Kept, KeyStore, Place, Stored};
use crate::{Error, Headers, files, stamp};

/// An id and the key that signs for it. If the key's record has a letter or a MAC, each signature has them too.
#[derive(Debug)]
pub struct Agent {
    id: String,
    key: Arc<dyn KeyStore>,
    public: PublicKey,
    saved_as: SavedAs,
    record: Record,
    usage: Usage,
    token: Option<Token>,
    overlap: Option<Overlap<Self>>,
}

/// What a key file would hold.
#[derive(Debug)]
enum SavedAs {
    Plain(Box<PrivateKey>),
    Kept(Kept),
    Nothing,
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
        Self::plain(id, PrivateKey::from_seed(&*stamp::random()?))
    }

    /// Makes a key for `id` in a store. `passphrase` is also a token's PIN. It is found again only after [`Self::save`].
    pub fn generate_in(id: AgentId<'_>, place: &Place, passphrase: Option<&str>) -> Result<Self, Error> {
        let kept = Kept::generate(place, passphrase)?;
        Ok(Self {
            saved_as: SavedAs::Kept(kept.clone()),
            ..Self::with_store(id, kept.open(false, passphrase.unwrap_or_default())?)?
        })
    }

    /// Signs with a store of the caller's own. Such an agent cannot be saved.
    pub fn with_store(id: AgentId<'_>, key: Arc<dyn KeyStore>) -> Result<Self, Error> {
        let public = key.public_key().ok_or_else(|| store::failure("it holds no Ed25519 key"))?;
        Ok(Self {
            id: id.to_string(),
            key,
            public,
            saved_as: SavedAs::Nothing,
            record: Record::for_key(public),
            usage: Usage::Saip,
            token: None,
            overlap: None,
        })
    }

    fn plain(id: AgentId<'_>, key: PrivateKey) -> Result<Self, Error> {
        Ok(Self { saved_as: SavedAs::Plain(key.clone().into()), ..Self::with_store(id, Arc::new(InMemory(key)))? })
    }

    /// Opens a key file, or a private key as PEM, OpenSSH, JWK or base64. `id` overrides the file's.
    pub fn open(path: &Path, id: Option<AgentId<'_>>) -> Result<Self, Error> {
        Self::unlock(path, id, None)
    }

    /// Like [`Self::open`], with the passphrase or PIN that a file may need.
    pub fn unlock(path: &Path, id: Option<AgentId<'_>>, passphrase: Option<&str>) -> Result<Self, Error> {
        let (text, wrong) = (files::read(path)?, |error| Error::Key(path.into(), error));
        let Some(stored) = Stored::read(path, &text)? else {
            let file: KeyFile = files::parse(path, &text)?;
            let agent = Self::plain(id.or(file.id()).ok_or_else(|| Error::NoId(path.into()))?, file.key().clone())?;
            return Ok(Self { record: file.record().clone(), usage: file.usage().clone(), ..agent });
        };
        let mut record = Record::for_key(stored.x.ok_or(wrong(KeyError::Secret))?);
        if let Some(text) = &stored.saip.record {
            record = Record::parse(text.as_bytes())
                .unwrap_or(Err(RecordError::Tag))
                .map_err(|error| wrong(KeyError::Record(error)))?;
        }
        let usage = match stored.saip.protocol.as_deref() {
            None => Usage::Saip,
            Some("apertoid") => Usage::ApertoId,
            Some("web-bot-auth") => Usage::WebBotAuth(stored.saip.directory.clone()),
            Some(_) => return Err(wrong(KeyError::NotEd25519("key file"))),
        };
        let id = id.or(AgentId::parse(&stored.saip.id).ok()).ok_or_else(|| Error::NoId(path.into()))?;
        Ok(Self {
            record,
            usage,
            saved_as: SavedAs::Kept(stored.store.clone()),
            ..Self::with_store(id, stored.open(path, passphrase)?)?
        })
    }

    /// Saves the id, the key or its place, and its record in a new file that only its owner can read.
    pub fn save(&self, path: &Path) -> Result<(), Error> {
        match (&self.saved_as, &self.usage) {
            (SavedAs::Plain(key), Usage::Saip) => {
                files::create(path, &KeyFile::write_with(key, self.id(), &self.record))
            }
            (SavedAs::Plain(key), other) => files::create(path, &KeyFile::write_for(key, self.id(), other)),
            (SavedAs::Kept(kept), usage) => {
                let (protocol, directory) = match usage {
                    Usage::ApertoId => (Some("apertoid".into()), None),
                    Usage::WebBotAuth(url) => (Some("web-bot-auth".into()), url.clone()),
                    _ => (None, None),
                };
                let saip = About {
                    id: self.id.clone(),
                    record: Some(self.record.to_string()),
                    protocol,
                    directory,
                    ..About::default()
                };
                Stored { saip, x: Some(self.public), store: kept.clone() }.save(path)
            }
            (SavedAs::Nothing, _) => Err(store::failure("it is the caller's own, and has no file")),
        }
    }

    /// Where its key is.
    pub fn store(&self) -> &dyn KeyStore {
        &*self.key
    }

    /// Signs a message to a registry.
    #[doc(hidden)]
    pub fn envelope(
        &self,
        payload: &impl saip_proto::registry::Payload,
    ) -> Result<saip_proto::registry::Envelope, Error> {
        self.signing(|key| saip_proto::registry::Envelope::sign(payload, key))
    }

    pub(crate) fn signing<T>(&self, work: impl FnOnce(&dyn SigningKey) -> T) -> Result<T, Error> {
        store::signing(&*self.key, self.public, work)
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
        Ok(Self { overlap: Some(Overlap::new(self.record.version.as_ref(), old, version, until)?), ..self })
    }

    /// The id that it signs for.
    pub fn id(&self) -> AgentId<'_> {
        AgentId::parse(&self.id).expect("the id was valid when the agent was made")
    }

    /// The key to publish.
    pub fn public_key(&self) -> PublicKey {
        self.public
    }

    /// The record to publish. With its letter, an agent can check a request before it sends that.
    pub fn record(&self) -> &Record {
        &self.record
    }

    /// A delegation token. Verifiers take it only if this is a vendor-wide key.
    pub fn delegate(&self, delegation: &Delegation) -> Result<Token, Error> {
        self.signing(|key| delegation.sign(key))?.map_err(Error::Token)
    }

    /// The value of the `SAIP` header for one request, good once and for five minutes.
    /// `target` is the path and query exactly as they will be sent.
    pub fn sign(&self, method: &str, target: &str, mode: Mode) -> Result<String, Error> {
        Ok(self.headers(Context::Http { method, target }, mode, None)?.swap_remove(0).1)
    }

    /// All the headers for one request of any protocol. `report` is a breach of the agent's own letter, with
    /// the Unix second at which it happened, to admit in a `SAIP-Self-Report`.
    pub fn headers(&self, context: Context<'_>, mode: Mode, report: Option<(&Breach, u64)>) -> Result<Headers, Error> {
        let signing @ Self { record, .. } = self.overlap.as_ref().and_then(Overlap::old_key).unwrap_or(self);
        let stamp = stamp::for_context(context)?;
        let one_time = if mode == Mode::OneTime { Some(PrivateKey::from_seed(&*stamp::random()?)) } else { None };
        let proof = match &one_time {
            _ if mode == Mode::InHeader || self.token.is_some() => KeyProof::InHeader,
            Some(one_time) => KeyProof::OneTime(one_time),
            None => KeyProof::Published,
        };
        let signer = Signer::new(self.id(), &stamp, context).letter(record.letter.as_ref()).mac(record.mac);
        let saip = signing.signing(|key| signer.token(self.token.as_ref()).with_key(key, proof))?;
        let mut headers = overlap::headers(saip, self.record.version.as_ref(), self.overlap.as_ref());
        if let Some((breach, ts)) = report {
            headers.push(("SAIP-Self-Report", signing.signing(|key| breach.report(ts, key, &stamp))?));
        }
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
