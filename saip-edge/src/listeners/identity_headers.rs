//! The headers that tell the upstream who is calling, and that only the edge may set.

use http::{HeaderMap, HeaderName, HeaderValue};
use saip_policy::{Admission, Decision};
use saip_proxy::{ReservedHeaders, starts_like};
use saip_verify::Caller;

static CLASS: HeaderName = HeaderName::from_static("saip-class");
static RESULT: HeaderName = HeaderName::from_static("saip-result");
static PROTOCOL: HeaderName = HeaderName::from_static("saip-protocol");
static VERIFIED_ID: HeaderName = HeaderName::from_static("saip-verified-id");
static CLAIMED_ID: HeaderName = HeaderName::from_static("saip-claimed-id");

pub static ALL: [&HeaderName; 5] = [&CLASS, &RESULT, &PROTOCOL, &VERIFIED_ID, &CLAIMED_ID];

pub static RESERVED: ReservedHeaders = ReservedHeaders { is_own: is_ours, head_only: &["saip"] };

pub fn is_ours(name: &HeaderName) -> bool {
    starts_like(name, "saip-")
        && ALL.iter().any(|ours| name.as_str().len() == ours.as_str().len() && starts_like(name, ours.as_str()))
}

pub fn add(headers: &mut HeaderMap, caller: &Caller, admission: Admission) {
    headers.insert(&CLASS, HeaderValue::from_static(["0", "1", "2", "3"][usize::from(admission.class.number())]));
    headers.insert(&RESULT, HeaderValue::from_static(admission.outcome.as_str()));
    if let Some(protocol) = caller.protocol() {
        headers.insert(&PROTOCOL, HeaderValue::from_static(protocol));
    }
    if let Some(name) = caller.claimed_name().and_then(|name| HeaderValue::try_from(name).ok()) {
        headers.insert(if admission.is_verified { &VERIFIED_ID } else { &CLAIMED_ID }, name);
    }
}

/// Adds the headers that the edge sends to the agent, in place of any that the upstream has.
pub fn tell_agent(headers: &mut HeaderMap, decision: &Decision) {
    let Some(notices) = &decision.notices else { return };
    notices.for_agent().for_each(|(name, _)| drop(headers.remove(name)));
    for (name, value) in notices.for_agent() {
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) {
            headers.append(name, value);
        }
    }
}
