//! What vendors, instances, edges and operators ask of a registry.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Blob, Envelope, Payload};
use crate::{Algorithm, KeyVersion, PublicKey};

/// The most instances in one request.
pub const MAX_BATCH: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    /// The one registry at which it is good.
    pub registry: PublicKey,
    pub ts: u64,
    pub nonce: Blob,
    #[serde(flatten)]
    pub action: Action,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Action {
    Register {
        domain: String,
        short: Option<String>,
        webhook: Option<String>,
    },
    Enrol {
        instances: Vec<Enrolment>,
    },
    Rotate {
        instance: Enrolment,
        old_until: u64,
    },
    Revoke {
        ids: Vec<String>,
    },
    Authorize {
        domain: String,
        verifier: PublicKey,
        is_allowed: bool,
    },
    Reports {
        domain: String,
    },
    Renegotiate {
        id: String,
        verifier: PublicKey,
        reason: Reason,
        alg: Algorithm,
        reply_key: Blob,
        evidence: Option<Quote>,
    },
    Seed {
        id: String,
        reply_key: Blob,
    },
    Violation {
        id: String,
        violation: String,
        penalty: String,
    },
    Anomaly {
        id: String,
        anomaly: String,
    },
    Approve {
        domain: String,
        short: String,
    },
    EnrolEdge {
        edge: PublicKey,
        is_allowed: bool,
    },
    Vote {
        vote: Envelope,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Enrolment {
    pub id: String,
    pub key: PublicKey,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<KeyVersion>,
    /// Its TPM's attestation key: an uncompressed point of P-256.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hardware: Option<Blob>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    SystemRestart,
    BackupRestore,
    Corruption,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Quote {
    /// A `TPMS_ATTEST`.
    pub attest: Blob,
    /// ECDSA's r and s, of 32 bytes each.
    pub signature: Blob,
}

impl Payload for Request {
    const KIND: &str = "request";
}

impl Action {
    /// Its path, without the slash.
    pub fn name(&self) -> String {
        serde_json::json!(self)["action"].as_str().unwrap_or_default().into()
    }
}

impl Quote {
    /// The qualifying data that ties a quote to one renegotiation.
    pub fn challenge(id: &str, reply_key: &Blob) -> [u8; 32] {
        Sha256::new().chain_update(id).chain_update("\n").chain_update(&reply_key.0).finalize().into()
    }
}
