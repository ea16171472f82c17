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

mod binary;
mod header;
mod key;
mod key_file;
mod outcome;
mod pattern;
mod record;
mod sign;
mod signed;
mod subject;
mod text;

pub use header::{Header, HeaderError, KeyClaim, MAX_HEADER_LEN, Signature};
pub use key::{KeyError, PrivateKey, PublicKey};
pub use key_file::KeyFile;
pub use outcome::{Class, Outcome};
pub use pattern::{Pattern, PatternError};
pub use record::{Record, RecordError, RecordName};
pub use sign::{KeyProof, Stamp, sign};
pub use signed::Context;
pub use subject::{AgentId, IdError, Subject};
pub use text::{TextError, decode_text};
