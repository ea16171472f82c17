//! The arguments that say what to sign, and with which key.

use std::path::PathBuf;

use anyhow::{Context, Result};
use http::{Method, Uri};
use saip_agent::{Agent, AgentId, Mode};

#[derive(clap::Args)]
#[group(id = "signing")]
pub struct Arguments {
    /// A file from `saip keygen`, or an Ed25519 private key as PEM, OpenSSH, JWK or base64
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The id to sign for [default: the key file's]
    #[arg(long)]
    id: Option<String>,
    /// The request's method [default: GET, or POST with --data]
    #[arg(long, short = 'X')]
    method: Option<String>,
    /// Send the public key in the header (pk)
    #[arg(long)]
    pk: bool,
    /// Sign with a one-time key that the key file certifies (rpk and rcert)
    #[arg(long, conflicts_with = "pk")]
    rcert: bool,
    /// The URL. Its path and query are signed exactly as written
    #[arg(value_parser = parse_url)]
    pub url: Uri,
}

impl Arguments {
    /// The request's method, and the value of its `SAIP` header.
    pub fn header(&self, default_method: &str) -> Result<(Method, String)> {
        let id = self.id.as_deref().map(AgentId::parse).transpose().context("--id")?;
        let method = self.method.as_deref().unwrap_or(default_method).to_ascii_uppercase();
        let method: Method = method.parse().context("--method")?;
        let mode = match (self.pk, self.rcert) {
            (true, _) => Mode::InHeader,
            (_, true) => Mode::OneTime,
            _ => Mode::Published,
        };
        let value = Agent::open(&self.key, id)?.sign(method.as_str(), &self.target(), mode)?;
        Ok((method, value))
    }

    /// The path and query as a client sends them.
    pub fn target(&self) -> String {
        match self.url.query() {
            Some(query) => format!("{}?{query}", self.url.path()),
            None => self.url.path().to_owned(),
        }
    }
}

fn parse_url(text: &str) -> Result<Uri, String> {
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
