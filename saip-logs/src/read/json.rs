//! Tells our JSON from Caddy's.

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::{ParseError, Record, caddy, edge};
use crate::VERSION;

/// The fields that tell whose line it is, whatever the others hold.
#[derive(Deserialize)]
struct Marks {
    version: Option<serde_json::Number>,
    client: Option<IgnoredAny>,
    ts: Option<IgnoredAny>,
    msg: Option<IgnoredAny>,
    request: Option<IgnoredAny>,
    size: Option<IgnoredAny>,
}

pub fn parse(line: &[u8]) -> Result<Record<'_>, ParseError> {
    let line = str::from_utf8(line).map_err(|error| match error.error_len() {
        Some(_) => ParseError::Json { column: error.valid_up_to() + 1 },
        None => ParseError::CutOff,
    })?;
    // The first field is a good guess, which spares nearly every line a second pass.
    let is_ours = line.starts_with(r#"{"version":"#);
    let guessed = if is_ours { edge::parse(line) } else { caddy::parse(line) };
    guessed.or_else(|_| parse_by_marks(line, is_ours))
}

/// Reads a line whose fields a tool has reordered, or else finds the real cause of the failure.
fn parse_by_marks(line: &str, starts_as_ours: bool) -> Result<Record<'_>, ParseError> {
    serde_json::from_str::<IgnoredAny>(line)?;
    let marks: Marks = serde_json::from_str(line).map_err(|_| ParseError::UnknownJson)?;
    let version = marks.version.and_then(|version| version.as_u64());
    match version.filter(|_| starts_as_ours || marks.client.is_some()) {
        Some(VERSION) => edge::parse(line),
        Some(found) => Err(ParseError::Version { found }),
        None if marks.request.is_some() && marks.size.is_some() => caddy::parse(line),
        None if marks.ts.is_some() && marks.msg.is_some() => Err(ParseError::NotAccess),
        None => Err(ParseError::UnknownJson),
    }
}
