//! The mistakes that signers often make.

use http::header;
use percent_encoding::percent_decode_str;
use saip_proto::{OriginPath, web_bot_auth};

use super::SavedRequest;

/// A request that a signer may have signed in place of the one that it sent.
pub struct Variation {
    /// How it differs.
    pub what: String,
    pub request: SavedRequest,
}

pub fn variations(sent: &SavedRequest) -> Vec<Variation> {
    let host = sent.headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let (path, query) = sent.target.split_at(sent.target.find('?').unwrap_or(sent.target.len()));
    let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let tidied = String::from_utf8_lossy(OriginPath::of(path).as_bytes()).into_owned();
    let targets = [
        ("a decoded path", decoded(path) + query),
        ("a decoded path and query", decoded(&sent.target)),
        ("the path without its query", path.into()),
        ("a decoded path without its query", decoded(path)),
        ("a tidied path", tidied + query),
        ("the path with another last slash", path.strip_suffix('/').map_or(format!("{path}/"), String::from) + query),
        ("the whole URL", format!("http{}://{host}{}", if sent.is_https { "s" } else { "" }, sent.target)),
    ];
    let targets = targets.into_iter().filter(|(_, target)| *target != sent.target);
    let mut found: Vec<_> = targets
        .map(|(what, target)| Variation {
            what: format!("{what}, `{target}`"),
            request: SavedRequest { target, ..sent.clone() },
        })
        .collect();
    for method in ["GET", "POST", "HEAD", "PUT", "PATCH", "DELETE"].into_iter().filter(|method| *method != sent.method)
    {
        let request = SavedRequest { method: method.into(), ..sent.clone() };
        found.push(Variation { what: format!("the method {method}"), request });
    }
    for (what, body) in [("an empty body", &[][..]), ("the body without the spaces around it", sent.body.trim_ascii())]
    {
        if body != sent.body {
            found.push(Variation { what: what.into(), request: SavedRequest { body: body.into(), ..sent.clone() } });
        }
    }
    if let Some(bare) = host.rsplit_once(':').and_then(|(bare, _)| bare.parse().ok()) {
        let mut other = sent.clone();
        other.headers.insert(header::HOST, bare);
        found.push(Variation { what: "the host without its port".into(), request: other });
    }
    found
}

/// What is wrong with how a signature is written.
pub fn of_encoding(sent: &SavedRequest) -> Option<&'static str> {
    let text = |name: &str| sent.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
    let structured = text("signature").and_then(|text| Some(text.split(':').nth(1)?.to_owned()));
    let sig = |text: &str| {
        text.split(';').find_map(|part| Some(part.trim().strip_prefix("sig=")?.trim_matches('"').to_owned()))
    };
    let plain = ["saip", "apertoid-signature"].into_iter().find_map(|name| sig(&text(name)?));
    match plain.as_ref().or(structured.as_ref())? {
        text if text.len() >= 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
            Some("the signature is in hex; write it in base64")
        }
        text if text.contains(['%', ' ']) => {
            Some("the signature's base64 has been URL-encoded or URL-decoded; send it as it is")
        }
        text if plain.is_none() && text.contains(['-', '_']) => {
            Some("Signature is in base64url; it needs standard base64, with `+` and `/`")
        }
        text if text.contains(['-', '_']) && text.contains(['+', '/']) => {
            Some("the signature mixes the two base64 alphabets")
        }
        text if plain.is_some() && text.len() > 110 => Some("the signature is too long; it may be in base64 twice"),
        _ => None,
    }
}

/// What a Web Bot Auth signature should cover, and does not.
pub fn of_coverage(sent: &SavedRequest) -> Option<&'static str> {
    let mut inputs = sent.headers.get_all("signature-input").iter().filter_map(|line| line.to_str().ok());
    let is_uncovered = sent.headers.contains_key("signature-agent")
        && web_bot_auth::is_claimed(&sent.headers)
        && !inputs.any(|input| input.contains("\"signature-agent\""));
    is_uncovered.then_some(
        "the signer sends a Signature-Agent that it does not cover, as vestauth does, so anyone could replace it; \
         add \"signature-agent\";key=\"sig1\" to the covered components",
    )
}

pub fn of_clock(signed_at: u64, now: u64) -> String {
    if (signed_at / 1000).abs_diff(now) < now / 2 {
        return "the time is in milliseconds; give Unix seconds".into();
    }
    let offset = humantime::format_duration(std::time::Duration::from_secs(signed_at.abs_diff(now)));
    if signed_at > now {
        format!("the signer's clock is {offset} ahead")
    } else {
        format!("the request is {offset} old, or the signer's clock is that far behind")
    }
}
