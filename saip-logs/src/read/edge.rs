//! Reads the edge's own JSON.

use serde::Deserialize;

use super::text::Text;
use super::{ParseError, Record, address, time};
use crate::VERSION;

#[derive(Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
struct Entry<'a> {
    version: u64,
    time: Text<'a>,
    client: Text<'a>,
    host: Option<Text<'a>>,
    method: Option<Text<'a>>,
    target: Option<Text<'a>>,
    status: u16,
    bytes: u64,
    user_agent: Option<Text<'a>>,
    subject: Option<Text<'a>>,
    result: Option<Text<'a>>,
}

pub fn parse(line: &str) -> Result<Record<'_>, ParseError> {
    let entry: Entry<'_> = serde_json::from_str(line)?;
    if entry.version != VERSION {
        return Err(ParseError::Version { found: entry.version });
    }
    let (method, target) = entry.method.zip(entry.target).unwrap_or_default();
    Ok(Record {
        unix_ms: time::parse(entry.time.0.as_bytes()).ok_or(ParseError::Time)?,
        client: address::parse(entry.client.0.as_bytes())?,
        host: entry.host.map(|host| host.0),
        method: method.0,
        target: target.0,
        status: entry.status,
        bytes: entry.bytes,
        user_agent: Some(entry.user_agent.unwrap_or_default().into_bytes()),
        subject: entry.subject.map(|subject| subject.0),
        result: entry.result.map(|result| result.0),
    })
}
