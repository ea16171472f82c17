//! Turns a `SAIP` header into a claim.

use http::{HeaderMap, HeaderName};
use saip_proto::{Context, Header, KeyClaim, Signature};

use super::{Claim, Protocol};

static SAIP: HeaderName = HeaderName::from_static("saip");

pub fn read<'a>(headers: &'a HeaderMap, context: Context<'_>) -> Result<Option<Claim<'a>>, String> {
    let mut values = headers.get_all(&SAIP).into_iter();
    let Some(value) = values.next() else { return Ok(None) };
    if values.next().is_some() {
        return Err("the request has more than one SAIP header".into());
    }
    let header = Header::parse(value.as_bytes()).map_err(|error| error.to_string())?;
    Ok(Some(Claim {
        protocol: Protocol::Saip,
        id: header.id,
        ts: header.ts,
        nonce: header.nonce,
        key: header.key,
        signature: if let Signature::Ed25519(signature) = header.signature { Some(signature) } else { None },
        signed: header.signed_string(context).as_bytes().into(),
        certified: match &header.key {
            KeyClaim::OneTime { key, .. } => Some(header.certified_bytes(key, context).into()),
            KeyClaim::None | KeyClaim::Presented(_) => None,
        },
    }))
}
