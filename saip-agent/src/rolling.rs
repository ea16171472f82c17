//! Rolling keys, and the file that holds their sequence. No key is ever stored.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use saip_proto::{Algorithm, Context, RollingKey};
use serde::{Deserialize, Serialize};

use crate::{Error, Headers, SecretAgent};

const VERSION: u32 = 1;
/// The file is padded to this, and rewritten in place. It lies in one sector, so no crash can tear it.
const FILE_LEN: usize = 256;
const MAX_WINDOW: u64 = 10;

/// Signs each request with a key of its own. It has one request in flight, and signs with the same key until
/// that is acknowledged, so a request whose answer was lost is simply signed again.
#[derive(Debug)]
pub struct RollingAgent {
    agent: SecretAgent,
    algorithm: Algorithm,
    metadata: Option<String>,
    sequence: Sequence,
    /// Locked for as long as it is open.
    file: File,
    path: PathBuf,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Sequence {
    version: u32,
    id: String,
    next: u64,
    has_used_ed25519: bool,
}

impl SecretAgent {
    /// Signs with rolling keys from now on, and keeps their sequence in a file. The sequence belongs to the id,
    /// so a new secret goes on with the same file. This waits while another agent has the file open.
    pub fn rolling(self, sequence_file: &Path, algorithm: Algorithm) -> Result<RollingAgent, Error> {
        RollingAgent::open(self, sequence_file, Some(algorithm))
    }

    /// Like [`Self::rolling`], with the algorithm that the file has come to: HMAC, until Ed25519 has been used.
    pub fn resume(self, sequence_file: &Path) -> Result<RollingAgent, Error> {
        RollingAgent::open(self, sequence_file, None)
    }
}

impl RollingAgent {
    fn open(agent: SecretAgent, path: &Path, algorithm: Option<Algorithm>) -> Result<Self, Error> {
        let (file, text) = lock(path).map_err(|error| Error::File(path.into(), error))?;
        let wrong = |fault| Error::SequenceFile(path.into(), fault);
        let sequence = match serde_json::from_slice::<serde_json::Value>(&text).unwrap_or_default() {
            _ if text.is_empty() => {
                Sequence { version: VERSION, id: agent.id().to_string(), next: 0, has_used_ed25519: false }
            }
            later if later["version"].as_u64() > Some(VERSION.into()) => {
                return Err(wrong("needs a later release of saip"));
            }
            value => serde_json::from_value(value)
                .map_err(|_| wrong("is damaged; remove it, and go on from the verifier's number (`--seq`)"))?,
        };
        if sequence.id != agent.id().as_str() {
            return Err(wrong("holds the sequence of another id; give each its own file (`--seq-file`)"));
        }
        let algorithm =
            algorithm.unwrap_or(if sequence.has_used_ed25519 { Algorithm::Ed25519 } else { Algorithm::HmacSha256 });
        if sequence.has_used_ed25519 && algorithm != Algorithm::Ed25519 {
            return Err(Error::Downgrade);
        }
        Ok(Self { agent, algorithm, metadata: None, sequence, file, path: path.into() })
    }

    /// Opts in to telemetry: each header gets a commitment to `metadata`, such as `geo=RS;fw=2.1.4`.
    pub fn with_telemetry(self, metadata: &str) -> Self {
        Self { metadata: Some(metadata.into()), ..self }
    }

    /// The sequence number that it signs with.
    pub fn next(&self) -> u64 {
        self.sequence.next
    }

    /// The headers for one request, with a fresh nonce.
    pub fn headers(&self, context: Context<'_>) -> Result<Headers, Error> {
        self.headers_at(self.next(), context)
    }

    /// Like [`Self::headers`], for a caller that keeps the sequence itself.
    pub fn headers_at(&self, number: u64, context: Context<'_>) -> Result<Headers, Error> {
        self.agent.signed(context, |signer, secret| {
            let signer = signer.sequence(Some(number)).telemetry(self.metadata.as_deref());
            let key = RollingKey::from_hmac(secret.hmac(&RollingKey::input(self.agent.id(), number))?);
            Ok(signer.with_rolling_key(key, self.algorithm))
        })
    }

    /// Takes an answer's `SAIP-Next-Seq`, and returns once that is on disk. A late answer changes nothing.
    /// The header is not signed, so a number beyond any verifier's window is refused.
    pub fn acknowledge(&mut self, named: u64) -> Result<(), Error> {
        if named.saturating_sub(self.next()) > MAX_WINDOW {
            return Err(Error::SequenceJump { next: self.next(), named });
        }
        self.advance_to(named)
    }

    /// Moves ahead by any distance, as when the file was lost and the verifier's operator gives the number.
    /// The sequence never goes back.
    pub fn advance_to(&mut self, next: u64) -> Result<(), Error> {
        if next <= self.next() {
            return Ok(());
        }
        let advanced =
            Sequence { next, has_used_ed25519: self.algorithm == Algorithm::Ed25519, ..self.sequence.clone() };
        let write = || {
            let text = format!("{:len$}\n", serde_json::to_string(&advanced)?, len = FILE_LEN - 1);
            self.file.write_all_at(text.as_bytes(), 0)?;
            self.file.sync_data()
        };
        write().map_err(|error| Error::File(self.path.clone(), error))?;
        self.sequence = advanced;
        Ok(())
    }
}

fn lock(path: &Path) -> io::Result<(File, Vec<u8>)> {
    let file = File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
    file.lock()?;
    let mut text = Vec::new();
    (&file).take(4096).read_to_end(&mut text)?;
    if text.is_empty() {
        File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()?;
    }
    Ok((file, text))
}
