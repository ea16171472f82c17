//! An agent that shares a secret with one verifier or fleet.

use std::path::Path;

use saip_proto::{AgentId, Algorithm, Context, KeyVersion, Secret, SecretFile, Signer};

use crate::overlap::{self, Overlap};
use crate::{Error, Headers, RollingAgent, files, stamp};

/// An id and its shared secret. Each verifier or fleet needs a secret of its own.
#[derive(Debug)]
pub struct SecretAgent {
    id: String,
    file: SecretFile,
    overlap: Option<Overlap<Secret>>,
}

impl SecretAgent {
    /// Makes a secret for `id`, and saves both in a new file that only its owner can read.
    pub fn create(path: &Path, id: AgentId<'_>, is_rolling: bool, version: Option<&KeyVersion>) -> Result<Self, Error> {
        files::create(path, &SecretFile::write(&*stamp::random()?, id, is_rolling, version))?;
        Self::open(path, None)
    }

    /// Opens a file from [`Self::create`], or a secret in base64. `id` overrides the file's.
    pub fn open(path: &Path, id: Option<AgentId<'_>>) -> Result<Self, Error> {
        let file: SecretFile = files::read(path)?;
        let id = id.or(file.id()).ok_or_else(|| Error::NoId(path.into()))?.to_string();
        Ok(Self { id, file, overlap: None })
    }

    /// Takes over from an `old` secret, as [`Agent::with_fallback`](crate::Agent::with_fallback) does.
    pub fn with_fallback(self, old: Self, until: u64) -> Result<Self, Error> {
        let overlap = Overlap::new(self.file.version.as_ref(), (old.file.secret, old.file.version), until)?;
        Ok(Self { overlap: Some(overlap), ..self })
    }

    /// The id that it signs for.
    pub fn id(&self) -> AgentId<'_> {
        AgentId::parse(&self.id).expect("the id was valid when the agent was made")
    }

    /// Whether its file says that the secret is for rolling keys.
    pub fn is_rolling(&self) -> bool {
        self.file.is_rolling == Some(true)
    }

    /// The headers for one request, signed with the secret itself.
    pub fn headers(&self, context: Context<'_>) -> Result<Headers, Error> {
        self.signed(context, |signer, secret| signer.with_secret(secret))
    }

    /// Signs with rolling keys from now on, and keeps their sequence in a file. The sequence belongs to the id,
    /// so a new secret goes on with the same file. This waits while another agent has the file open.
    pub fn rolling(self, sequence_file: &Path, algorithm: Algorithm) -> Result<RollingAgent, Error> {
        RollingAgent::open(self, sequence_file, algorithm)
    }

    pub(crate) fn signed(
        &self,
        context: Context<'_>,
        sign: impl FnOnce(Signer<'_>, &Secret) -> String,
    ) -> Result<Headers, Error> {
        let secret = self.overlap.as_ref().and_then(Overlap::old_key).unwrap_or(&self.file.secret);
        let saip = sign(Signer::new(self.id(), &stamp::for_context(context)?, context), secret);
        Ok(overlap::headers(saip, self.file.version.as_ref(), self.overlap.as_ref()))
    }
}
