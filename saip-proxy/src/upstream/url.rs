//! An upstream's address.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use http::Uri;
use http::uri::Authority;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UpstreamUrl {
    Http(Authority),
    Https(Authority),
    /// HTTP/2 without TLS.
    H2c(Authority),
    Smtp(Authority),
    Unix(PathBuf),
}

impl UpstreamUrl {
    /// The host and port. A Unix socket has none.
    pub fn authority(&self) -> Option<&Authority> {
        match self {
            Self::Http(authority) | Self::Https(authority) | Self::H2c(authority) | Self::Smtp(authority) => {
                Some(authority)
            }
            Self::Unix(_) => None,
        }
    }
}

impl FromStr for UpstreamUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || {
            "write the upstream like http://127.0.0.1:3000, https://HOST, h2c://HOST:PORT, smtp://HOST:PORT or unix:/run/app.sock"
                .to_owned()
        };
        if let Some(path) = socket_path(text) {
            return if path.is_empty() { Err(wrong()) } else { Ok(Self::Unix(path.into())) };
        }
        let url: Uri = with_scheme(text).parse().map_err(|_| wrong())?;
        let is_plain = |authority: &&Authority| {
            let has_valid_port = authority.port_u16().is_some() || authority.as_str() == authority.host();
            !authority.host().is_empty() && !authority.as_str().contains('@') && has_valid_port
        };
        let authority = url.authority().filter(is_plain).ok_or_else(wrong)?.clone();
        let upstream = match url.scheme_str().map(str::to_ascii_lowercase).as_deref() {
            Some("http") => Self::Http(authority),
            Some("https") => Self::Https(authority),
            Some("h2c" | "grpc") => Self::H2c(authority),
            Some("smtp") => Self::Smtp(authority),
            _ => return Err(wrong()),
        };
        if url.path() != "/" || text.contains(['?', '#']) {
            return Err(format!("an upstream has no path, since requests are passed on unchanged; write {upstream}"));
        }
        Ok(upstream)
    }
}

/// `unix:PATH`, an absolute path, or either as Caddy or nginx spells it.
fn socket_path(text: &str) -> Option<&str> {
    if let Some(path) = text.strip_prefix("unix:") {
        return Some(path.strip_prefix("//").unwrap_or(path));
    }
    let of_nginx = || text.strip_prefix("http://unix:").map(|path| path.trim_end_matches(":/").trim_end_matches(':'));
    let path = text.strip_prefix("unix/").or_else(of_nginx).unwrap_or(text);
    (path.starts_with('/') && !path.starts_with("//") && !path.contains(char::is_control)).then_some(path)
}

/// `HOST:PORT` is HTTP unless the port is 443, and a port alone is on loopback. A host alone could be either.
fn with_scheme(text: &str) -> String {
    let authority = text.split('/').next().unwrap_or_default();
    let (host, port) = authority.rsplit_once(':').unwrap_or(("", authority));
    let Ok(port) = port.parse::<u16>() else { return text.into() };
    let (scheme, host) = (if port == 443 { "https" } else { "http" }, if host.is_empty() { "127.0.0.1" } else { host });
    format!("{scheme}://{host}:{port}{}", &text[authority.len()..])
}

impl fmt::Display for UpstreamUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Http(authority) => write!(f, "http://{authority}"),
            Self::Https(authority) => write!(f, "https://{authority}"),
            Self::H2c(authority) => write!(f, "h2c://{authority}"),
            Self::Smtp(authority) => write!(f, "smtp://{authority}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_upstream_is_read_as_other_proxies_spell_it() {
        for (text, read) in [
            ("localhost:3000", "http://localhost:3000"),
            ("[::1]:3000/", "http://[::1]:3000"),
            ("app.example:443", "https://app.example:443"),
            (":3000", "http://127.0.0.1:3000"),
            ("3000", "http://127.0.0.1:3000"),
            ("grpc://app:50051", "h2c://app:50051"),
            ("/run/app.sock", "unix:/run/app.sock"),
            ("unix//run/app.sock", "unix:/run/app.sock"),
            ("http://unix:/run/app.sock:/", "unix:/run/app.sock"),
            ("http://unix:80", "http://unix:80"),
        ] {
            assert_eq!(text.parse::<UpstreamUrl>().map(|url| url.to_string()).as_deref(), Ok(read));
        }
        for text in ["app.example", "localhost:99999", "localhost:3000/api", "//localhost:3000", "user@app:3000"] {
            assert!(text.parse::<UpstreamUrl>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seed::seeded(1000))]

        #[test]
        fn an_upstream_prints_as_it_was_written_and_has_no_path(
            url in "(https?|h2c)://([a-z]{1,9}|\\[::1\\])(:[1-9][0-9]{0,3})?",
            path in "/[a-z]{1,5}|/?[?#][a-z]{1,5}",
        ) {
            prop_assert_eq!(url.parse::<UpstreamUrl>().map(|read| read.to_string()), Ok(url.clone()));
            let error = format!("{url}{path}").parse::<UpstreamUrl>().unwrap_err();
            prop_assert!(error.ends_with(&format!("write {url}")), "{}", error);
        }
    }
}
