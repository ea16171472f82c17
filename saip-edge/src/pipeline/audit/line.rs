//! One line of the audit log. This is a stored format, which `docs/configuration.md` describes.

use std::borrow::Cow;
use std::fmt::Write;
use std::net::IpAddr;
use std::time::{Duration, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::HeaderName;
use saip_limits::clock::Now;
use saip_proto::{Context, Header, MAX_HEADER_LEN, Penalty};
use saip_verify::internal::claim::saip::{SAIP, SELF_REPORT};
use saip_verify::internal::claim::{APERTOID, Protocol};
use serde::Serialize;

use crate::pipeline::{Notes, Request, Verdict};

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

pub fn of<'a>(verdict: &Verdict<'_>, request: &Request<'a>, now: Now) -> String {
    let cut = |text: &'a str| Some(&text[..text.floor_char_boundary(MAX_HEADER_LEN)]);
    let (method, target, helo) = match request.context {
        Context::Http { method, target } => (cut(method), cut(target), None),
        Context::Smtp { helo } => (None, None, cut(helo)),
        _ => (None, None, None),
    };
    let sent = |name: &HeaderName| {
        let value = request.headers.get(name)?.as_bytes();
        Some(String::from_utf8_lossy(&value[..value.len().min(MAX_HEADER_LEN)]))
    };
    let [input, signature, agent] = ["signature-input", "signature", "signature-agent"].map(HeaderName::from_static);
    let header = match verdict.protocol {
        Some(Protocol::ApertoId) => sent(&APERTOID),
        Some(Protocol::WebBotAuth) => sent(&input),
        _ => sent(&SAIP),
    };
    let [signature, signature_agent] =
        [signature, agent].map(|name| sent(&name).filter(|_| verdict.protocol == Some(Protocol::WebBotAuth)));
    let with_telemetry = header.as_ref().filter(|text| text.contains("tm=\""));
    let telemetry = with_telemetry.and_then(|text| Header::parse(text.as_bytes()).ok()?.telemetry);
    let no_notes = Notes::default();
    let notes = verdict.notes.as_deref().unwrap_or(&no_notes);
    let line = Line {
        version: VERSION,
        time: humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(now.unix_ms)).to_string(),
        client: request.client,
        protocol: verdict.protocol.map(|protocol| protocol.as_str()),
        subject: verdict.name.as_deref(),
        method,
        target,
        helo,
        header,
        signature,
        signature_agent,
        tm: telemetry.map(|commitment| URL_SAFE_NO_PAD.encode(commitment)),
        seq: notes.sequence,
        result: verdict.outcome().as_str(),
        served: verdict.decision.is_ok(),
        class: verdict.decision.as_ref().ok().map(|admission| admission.class.number()),
        cause: verdict.decision.as_ref().err().or(notes.observed.as_ref()).map(|refusal| &*refusal.detail),
        violations: notes.violations.iter().map(ToString::to_string).collect(),
        self_report: SELF_REPORT.iter().find_map(sent),
        penalty: (notes.penalty != Penalty::None).then(|| notes.penalty.as_str()),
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
