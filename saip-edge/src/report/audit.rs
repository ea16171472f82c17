//! The audit log's line for a request that makes a claim. This is a stored format, which `docs/reference/logs-and-metrics.md` describes.

use std::borrow::Cow;
use std::fmt::Write;
use std::net::IpAddr;
use std::time::{Duration, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use saip_policy::{Decision, Notices};
use saip_proto::{Context, Header, MAX_HEADER_LEN, Penalty};
use saip_verify::Caller;
use saip_verify::internal::{Request, SELF_REPORT};
use serde::Serialize;

const VERSION: u32 = 1;

#[derive(Serialize)]
struct Line<'a> {
    version: u32,
    time: String,
    client: IpAddr,
    protocol: Option<&'static str>,
    subject: Option<&'a str>,
    method: Option<&'a str>,
    target: Option<&'a str>,
    helo: Option<&'a str>,
    header: Option<Cow<'a, str>>,
    signature: Option<Cow<'a, str>>,
    signature_agent: Option<Cow<'a, str>>,
    tm: Option<String>,
    seq: Option<u64>,
    result: &'static str,
    served: bool,
    class: Option<u8>,
    cause: Option<&'a str>,
    violations: Vec<String>,
    self_report: Option<Cow<'a, str>>,
    penalty: Option<&'static str>,
}

pub fn line<'a>(request: &Request<'a>, caller: &Caller, decision: &Decision) -> String {
    let cut = |text: &'a str| Some(&text[..text.floor_char_boundary(MAX_HEADER_LEN)]);
    let (method, target, helo) = match request.context {
        Context::Http { method, target } => (cut(method), cut(target), None),
        Context::Smtp { helo } => (None, None, cut(helo)),
        _ => (None, None, None),
    };
    let sent = |name: &str| {
        let value = request.headers.get(name)?.as_bytes();
        Some(String::from_utf8_lossy(&value[..value.len().min(MAX_HEADER_LEN)]))
    };
    let names = caller.first_protocol().map_or(&[][..], |protocol| protocol.headers);
    let header = names.first().and_then(|name| sent(name));
    let [signature, signature_agent] =
        ["signature", "signature-agent"].map(|name| sent(name).filter(|_| names.contains(&name)));
    let with_telemetry = header.as_ref().filter(|text| text.contains("tm=\""));
    let telemetry = with_telemetry.and_then(|text| Header::parse(text.as_bytes()).ok()?.telemetry);
    let no_notices = Notices::default();
    let notices = decision.notices.as_deref().unwrap_or(&no_notices);
    let line = Line {
        version: VERSION,
        time: humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(request.arrived.unix_ms)).to_string(),
        client: request.client,
        protocol: caller.protocol(),
        subject: caller.claimed_name(),
        method,
        target,
        helo,
        header,
        signature,
        signature_agent,
        tm: telemetry.map(|commitment| URL_SAFE_NO_PAD.encode(commitment)),
        seq: caller.identities().iter().find_map(|identity| identity.findings.as_ref()?.sequence),
        result: decision.outcome().as_str(),
        served: decision.verdict.is_ok(),
        class: decision.verdict.as_ref().ok().map(|admission| admission.class.number()),
        cause: decision.refusal().map(|refusal| refusal.cause.detail()),
        violations: notices.violations.iter().map(ToString::to_string).collect(),
        self_report: SELF_REPORT.iter().find_map(|name| sent(name.as_str())),
        penalty: (notices.penalty != Penalty::None).then(|| notices.penalty.as_str()),
    };
    in_ascii(serde_json::to_string(&line).unwrap_or_default()) + "\n"
}

/// JSON leaves alone characters that can steer a terminal, or that some readers take for the end of a line.
fn in_ascii(json: String) -> String {
    if json.bytes().all(|byte| byte < 0x7f) {
        return json;
    }
    json.encode_utf16().fold(String::new(), |mut escaped, unit| {
        match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => escaped.push(byte.into()),
            _ => _ = write!(escaped, "\\u{unit:04x}"),
        }
        escaped
    })
}
