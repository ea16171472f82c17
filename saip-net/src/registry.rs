//! Asks one registry, and believes only what its key has signed.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use http::{Method, header};
use http_body_util::{BodyExt, Full, Limited};
use saip_proto::PublicKey;
use saip_proto::registry::{
    Action, Blob, Checkpoint, Envelope, Feed, Growth, Inclusion, Lookup, Payload, Request, Seed,
};
use serde::de::DeserializeOwned;
use serde_json::Value;
use zeroize::Zeroizing;

use crate::seal::ReplyKey;
use crate::{now, random, web};

const MAX_ANSWER_LEN: usize = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(30);
/// How far the registry's clock may be from ours, in seconds.
const CLOCK_SKEW: u64 = 300;

#[derive(Clone)]
pub struct Registry {
    pub url: String,
    pub key: PublicKey,
    pub http: web::Client<Full<Bytes>>,
}

#[derive(Debug, thiserror::Error)]
#[error("the registry answered {status}: {}", detail.escape_debug().to_string().replace("\\'", "'").replace("\\\"", "\""))]
pub struct Refused {
    pub status: u16,
    detail: String,
}

/// The log does not begin with what it held before.
#[derive(Debug, thiserror::Error)]
#[error("the log has been REWRITTEN: it does not extend its own checkpoint of {0} entries")]
pub struct Rewritten(u64);

impl Registry {
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.exchange(Method::GET, path, Vec::new()).await
    }

    pub async fn get_signed<T: Payload>(&self, path: &str) -> Result<T> {
        self.open(&self.get(path).await?)
    }

    /// A request for this registry, to be signed.
    pub fn request(&self, action: Action) -> Result<Request> {
        Ok(Request { registry: self.key, ts: now(), nonce: Blob(random::<16>()?.to_vec()), action })
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        action: Action,
        sign: impl FnOnce(&Request) -> Result<Envelope>,
    ) -> Result<T> {
        let request = self.request(action)?;
        self.exchange(Method::POST, &request.action.name(), serde_json::to_vec(&sign(&request)?)?).await
    }

    pub async fn lookup(&self, id: &str) -> Result<Lookup> {
        let lookup: Lookup = self.get_signed(&format!("keys/{id}")).await?;
        ensure!(lookup.id == id, "the answer is for another id");
        ensure!(now().abs_diff(lookup.issued) <= CLOCK_SKEW, "the answer is stale, or a clock is wrong");
        Ok(lookup)
    }

    pub async fn feed(&self, after: u64) -> Result<Feed> {
        self.page(after, "").await
    }

    /// A registry that keeps no vendor's requests passes over the query.
    pub async fn feed_with_requests(&self, after: u64) -> Result<Feed> {
        self.page(after, "?requests=true").await
    }

    async fn page(&self, after: u64, query: &str) -> Result<Feed> {
        let feed: Feed = self.get_signed(&format!("feed/{after}{query}")).await?;
        ensure!(
            feed.after == after && now().abs_diff(feed.issued) <= CLOCK_SKEW,
            "the feed is stale, or a clock is wrong"
        );
        ensure!(feed.events.iter().all(|(place, _)| (after + 1..1 << 62).contains(place)), "the feed is out of order");
        Ok(feed)
    }

    /// `ask` makes the action for a reply key.
    pub async fn seed(
        &self,
        ask: impl FnOnce(Blob) -> Result<Action>,
        sign: impl FnOnce(&Request) -> Result<Envelope>,
    ) -> Result<(Seed, Zeroizing<[u8; 32]>)> {
        let reply_key = ReplyKey::generate()?;
        let seed: Seed = self.open(&self.post(ask(reply_key.public.clone())?, sign).await?)?;
        reply_key.open(&seed.sealed).map(|bytes| (seed, bytes))
    }

    /// The latest checkpoint, which is proved to extend `known`.
    pub async fn checkpoint(&self, known: Option<&Envelope>) -> Result<(Envelope, Checkpoint)> {
        let known =
            known.map(|known| known.open_from::<Checkpoint>(&self.key)).transpose().context("the saved checkpoint")?;
        let growth: Growth = self.get(&format!("log/{}", known.as_ref().map_or(0, |known| known.size))).await?;
        let latest: Checkpoint = self.open(&growth.checkpoint)?;
        match known.filter(|known| !latest.extends(known, &growth.consistency)) {
            Some(known) => Err(Rewritten(known.size).into()),
            None => Ok((growth.checkpoint, latest)),
        }
    }

    /// An entry that is proved to be under the checkpoint.
    pub async fn entry(&self, checkpoint: &Checkpoint, index: u64) -> Result<String> {
        let inclusion: Inclusion = self.get(&format!("log/{}/{index}", checkpoint.size)).await?;
        ensure!(checkpoint.includes(index, &inclusion), "entry {index} is not in the log that the registry has signed");
        Ok(inclusion.entry)
    }

    fn open<T: Payload>(&self, envelope: &Envelope) -> Result<T> {
        envelope.open_from(&self.key).context("the registry's answer is not believed")
    }

    async fn exchange<T: DeserializeOwned>(&self, method: Method, path: &str, body: Vec<u8>) -> Result<T> {
        let request = http::Request::builder()
            .method(method)
            .uri(format!("{}/{path}", self.url))
            .header(header::CONTENT_TYPE, "application/json");
        let exchange = async {
            let (head, body) = self.http.request(request.body(body.into())?).await?.into_parts();
            Ok((
                head.status,
                Limited::new(body, MAX_ANSWER_LEN).collect().await.map_err(|error| anyhow!(error))?.to_bytes(),
            ))
        };
        let answer = tokio::time::timeout(PATIENCE, exchange).await.context("it is silent").flatten();
        let (status, body) = answer.with_context(|| format!("cannot ask {}", self.url))?;
        if !status.is_success() {
            let problem: Value = serde_json::from_slice(&body).unwrap_or_default();
            return Err(Refused {
                status: status.as_u16(),
                detail: problem["detail"].as_str().unwrap_or_default().chars().take(500).collect(),
            }
            .into());
        }
        serde_json::from_slice(&body).with_context(|| format!("{} does not answer as a registry does", self.url))
    }
}

/// Whether a vendor with these `re` tags lets the registry at `url` answer for it.
pub fn is_among(url: &str, named: &[String]) -> bool {
    named.is_empty() || named.iter().any(|named| host(named) == host(url))
}

/// The host and port of a URL, or of an `re` tag, which may be either.
pub fn host(url: &str) -> &str {
    url.split_once("://").map_or(url, |(_, rest)| rest).split('/').next().unwrap_or_default().trim_end_matches(":443")
}
