//! What a request says about who sent it.

pub mod saip;

use http::{HeaderMap, HeaderName};
use saip_proto::web_bot_auth::{self, Message};
use saip_proto::{Context, apertoid};

pub static APERTOID: HeaderName = HeaderName::from_static("apertoid-signature");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Saip,
    ApertoId,
    WebBotAuth,
}

/// Well-formed, and not yet verified.
#[expect(clippy::large_enum_variant, reason = "the largest is the one that must not allocate")]
pub enum Claim<'a> {
    Saip(saip::Claim<'a>),
    ApertoId(apertoid::Header),
    WebBotAuth(web_bot_auth::Claim),
}

pub struct Malformed {
    pub protocol: Protocol,
    pub cause: String,
}

impl Protocol {
    /// The value of the `SAIP-Protocol` header.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Saip => "saip",
            Self::ApertoId => apertoid::TYPE,
            Self::WebBotAuth => web_bot_auth::TAG,
        }
    }
}

impl Claim<'_> {
    pub fn protocol(&self) -> Protocol {
        match self {
            Self::Saip(_) => Protocol::Saip,
            Self::ApertoId(_) => Protocol::ApertoId,
            Self::WebBotAuth(_) => Protocol::WebBotAuth,
        }
    }
}

/// A quick look. If it is false, [`read`] finds nothing.
pub fn may_be_made(headers: &HeaderMap) -> bool {
    headers.contains_key(&saip::SAIP) || headers.contains_key(&APERTOID) || web_bot_auth::is_claimed(headers)
}

/// The claims, in the order in which they are reported. `message` is asked for only if it is needed.
pub fn read<'a>(
    headers: &'a HeaderMap,
    context: Context<'_>,
    message: impl FnOnce() -> Message<'a>,
) -> Result<Vec<Claim<'a>>, Malformed> {
    let mut claims = Vec::with_capacity(1);
    let malformed = |protocol| move |cause| Malformed { protocol, cause };
    if headers.contains_key(&saip::SAIP) {
        claims.push(Claim::Saip(saip::read(headers, context).map_err(malformed(Protocol::Saip))?));
    }
    if let Some(value) = only(headers, &APERTOID, "ApertoID-Signature").map_err(malformed(Protocol::ApertoId))? {
        let header = apertoid::Header::parse(value).map_err(|error| error.to_string());
        claims.push(Claim::ApertoId(header.map_err(malformed(Protocol::ApertoId))?));
    }
    if web_bot_auth::is_claimed(headers) {
        let signatures = web_bot_auth::read(&message()).map_err(|error| error.to_string());
        claims.extend(signatures.map_err(malformed(Protocol::WebBotAuth))?.into_iter().map(Claim::WebBotAuth));
    }
    Ok(claims)
}

fn only<'a>(headers: &'a HeaderMap, name: &HeaderName, noun: &str) -> Result<Option<&'a [u8]>, String> {
    let mut values = headers.get_all(name).into_iter();
    match (values.next(), values.next()) {
        (value, None) => Ok(value.map(|value| value.as_bytes())),
        _ => Err(format!("the request has more than one {noun} header")),
    }
}
