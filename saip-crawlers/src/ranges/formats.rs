//! The formats in which operators publish their addresses.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::Deserialize;

use super::error::{RangeError, excerpt};

/// Reads every network of a list, in the order given.
pub(super) fn read(bytes: &[u8]) -> Result<Vec<IpNet>, RangeError> {
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    match bytes.trim_ascii_start().first() {
        Some(b'{') => read_object(bytes),
        Some(b'[') => read_array(bytes),
        Some(b'<') => Err(RangeError::Markup),
        _ => read_lines(bytes),
    }
}

#[derive(Deserialize)]
struct Document {
    prefixes: Option<Vec<Entry>>,
    ips: Option<Vec<Entry>>,
}

#[derive(Deserialize)]
struct Entry {
    #[serde(rename = "ipv4Prefix")]
    ipv4_prefix: Option<String>,
    #[serde(rename = "ipv6Prefix")]
    ipv6_prefix: Option<String>,
    ip_address: Option<String>,
}

fn read_object(bytes: &[u8]) -> Result<Vec<IpNet>, RangeError> {
    let Document { prefixes, ips } = serde_json::from_slice(bytes)?;
    if prefixes.is_none() && ips.is_none() {
        return Err(RangeError::UnknownJson);
    }
    let mut networks = Vec::new();
    for (entry, fields) in (1..).zip(prefixes.into_iter().chain(ips).flatten()) {
        let before = networks.len();
        let texts = [fields.ipv4_prefix, fields.ipv6_prefix, fields.ip_address];
        for text in texts.iter().flatten().filter(|text| !text.is_empty()) {
            networks.push(read_entry(entry, text)?);
        }
        if networks.len() == before {
            return Err(RangeError::BlankEntry { entry });
        }
    }
    Ok(networks)
}

fn read_array(bytes: &[u8]) -> Result<Vec<IpNet>, RangeError> {
    let texts: Vec<String> = serde_json::from_slice(bytes)?;
    (1..).zip(&texts).map(|(entry, text)| read_entry(entry, text)).collect()
}

fn read_entry(entry: usize, text: &str) -> Result<IpNet, RangeError> {
    network(text.as_bytes()).ok_or_else(|| RangeError::BadEntry { entry, text: excerpt(text.as_bytes()) })
}

fn read_lines(bytes: &[u8]) -> Result<Vec<IpNet>, RangeError> {
    // The CR of a CRLF goes first, so that it does not count as a line's end of its own.
    let lines = bytes.split(|&byte| byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    let mut networks = Vec::new();
    for (line, text) in (1..).zip(lines.flat_map(|line| line.split(|&byte| byte == b'\r'))) {
        let text = text[..memchr::memchr(b'#', text).unwrap_or(text.len())].trim_ascii();
        if text.is_empty() {
            continue;
        }
        let bare = match text.strip_suffix(b",").unwrap_or(text).trim_ascii_end() {
            [b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] => inner,
            bare => bare,
        };
        networks.push(network(bare).ok_or_else(|| RangeError::BadLine { line, text: excerpt(text) })?);
    }
    Ok(networks)
}

/// Reads a prefix or a bare address. The address is read by `std`, which refuses ambiguous leading zeros.
fn network(text: &[u8]) -> Option<IpNet> {
    let text = str::from_utf8(text.trim_ascii()).ok()?;
    match text.split_once('/') {
        Some((address, len)) => IpNet::new(address.parse().ok()?, len.parse().ok()?).ok(),
        None => text.parse::<IpAddr>().ok().map(IpNet::from),
    }
}
