//! The method, URL and body of a request to sign.

use std::io::Read;

use anyhow::Context;
use http::{Method, Uri};

/// The path and query as a client sends them.
pub fn of(url: &Uri) -> String {
    match url.query() {
        Some(query) => format!("{}?{query}", url.path()),
        None => url.path().to_owned(),
    }
}

pub fn parse_method(text: &str) -> Result<Method, http::method::InvalidMethod> {
    text.to_ascii_uppercase().parse()
}

pub fn parse_url(text: &str) -> Result<Uri, String> {
    if !text.is_ascii() || text.contains(' ') {
        return Err("percent-encode its spaces and non-ASCII characters, since the bytes on the wire are signed".into());
    }
    let url: Uri = text.parse().map_err(|error| format!("{error}; write it like https://site.example/path"))?;
    match url.scheme_str() {
        Some("http" | "https") => Ok(url),
        None if text.starts_with('/') => Ok(url),
        _ => Err("it must start with http:// or https://".into()),
    }
}

/// The body that `--data` gives: text, @FILE, or @- for standard input.
pub fn body(data: Option<&str>) -> anyhow::Result<Vec<u8>> {
    let mut body = Vec::new();
    match data.map(|data| (data, data.strip_prefix('@'))) {
        Some((_, Some("-"))) => drop(std::io::stdin().read_to_end(&mut body)?),
        Some((_, Some(path))) => body = std::fs::read(path).with_context(|| format!("cannot read {path}"))?,
        Some((text, None)) => body = text.into(),
        None => {}
    }
    Ok(body)
}

/// The method that was given, or else the one that curl would use.
pub fn method(given: Option<&Method>, data: Option<&str>) -> Method {
    given.cloned().unwrap_or(if data.is_some() { Method::POST } else { Method::GET })
}
