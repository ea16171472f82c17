//! Reads a client's address.

use std::net::{IpAddr, SocketAddr};

use super::ParseError;

/// Reads an address that may have brackets, a zone or a port.
pub fn parse(text: &[u8]) -> Result<IpAddr, ParseError> {
    let text = str::from_utf8(text).map_err(|_| ParseError::Client)?;
    match text.parse().ok().or_else(|| decorated(text)) {
        Some(address) => Ok(IpAddr::to_canonical(&address)),
        None if is_host_name(text) => Err(ParseError::HostName),
        None => Err(ParseError::Client),
    }
}

fn decorated(text: &str) -> Option<IpAddr> {
    if let Ok(socket) = text.parse::<SocketAddr>() {
        return Some(socket.ip());
    }
    let bare = text.strip_prefix('[').unwrap_or(text).split([']', '%']).next()?;
    bare.parse().ok().map(IpAddr::V6)
}

fn is_host_name(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}
