//! The Signed Agent Identity Protocol: headers, subjects, DNS records, keys and signing.
//!
//! Nothing here does I/O or reads a clock. Time and randomness are arguments.
//!
//! ```
//! use saip_proto::{AgentId, Context, Header, KeyProof, PrivateKey, Stamp};
//!
//! let key = PrivateKey::from_seed(&[7; 32]);
//! let id = AgentId::parse("acme.example.crawler.nyc-042")?;
//! let request = Context::Http { method: "GET", target: "/data?page=2" };
//! let stamp = Stamp::from_random(1_744_200_000, &[9; 16]);
//! let value = saip_proto::sign(&key, id, &stamp, request, KeyProof::Published);
//!
//! let header = Header::parse(value.as_bytes())?;
//! assert_eq!(header.id.subject().instance, "nyc-042");
//! assert!(header.signed_string(request).ends_with(";method=GET;path=/data?page=2"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

pub mod apertoid;
mod binary;
mod fields;
mod header;
mod key;
mod key_file;
mod key_version;
mod letter;
mod mac;
mod outcome;
mod path_readings;
mod paths;
mod pattern;
mod rate;
mod record;
mod record_error;
mod record_flaw;
#[doc(hidden)]
pub mod registry;
mod secret;
mod secret_file;
mod sign;
mod signed;
mod stamp;
mod subject;
mod text;
mod token;
mod verify;
mod violation;
pub mod web_bot_auth;

pub use header::{Algorithm, Header, HeaderError, KeyClaim, MAX_HEADER_LEN, Signature};
pub use key::{KeyError, PrivateKey, PublicKey, SigningKey};
pub use key_file::{KeyFile, Usage};
pub use key_version::{KeyVersion, KeyVersionError, Rotation};
pub use letter::Letter;
pub use mac::{Mac, MacBinding, MacError};
pub use outcome::{Class, Outcome};
pub use path_readings::PathReadings;
pub use paths::{OriginPath, Paths};
pub use pattern::{Pattern, PatternError};
pub use rate::{Rate, RateError};
pub use record::{Record, RecordName};
pub use record_error::RecordError;
#[doc(hidden)]
pub use record_flaw::RecordFlaw;
pub use secret::{RollingKey, Secret};
pub use secret_file::SecretFile;
pub use sign::{KeyProof, Signer, sign};
pub use signed::Context;
pub use stamp::Stamp;
pub use subject::{AgentId, IdError, Subject};
pub use text::{TextError, decode_text};
pub use token::{Delegate, Delegation, Token, TokenError};
pub use verify::{VerifyError, VerifyingKey};
pub use violation::{Breach, Penalty, ReportError, SelfReport, Violation};
