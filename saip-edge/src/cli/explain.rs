//! `saip-edge explain`.

use std::io::Read;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use http::{HeaderMap, HeaderName, HeaderValue, Uri, header};
use saip_limits::clock::Now;

use super::DaemonAddress;
use crate::config;
use crate::daemon::local_runtime;
use crate::explain::{Explanation, SavedRequest, explain};
use crate::output::{printable, say};

#[derive(clap::Args)]
pub struct Arguments {
    /// The request's URL, with --header; or a file that holds a whole HTTP/1 request, or - for standard input
    #[arg(value_name = "URL|FILE")]
    request: String,
    /// A header line, or @FILE with several; may repeat
    #[arg(long, short = 'H', value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// The method, with a URL [default: GET, or POST with --data]
    #[arg(long, short = 'X')]
    method: Option<String>,
    /// The body, with a URL: text or @FILE
    #[arg(long, short)]
    data: Option<String>,
    /// The address that the request came from
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    client: IpAddr,
    /// Judge it at this time, in Unix seconds [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<u32>,
    #[command(flatten)]
    daemon: DaemonAddress,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let request = arguments.saved()?;
    let config = match &arguments.daemon.config {
        Some(path) => config::load(path)?,
        None => config::without_file()?,
    };
    let now = arguments.at.map_or(Now::read(), |at| Now { unix_ms: u64::from(at) * 1000, ..Now::read() });
    let socket = arguments.daemon.socket().ok();
    let Explanation { steps, is_served } =
        local_runtime()?.block_on(explain(config, socket.as_deref(), &request, now))?;
    for (heading, text) in steps {
        for (number, line) in text.lines().enumerate() {
            let line = printable(line);
            say(format_args!("{:16}{line}", if number == 0 { heading } else { "" }))?;
        }
    }
    ensure!(is_served, "the request would be refused");
    Ok(())
}

impl Arguments {
    fn saved(&self) -> Result<SavedRequest> {
        let (mut headers, client) = (HeaderMap::new(), self.client);
        let Parts { method, url, body } =
            if self.request.starts_with('/') && !Path::new(&self.request).is_file() || self.request.contains("://") {
                let method = self.method.as_deref().unwrap_or(if self.data.is_some() { "POST" } else { "GET" });
                Parts {
                    method: method.to_ascii_uppercase(),
                    url: self.request.clone(),
                    body: self.data.as_deref().map(text_or_file).transpose()?.unwrap_or_default(),
                }
            } else {
                parse(&read(&self.request)?, &mut headers).with_context(|| self.request.clone())?
            };
        for given in &self.header {
            for line in saip_proto::decode_text(&text_or_file(given)?)?.lines().filter(|line| !line.trim().is_empty()) {
                let (name, value) = line.split_once(':').context("write a header as `Name: value`")?;
                headers.append(
                    name.trim().parse::<HeaderName>().context("write a header as `Name: value`")?,
                    value.trim().parse()?,
                );
            }
        }
        let url: Uri = url.parse().context("the URL or target cannot be read")?;
        if let Some(authority) = url.authority() {
            headers.entry(header::HOST).or_insert(authority.as_str().parse()?);
        }
        let target = [url.path()].into_iter().chain(url.query()).collect::<Vec<_>>().join("?");
        Ok(SavedRequest { method, target, is_https: url.scheme_str() != Some("http"), headers, body, client })
    }
}

/// A request without its headers.
struct Parts {
    method: String,
    /// Or only the target.
    url: String,
    body: Vec<u8>,
}

/// Reads a saved request, and adds its headers to `headers`.
fn parse(bytes: &[u8], headers: &mut HeaderMap) -> Result<Parts> {
    // An editor may have added a byte-order mark or UTF-16.
    let is_utf16 = bytes.iter().take(4).any(|byte| *byte == 0);
    let bytes = if is_utf16 {
        saip_proto::decode_text(bytes)?.into_bytes()
    } else {
        bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes).into()
    };
    let ((head, mut rest), mut fields) = (split_head(&bytes), [httparse::EMPTY_HEADER; 256]);
    let mut request = httparse::Request::new(&mut fields);
    match request.parse(&head) {
        Ok(httparse::Status::Complete(_)) => {}
        Err(httparse::Error::HeaderName | httparse::Error::HeaderValue) => {
            bail!("a line of its head is not like `Name: value`; has a long header been wrapped?")
        }
        _ => bail!("this is no HTTP/1 request; it begins like `GET /path HTTP/1.1`"),
    }
    for field in request.headers.iter() {
        headers.append(field.name.parse::<HeaderName>()?, HeaderValue::from_bytes(field.value)?);
    }
    let mut body = Vec::new();
    if headers.contains_key(header::TRANSFER_ENCODING) {
        while let Ok(httparse::Status::Complete((start, size @ 1..))) = httparse::parse_chunk_size(rest) {
            let (chunk, after) =
                rest[start..].split_at_checked(size as usize).context("a chunk of the body is cut short")?;
            body.extend(chunk);
            rest = after.trim_ascii_start();
        }
    } else {
        let length = headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        body.extend(
            length
                .map_or(Some(rest.trim_ascii_end()), |length| rest.get(..length))
                .context("the body is shorter than its Content-Length")?,
        );
    }
    Ok(Parts { method: request.method.unwrap_or_default().into(), url: request.path.unwrap_or_default().into(), body })
}

/// The head, and the body as it is. An editor may have padded the head's lines, ended them otherwise, or lost the empty one.
fn split_head(bytes: &[u8]) -> (Vec<u8>, &[u8]) {
    let (mut head, mut rest) = (Vec::new(), bytes.trim_ascii_start());
    let ending = if rest.contains(&b'\n') { b'\n' } else { b'\r' };
    for line in rest.split_inclusive(|byte| *byte == ending) {
        rest = &rest[line.len()..];
        if line.trim_ascii().is_empty() {
            break;
        }
        head.extend([line.trim_ascii_end(), b"\n"].concat());
    }
    head.push(b'\n');
    (head, rest)
}

fn text_or_file(given: &str) -> Result<Vec<u8>> {
    given.strip_prefix('@').map_or_else(|| Ok(given.into()), read)
}

fn read(path: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match path {
        "-" => std::io::stdin().read_to_end(&mut bytes).map(|_| bytes),
        _ => std::fs::read(PathBuf::from(path)),
    }
    .with_context(|| format!("cannot read {path}"))
}
