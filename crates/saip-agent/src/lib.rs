//! The agent's side of SAIP: makes keys, and signs requests with them.
//!
//! ```no_run
//! use saip_agent::{Agent, Mode};
//!
//! let agent = Agent::open("crawler.key".as_ref(), None)?;
//! let value = agent.sign("GET", "/api/v1/data?page=2", Mode::Published)?;
//! println!("SAIP: {value}");
//! # Ok::<(), saip_agent::Error>(())
//! ```
#![forbid(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

pub use saip_proto::{AgentId, PublicKey};
use saip_proto::{Context, KeyError, KeyFile, KeyProof, PrivateKey, Stamp, TextError, decode_text};
use zeroize::Zeroizing;

const MAX_KEY_FILE_LEN: u64 = 64 << 10;

/// An id and the key that signs for it.
#[derive(Debug)]
pub struct Agent {
    id: String,
    key: PrivateKey,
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

/// Why an agent cannot be made, or cannot sign.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A new key file would replace this one.
    #[error("{0} exists, and a key file is never overwritten; choose another name")]
    Exists(PathBuf),
    /// The key file cannot be read or written.
    #[error("{0}: {1}")]
    File(PathBuf, io::Error),
    /// The key file is not text.
    #[error("{0}: {1}")]
    Text(PathBuf, TextError),
    /// The key file holds no private key.
    #[error("{0}: {1}")]
    Key(PathBuf, KeyError),
    /// Neither the key file nor the caller gives an id.
    #[error("{0} holds a key but no id; give the id too (`--id`)")]
    NoId(PathBuf),
    /// The system gave no random bytes.
    #[error("the system has no random bytes: {0}")]
    Random(io::Error),
}

impl Agent {
    /// Makes a key for `id`, and saves both in a new file that only its owner can read.
    pub fn create(path: &Path, id: AgentId<'_>) -> Result<Self, Error> {
        let key = PrivateKey::from_seed(&*random()?);
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::AlreadyExists => Error::Exists(path.into()),
            _ => Error::File(path.into(), error),
        };
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path).map_err(failed)?;
        if let Err(error) = file.write_all(KeyFile::write(&key, id).as_bytes()).and_then(|()| file.sync_all()) {
            // Half a key file would only stand in the way of the next try.
            let _ = fs::remove_file(path);
            return Err(failed(error));
        }
        Ok(Self { id: id.to_string(), key })
    }

    /// Opens a key file, or a private key as PEM, OpenSSH, JWK or base64. `id` overrides the file's.
    pub fn open(path: &Path, id: Option<AgentId<'_>>) -> Result<Self, Error> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
        File::open(path)
            .and_then(|file| file.take(MAX_KEY_FILE_LEN).read_to_end(&mut bytes))
            .map_err(|error| Error::File(path.into(), error))?;
        let text = Zeroizing::new(decode_text(&bytes).map_err(|error| Error::Text(path.into(), error))?);
        let file: KeyFile = text.parse().map_err(|error| Error::Key(path.into(), error))?;
        let id = id.or(file.id()).ok_or_else(|| Error::NoId(path.into()))?;
        Ok(Self { id: id.to_string(), key: file.key().clone() })
    }

    /// The id that it signs for.
    pub fn id(&self) -> AgentId<'_> {
        AgentId::parse(&self.id).expect("the id was valid when the agent was made")
    }

    /// The key to publish.
    pub fn public_key(&self) -> PublicKey {
        self.key.public_key()
    }

    /// The value of the `SAIP` header for one request, good once and for five minutes.
    /// `target` is the path and query exactly as they will be sent.
    pub fn sign(&self, method: &str, target: &str, mode: Mode) -> Result<String, Error> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let stamp = Stamp::from_random(now.as_secs(), &*random()?);
        let one_time;
        let proof = match mode {
            Mode::Published => KeyProof::Published,
            Mode::InHeader => KeyProof::InHeader,
            Mode::OneTime => {
                one_time = PrivateKey::from_seed(&*random()?);
                KeyProof::OneTime(&one_time)
            }
        };
        Ok(saip_proto::sign(&self.key, self.id(), &stamp, Context::Http { method, target }, proof))
    }
}

fn random<const LEN: usize>() -> Result<Zeroizing<[u8; LEN]>, Error> {
    let mut bytes = Zeroizing::new([0; LEN]);
    getrandom::fill(&mut *bytes).map_err(|error| Error::Random(io::Error::other(error.to_string())))?;
    Ok(bytes)
}
