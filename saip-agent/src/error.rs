//! What can go wrong.

use std::io;
use std::path::PathBuf;

use saip_proto::{KeyError, RecordError, TextError, TokenError};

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
    /// The key needs a passphrase or a PIN, and none was given.
    #[error("{0} needs its passphrase or PIN")]
    Locked(PathBuf),
    /// The key's store has failed, or cannot do that.
    #[error("the key store: {0}")]
    Store(Box<dyn std::error::Error + Send + Sync>),
    /// The system gave no random bytes.
    #[error("the system has no random bytes: {0}")]
    Random(io::Error),
    /// The record would not be read as it was meant.
    #[error("the record cannot be used: {0}")]
    Record(RecordError),
    /// The token cannot be made.
    #[error(transparent)]
    Token(TokenError),
    /// The name of a phase, or an EHLO name, could be read as another.
    #[error("a phase or an EHLO name is printable ASCII, without a space or a `;`")]
    Context,
    /// ApertoID needs an id whose vendor is a domain.
    #[error("an ApertoID agent's id is DOMAIN.apertoid.SELECTOR")]
    NoDomain,
    /// Web Bot Auth signs the host.
    #[error("Web Bot Auth signs the host, so give the whole URL")]
    NoHost,
    /// The Web Bot Auth signature cannot be made.
    #[error(transparent)]
    WebBotAuth(#[from] saip_proto::web_bot_auth::Error),
    /// One key of a rotation has no version, or both have the same.
    #[error("the two keys of a rotation need versions of their own; make each with `saip keygen --key-version`")]
    Versions,
    /// The sequence file is damaged, is another id's, or was written by a later release.
    #[error("{0} {1}")]
    SequenceFile(PathBuf, &'static str),
    /// The agent has signed with `ed25519`, and verifiers refuse a weaker algorithm after that.
    #[error("this agent has signed with ed25519, and may not go back to hmac-sha256")]
    Downgrade,
    /// A verifier names a sequence number that no request of this agent can have led to.
    #[error("the answer says that sequence number {named} is next, but this agent is at {next}")]
    SequenceJump {
        /// What the agent signs with.
        next: u64,
        /// What the verifier said.
        named: u64,
    },
}
