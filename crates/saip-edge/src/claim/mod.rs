//! What a request says about who sent it, in a form that is the same for every protocol.

mod saip;

use std::rc::Rc;

use http::HeaderMap;
use saip_proto::{AgentId, Context, KeyClaim};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Saip,
}

impl Protocol {
    /// The value of the `SAIP-Protocol` header.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Saip => "saip",
        }
    }
}

/// A subject, where its keys are, and the signatures to check.
pub struct Claim<'a> {
    pub protocol: Protocol,
    pub id: AgentId<'a>,
    pub ts: u64,
    pub nonce: &'a str,
    pub key: KeyClaim,
    /// `None` for an algorithm that no key here can serve.
    pub signature: Option<[u8; 64]>,
    /// What `signature` covers.
    pub signed: Rc<[u8]>,
    /// What the certificate of a one-time key covers.
    pub certified: Option<Rc<[u8]>>,
}

/// A claim that breaks its protocol's syntax.
pub struct Malformed {
    pub protocol: Protocol,
    pub cause: String,
}

/// The claim that a request makes, if it makes one.
pub fn read<'a>(headers: &'a HeaderMap, context: Context<'_>) -> Result<Option<Claim<'a>>, Malformed> {
    saip::read(headers, context).map_err(|cause| Malformed { protocol: Protocol::Saip, cause })
}
