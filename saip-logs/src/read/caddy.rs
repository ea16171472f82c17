//! Reads Caddy's JSON.

use std::fmt;

use serde::de::{self, IgnoredAny, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::text::Text;
use super::{ParseError, Record, address, time};

/// Caddy's error and debug lines have a request and a status too, but no size.
#[derive(Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
struct Entry<'a> {
    ts: Option<Timestamp>,
    request: Request<'a>,
    status: u16,
    size: u64,
}

#[derive(Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
struct Request<'a> {
    /// The visitor behind any trusted proxies. Older versions have only the peer, and the oldest add its port.
    client_ip: Option<Text<'a>>,
    remote_ip: Option<Text<'a>>,
    remote_addr: Option<Text<'a>>,
    host: Option<Text<'a>>,
    method: Text<'a>,
    uri: Text<'a>,
    /// A filter in the Caddyfile can leave these out.
    headers: Option<Headers<'a>>,
}

#[derive(Deserialize)]
struct Headers<'a> {
    #[serde(rename = "User-Agent", default, borrow, deserialize_with = "first_value")]
    user_agent: Text<'a>,
}

pub fn parse(line: &str) -> Result<Record<'_>, ParseError> {
    let Entry { ts, request, status, size } = serde_json::from_str(line)?;
    let clients = [&request.client_ip, &request.remote_ip, &request.remote_addr];
    let client = clients.into_iter().flatten().find(|text| !text.0.is_empty()).ok_or(ParseError::Client)?;
    Ok(Record {
        unix_ms: ts.and_then(|ts| ts.unix_ms).ok_or(ParseError::Time)?,
        client: address::parse(client.0.as_bytes())?,
        host: request.host.map(|host| host.0).filter(|host| !host.is_empty()),
        method: request.method.0,
        target: request.uri.0,
        status,
        bytes: size,
        user_agent: request.headers.map(|headers| headers.user_agent.into_bytes()),
        subject: None,
        result: None,
    })
}

/// Takes the first of a header's values, without a `Vec` for them.
fn first_value<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Text<'de>, D::Error> {
    deserializer.deserialize_seq(FirstValue)
}

struct FirstValue;

impl<'de> Visitor<'de> for FirstValue {
    type Value = Text<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of strings")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut values: A) -> Result<Text<'de>, A::Error> {
        let Some(first) = values.next_element()? else { return Ok(Text::default()) };
        while values.next_element::<IgnoredAny>()?.is_some() {}
        Ok(first)
    }
}

/// A number or a string, as the `time_format` setting chooses.
struct Timestamp {
    unix_ms: Option<u64>,
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyTime).map(|unix_ms| Self { unix_ms })
    }
}

struct AnyTime;

impl Visitor<'_> for AnyTime {
    type Value = Option<u64>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a time")
    }

    fn visit_f64<E: de::Error>(self, count: f64) -> Result<Self::Value, E> {
        Ok(time::from_number(count))
    }

    fn visit_u64<E: de::Error>(self, count: u64) -> Result<Self::Value, E> {
        Ok(time::from_number(count as f64))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        Ok(time::parse(text.as_bytes()))
    }
}
