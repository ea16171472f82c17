//! The agent's side of SAIP: makes keys, and signs requests with them.
//!
//! An [`Agent`] has an Ed25519 key, which it publishes in DNS:
//!
//! ```no_run
//! use saip_agent::{Agent, Mode};
//!
//! let agent = Agent::open("crawler.key".as_ref(), None)?;
//! let value = agent.sign("GET", "/api/v1/data?page=2", Mode::Published)?;
//! println!("SAIP: {value}");
//! # Ok::<(), saip_agent::Error>(())
//! ```
//!
//! A [`SecretAgent`] shares a secret with one verifier, and a [`RollingAgent`] derives a key from that for
//! each request:
//!
//! ```no_run
//! use saip_agent::{Algorithm, Context, SecretAgent};
//!
//! let secret = SecretAgent::open("sensor.key".as_ref(), None)?;
//! let mut agent = secret.rolling("sensor.key.seq".as_ref(), Algorithm::HmacSha256)?;
//! for (name, value) in agent.headers(Context::Phase("MQTT-CONNECT"))? {
//!     println!("{name}: {value}");
//! }
//! // With the answer's `SAIP-Next-Seq`. If no answer comes, sign again and retry.
//! agent.acknowledge(1)?;
//! # Ok::<(), saip_agent::Error>(())
//! ```
//!
//! A [`SignLayer`] does all that for each request of a tower service. A key can be kept in a [`Place`] that
//! protects it, or in a [`KeyStore`] of your own.
#![forbid(unsafe_code)]

mod agent;
mod error;
mod files;
mod layer;
mod overlap;
mod protocols;
mod rolling;
mod secret_agent;
mod stamp;
mod store;

pub use agent::{Agent, Mode};
pub use error::Error;
pub use layer::{Sign, SignLayer, SignedBody};
pub use rolling::RollingAgent;
pub use saip_proto::Usage;
pub use saip_proto::web_bot_auth::AgentForm;
pub use saip_proto::{
    AgentId, Algorithm, Breach, Context, Delegate, Delegation, Header, KeyVersion, PublicKey, Record, Token,
    VerifyingKey, Violation,
};
pub use secret_agent::SecretAgent;
pub use store::{KeyStore, Place, Quote, protect};

/// The names and values of the headers to send with one request. `SAIP` comes first.
pub type Headers = Vec<(&'static str, String)>;
