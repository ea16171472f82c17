//! `saip doctor URL`. It fetches and reads a Web Bot Auth directory with an edge's own code.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use http::{HeaderMap, header};
use saip_net::dns::Client;
use saip_net::fetch::{self, Conditions, DIRECTORY_PATIENCE, FetchConfig, Fetcher};
use saip_proto::web_bot_auth::{DIRECTORY_MEDIA_TYPE, DirectoryUrl, ListedKey, WebKey, read_directory};
use serde_json::Value;

use crate::output::say;
use crate::{ca_file, stores};

/// In seconds.
const SHORT_LIFETIME: u64 = 60;
const WEEK: u64 = 7 * 86_400;

pub async fn run(url: &str, dns: &Client, key: Option<&Path>, ca_file: Option<&Path>) -> Result<()> {
    let url: DirectoryUrl = url.parse()?;
    let (headers, body) = fetch(&url, dns, ca_file).await?;
    let keys = read_directory(&body).map_err(|cause| anyhow!("an edge cannot use {url} (permerror): {cause}"))?;
    check_headers(&headers)?;
    check_entries(&body, keys.len())?;

    let now = saip_net::now();
    for listed in &keys {
        describe(listed, now)?;
    }
    let has_earlier = |(place, listed): (usize, &ListedKey)| {
        listed.kid.is_some() && keys[..place].iter().any(|it| it.kid == listed.kid)
    };
    if keys.iter().enumerate().any(has_earlier) {
        say("warning: several keys have the same kid, and an edge tries only the first of them that is in date")?;
    }
    let mut usable = Vec::from_iter(keys.iter().filter(|listed| obstacle(listed, now).is_none()));
    ensure!(!usable.is_empty(), "it has no key that an edge can use");
    if let Some(path) = key {
        let thumbprint = WebKey::Ed25519(stores::open_any(path)?.public_key()).thumbprint();
        usable.retain(|listed| listed.thumbprint == thumbprint);
        ensure!(
            !usable.is_empty(),
            "the key in {} is not among the usable ones; its thumbprint is {thumbprint}",
            path.display()
        );
    }
    if usable.iter().all(|listed| *listed.lifetime.end() < now + WEEK) {
        say("warning: the last key expires within a week")?;
    }
    if !url.is_well_known() {
        say("warning: this is not the host's well-known directory, so its agents are named by the URL, not the host")?;
    }
    say(format_args!("ok: an edge would verify agents of {}", url.vendor()))
}

/// Unlike an edge, it goes on to an address that is not public, so that a directory can be tried before it is.
async fn fetch(url: &DirectoryUrl, dns: &Client, ca_file: Option<&Path>) -> Result<(HeaderMap, Bytes)> {
    let failed = |(outcome, cause): fetch::Failure| anyhow!("an edge cannot use {url} ({outcome}): {cause}");
    let allow_networks = vec!["0.0.0.0/0".parse()?, "::/0".parse()?];
    let fetcher = Fetcher::new(FetchConfig { roots: ca_file::read(ca_file)?, allow_networks, setting: "" });
    let (started, unconditional) = (Instant::now(), Conditions::new());
    let lookup = async |host: String| dns.addresses(&host).await;
    let fetched =
        tokio::time::timeout(DIRECTORY_PATIENCE, fetcher.directory(url, DIRECTORY_MEDIA_TYPE, &unconditional, lookup));
    let (headers, body) = fetched
        .await
        .map_err(|_| failed(fetch::temporary(format!("it did not answer within {} s", DIRECTORY_PATIENCE.as_secs()))))?
        .map_err(|unavailable| failed(unavailable.failure))?;
    say(format_args!("{url} answered in {} ms", started.elapsed().as_millis()))?;

    let (strict, uri) = (Fetcher::new(FetchConfig::default()), url.to_string().parse()?);
    if strict.allowed(&uri, dns.addresses(&url.host)).await.is_err() {
        say(
            "  warning: its address is not public, so only an edge whose directories.allow_networks lists it fetches it",
        )?;
    }
    Ok((headers, body.unwrap_or_default()))
}

fn check_headers(headers: &HeaderMap) -> Result<()> {
    let served_as = headers.get(header::CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
    let media_type = served_as.split(|&byte| byte == b';').next().unwrap_or_default().trim_ascii();
    if !media_type.eq_ignore_ascii_case(DIRECTORY_MEDIA_TYPE.as_bytes()) {
        say(format_args!(
            "  warning: its Content-Type is \"{}\", and other verifiers may demand {DIRECTORY_MEDIA_TYPE}",
            served_as.escape_ascii()
        ))?;
    }
    let lifetime = fetch::lifetime(headers);
    say(format_args!("  an edge keeps it for {lifetime} s"))?;
    if lifetime < SHORT_LIFETIME {
        say("  warning: verifiers must fetch it very often; send Cache-Control: max-age=3600")?;
    }
    Ok(())
}

/// Finds what [`read_directory`] passes over in silence.
fn check_entries(body: &[u8], readable: usize) -> Result<()> {
    let set: Value = serde_json::from_slice(body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body))?;
    let entries = match set["keys"].as_array() {
        Some(entries) => entries.as_slice(),
        None => {
            say("  warning: it is a bare JWK, and other verifiers may demand {\"keys\": [...]}")?;
            std::slice::from_ref(&set)
        }
    };
    ensure!(
        entries.iter().all(|entry| entry.get("d").is_none()),
        "it publishes a private key (`d`), with which anyone can sign as you; replace that key"
    );
    if entries.len() > readable {
        say(format_args!(
            "  warning: an edge passes over {} of its {} keys; it reads well-formed Ed25519, P-256 and RSA signing keys",
            entries.len() - readable,
            entries.len()
        ))?;
    }
    Ok(())
}

fn describe(listed: &ListedKey, now: u64) -> Result<()> {
    say(format_args!("{} {}", listed.key.algorithm(), listed.thumbprint))?;
    if let Some(kid) = listed.kid.as_ref().filter(|kid| **kid != listed.thumbprint) {
        say(format_args!(
            "  warning: its kid is {kid:?}; an edge takes either as `keyid`, and other verifiers may take only the thumbprint"
        ))?;
    }
    obstacle(listed, now).map_or(Ok(()), |obstacle| say(format_args!("  warning: {obstacle}")))
}

/// Why an edge would refuse a signature under the key.
fn obstacle(listed: &ListedKey, now: u64) -> Option<String> {
    match (*listed.lifetime.start(), *listed.lifetime.end()) {
        _ if WebKey::is_test_key(&listed.thumbprint) => {
            Some("it is an RFC's test key, which anyone can sign with".into())
        }
        (_, end) if now > end => Some(format!("it expired at {end}")),
        (start, _) if now < start => Some(format!("it is not valid before {start}")),
        _ => None,
    }
}
