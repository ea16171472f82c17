//! The method and the URL of a request to sign.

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
