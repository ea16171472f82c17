//! An agent that shares a secret with one verifier or fleet.

use std::path::Path;
use std::sync::Arc;

use saip_proto::{AgentId, Context, KeyError, KeyVersion, SecretFile, Signer};

use crate::overlap::{self, Overlap};
use crate::store::{InMemory, KeyStore, Stored};
use crate::{Error, Headers, files, stamp};

/// An id and its shared secret. Each verifier or fleet needs a secret of its own.
#[derive(Debug)]
pub struct SecretAgent {
    id: String,
    secret: Arc<dyn KeyStore>,
    is_rolling: bool,
    version: Option<KeyVersion>,
    overlap: Option<Overlap<Arc<dyn KeyStore>>>,
}

impl SecretAgent {
    /// Makes a secret for `id`, and saves both in a new file that only its owner can read.
    pub fn create(path: &Path, id: AgentId<'_>, is_rolling: bool, version: Option<&KeyVersion>) -> Result<Self, Error> {
        files::create(path, &SecretFile::write(&*stamp::random()?, id, is_rolling, version))?;
        Self::open(path, None)
    }

    /// Opens a file from [`Self::create`], or a secret in base64. `id` overrides the file's.
    pub fn open(path: &Path, id: Option<AgentId<'_>>) -> Result<Self, Error> {
        Self::unlock(path, id, None)
    }

    /// Like [`Self::open`], with the passphrase that a file may need.
    pub fn unlock(path: &Path, id: Option<AgentId<'_>>, passphrase: Option<&str>) -> Result<Self, Error> {
        let (text, no_id) = (files::read(path)?, || Error::NoId(path.into()));
        let Some(stored) = Stored::read(path, &text)? else {
            let file: SecretFile = files::parse(path, &text)?;
            let agent = Self::with_store(id.or(file.id()).ok_or_else(no_id)?, Arc::new(InMemory(file.secret.clone())));
            return Ok(Self { is_rolling: file.is_rolling == Some(true), version: file.version, ..agent });
        };
        if stored.x.is_some() {
            return Err(Error::Key(path.into(), KeyError::NotSecret));
        }
        let agent = Self::with_store(
            id.or(AgentId::parse(&stored.saip.id).ok()).ok_or_else(no_id)?,
            stored.open(path, passphrase)?,
        );
        Ok(Self { is_rolling: stored.saip.rolling == Some(true), version: stored.saip.kv, ..agent })
    }

    /// Signs with a store of the caller's own.
    pub fn with_store(id: AgentId<'_>, secret: Arc<dyn KeyStore>) -> Self {
        Self { id: id.to_string(), secret, is_rolling: false, version: None, overlap: None }
    }

    /// Takes over from an `old` secret, as [`Agent::with_fallback`](crate::Agent::with_fallback) does.
    pub fn with_fallback(self, old: Self, until: u64) -> Result<Self, Error> {
        let overlap = Overlap::new(self.version.as_ref(), old.secret, old.version, until)?;
        Ok(Self { overlap: Some(overlap), ..self })
    }

    /// The id that it signs for.
    pub fn id(&self) -> AgentId<'_> {
        AgentId::parse(&self.id).expect("the id was valid when the agent was made")
    }

    /// Whether its file says that the secret is for rolling keys.
    pub fn is_rolling(&self) -> bool {
        self.is_rolling
    }

    /// The headers for one request, signed with the secret itself.
    pub fn headers(&self, context: Context<'_>) -> Result<Headers, Error> {
        self.signed(context, |signer, secret| signer.with_hmac(|signed| secret.hmac(signed).map(|tag| *tag)))
    }

    pub(crate) fn signed(
        &self,
        context: Context<'_>,
        sign: impl FnOnce(Signer<'_>, &dyn KeyStore) -> Result<String, Error>,
    ) -> Result<Headers, Error> {
        let secret = self.overlap.as_ref().and_then(Overlap::old_key).unwrap_or(&self.secret);
        let saip = sign(Signer::new(self.id(), &stamp::for_context(context)?, context), &**secret)?;
        Ok(overlap::headers(saip, self.version.as_ref(), self.overlap.as_ref()))
    }
}
