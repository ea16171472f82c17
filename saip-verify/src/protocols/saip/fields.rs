//! Reads a request's SAIP headers.

use std::rc::Rc;

use http::{HeaderMap, HeaderName};
use saip_proto::{Context, Header, KeyVersionError, Rotation, SelfReport};

use crate::protocol::single_header;

pub static SAIP: HeaderName = HeaderName::from_static("saip");
static KEY_VERSION: HeaderName = HeaderName::from_static("saip-key-version");
pub static SELF_REPORT: [HeaderName; 2] =
    [HeaderName::from_static("saip-self-report"), HeaderName::from_static("aloi-self-report")];

/// Well-formed, and not yet verified.
pub struct Fields<'a> {
    pub header: Header<'a>,
    /// What `sig` covers.
    pub signed: Rc<[u8]>,
    pub rotation: Option<Rotation>,
    pub report: Option<SelfReport<'a>>,
}

impl<'a> Fields<'a> {
    /// The error is why the claim is malformed.
    pub fn read(headers: &'a HeaderMap, context: Context<'_>) -> Result<Self, String> {
        let value = single_header(headers, &SAIP, "SAIP")?.unwrap_or_default();
        let header = Header::parse(value).map_err(|error| error.to_string())?;
        // Such a string is also that of a shorter target with a letter, so one signature would serve both.
        if let Context::Http { target: place, .. } | Context::Smtp { helo: place } = context
            && header.letter_hash.is_none()
            && place.contains(";aloi-hash=")
        {
            return Err("`;aloi-hash=` may stand in the signed string only as the header's own parameter".into());
        }
        let rotation = single_header(headers, &KEY_VERSION, "SAIP-Key-Version")?
            .map(|value| str::from_utf8(value).map_err(|_| KeyVersionError::Form)?.parse::<Rotation>());
        let report = match (
            single_header(headers, &SELF_REPORT[0], "self-report")?,
            single_header(headers, &SELF_REPORT[1], "self-report")?,
        ) {
            (Some(first), Some(second)) if first != second => {
                return Err("the request's two self-reports differ".into());
            }
            (first, second) => first.or(second).map(SelfReport::parse),
        };
        Ok(Self {
            signed: header.signed_string(context).as_bytes().into(),
            header,
            rotation: rotation.transpose().map_err(|error| error.to_string())?,
            report: report.transpose().map_err(|error| error.to_string())?,
        })
    }
}
