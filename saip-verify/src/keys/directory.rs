//! Web Bot Auth's key directories: cached, merged and bounded.
//!
//! As with DNS, those that a verified request has needed are *proven*, and have a cache and a share of the
//! fetches to themselves.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use http::header;
use parking_lot::Mutex;
use saip_limits::clock::{SECOND, monotonic};
use saip_limits::{Allowance, Bounds, Cache, KeyedHash, Owner, registered_domain};
pub use saip_net::fetch::FetchConfig as DirectoryConfig;
use saip_net::fetch::{self, Failure, Fetcher, lifetime, temporary};
use saip_proto::Outcome;
use saip_proto::web_bot_auth::{DirectoryUrl, ListedKey, read_directory};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::dns::addresses;
use super::queue::LookupQueue;
use super::{Dns, NoKey};
use crate::batch::Reputation;
use crate::steps;

const PROVEN: usize = 4096;
const UNPROVEN: usize = 1024;
/// For one fetch, its time in the queue included.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long keys are used past their lifetime while their directory fails.
const GRACE: u64 = 3600 * SECOND;
/// The least time between fetches after a failure, or for a key that the directory lacked.
const PAUSE: u64 = 5 * SECOND;
const TOO_MANY: &str = "too many new directories are being fetched";
/// The fetches of unproven directories that senders of one reputation may cause in a second.
const UNPROVEN_FETCHES: Bounds = Bounds { total: 100, each: 20 };

#[derive(Clone)]
pub struct Directories(Arc<Inner>);

/// A directory's keys.
pub struct Directory {
    key: u128,
    entry: Entry,
    /// Whose share it takes once it is proven, or `None` if it is so already.
    unproven_of: Option<Owner>,
}

struct Inner {
    fetcher: Fetcher,
    dns: Dns,
    runtime: Handle,
    hash: KeyedHash,
    /// The unproven, then the proven.
    caches: [Cache<Entry>; 2],
    queues: [LookupQueue; 2],
    /// For good senders, and for each kind of suspect.
    allowances: Mutex<[Allowance; 3]>,
    under_way: Mutex<HashMap<u128, watch::Receiver<Option<Entry>>>>,
}

#[derive(Clone)]
struct Entry {
    keys: Result<Arc<[ListedKey]>, Failure>,
    tried_at: u64,
    refresh_at: u64,
    /// After this a request waits for a fetch.
    expires_at: u64,
    /// After this the keys are not used even if that fails.
    ends_at: u64,
}

impl Directories {
    pub fn new(config: DirectoryConfig, dns: Dns, runtime: Handle) -> Self {
        Self(Arc::new(Inner {
            fetcher: Fetcher::new(config),
            dns,
            runtime,
            hash: KeyedHash::random(),
            caches: [UNPROVEN, PROVEN].map(Cache::new),
            queues: Default::default(),
            allowances: [UNPROVEN_FETCHES; 3].map(Allowance::per_second).into(),
            under_way: Mutex::default(),
        }))
    }

    /// A directory that lacks the `wanted` thumbprint is fetched again, unless that was done lately.
    pub async fn keys(&self, url: &DirectoryUrl, wanted: &str, reputation: Reputation) -> Result<Directory, NoKey> {
        let (key, now) =
            (self.0.hash.of(&[url.host.as_bytes(), &url.port.to_le_bytes(), url.target.as_bytes()]), monotonic());
        let proven = self.0.caches[1].get(key);
        let unproven_sender = proven.is_none().then_some(reputation);
        let held = proven.or_else(|| self.0.caches[0].get(key)).filter(|entry| now < entry.expires_at);
        let entry = match held {
            Some(entry) if now < entry.tried_at + PAUSE || entry.key(wanted).is_some() => {
                if unproven_sender.is_none() && now >= entry.refresh_at {
                    drop(self.start(key, url, None));
                }
                Ok(entry)
            }
            held => {
                let mut arrival = self.start(key, url, unproven_sender);
                let fetched = Box::pin(async { arrival.as_mut()?.wait_for(Option::is_some).await.ok()?.clone() }).await;
                fetched.or(held).ok_or_else(|| temporary(TOO_MANY))
            }
        };
        let usable = entry.and_then(|entry| entry.keys.as_ref().map(drop).map_err(Clone::clone).map(|()| entry));
        let entry = usable.map_err(|(outcome, cause)| NoKey {
            outcome,
            cause: format!("the directory {url} cannot be used: {cause}"),
        })?;
        Ok(Directory { key, entry, unproven_of: unproven_sender.map(|_| owner(url)) })
    }

    /// For a directory whose key has verified a request.
    pub fn prove(&self, Directory { key, entry, unproven_of }: &Directory) {
        let [unproven, proven] = &self.0.caches;
        if let Some(owner) = unproven_of.filter(|_| !proven.contains(*key)) {
            proven.insert(*key, unproven.remove(*key).unwrap_or_else(|| entry.clone()), || owner);
        }
    }

    /// Starts a fetch, or joins the one under way. `unproven_sender` is `None` for a proven directory.
    fn start(
        &self,
        key: u128,
        url: &DirectoryUrl,
        unproven_sender: Option<Reputation>,
    ) -> Option<watch::Receiver<Option<Entry>>> {
        let (mut under_way, now) = (self.0.under_way.lock(), monotonic());
        if let Some(arrival) = under_way.get(&key) {
            return Some(arrival.clone());
        }
        let owner = owner(url);
        if let Some(reputation) = unproven_sender {
            self.0.allowances.lock()[reputation.suspect().map_or(0, |(kind, _)| kind + 1)].take(owner, now).ok()?;
        }
        let ticket = self.0.queues[usize::from(unproven_sender.is_none())].enter(owner, Reputation::Good, now).ok()?;
        let (shared, url, (sender, arrival)) = (self.0.clone(), url.clone(), watch::channel(None));
        self.0.runtime.spawn(async move {
            let fetch = ticket.run(|| shared.fetch(&url, unproven_sender.is_none()));
            let fetched = match tokio::time::timeout(PATIENCE, fetch).await {
                Ok(ran) => ran.unwrap_or_else(|_| Err(temporary(TOO_MANY))),
                Err(_) => Err(temporary("it did not answer within 3 s")),
            };
            steps::note("fetch", || match &fetched {
                Ok((keys, _)) => keys
                    .iter()
                    .fold(format!("{url}:"), |text, it| format!("{text}\n{} {}", it.key.algorithm(), it.thumbprint)),
                Err((_, cause)) => format!("{url}: {cause}"),
            });
            let cache = &shared.caches[usize::from(shared.caches[1].contains(key))];
            let entry = Entry::after(fetched, cache.get(key), monotonic());
            cache.insert(key, entry.clone(), || owner);
            shared.under_way.lock().remove(&key);
            sender.send_replace(Some(entry));
        });
        under_way.insert(key, arrival.clone());
        Some(arrival)
    }
}

impl Inner {
    /// The keys, and their lifetime in seconds.
    async fn fetch(&self, url: &DirectoryUrl, is_proven: bool) -> Result<(Arc<[ListedKey]>, u64), Failure> {
        let request = http::Request::get(format!("https://{}{}", url.authority(), url.target))
            .header(header::ACCEPT, "application/http-message-signatures-directory+json, application/json")
            .header(header::USER_AGENT, fetch::USER_AGENT)
            .body(Default::default())
            .map_err(|_| (Outcome::PermError, "its URL cannot be sent".into()))?;
        let host = fetch::host(request.uri()).to_owned();
        let (headers, body) = self.fetcher.send(request, addresses(&self.dns, &host, is_proven)).await?;
        let keys = read_directory(&body).map_err(|error| (Outcome::PermError, error.to_string()))?;
        Ok((keys.into(), lifetime(&headers)))
    }
}

impl Directory {
    pub fn key(&self, thumbprint: &str) -> Option<&ListedKey> {
        self.entry.key(thumbprint)
    }
}

impl Entry {
    fn after(fetched: Result<(Arc<[ListedKey]>, u64), Failure>, before: Option<Self>, now: u64) -> Self {
        match (fetched, before.filter(|before| before.keys.is_ok() && now < before.ends_at)) {
            (Ok((keys, seconds)), _) => {
                let expires_at = now + seconds * SECOND;
                Self {
                    keys: Ok(keys),
                    tried_at: now,
                    refresh_at: now + seconds * SECOND / 4 * 3,
                    expires_at,
                    ends_at: expires_at + GRACE,
                }
            }
            // No request waits for a directory that is failing.
            (Err(_), Some(before)) => {
                Self { tried_at: now, refresh_at: now + PAUSE, expires_at: before.ends_at, ..before }
            }
            (Err(failure), None) => {
                Self { keys: Err(failure), tried_at: now, refresh_at: u64::MAX, expires_at: now + PAUSE, ends_at: now }
            }
        }
    }

    fn key(&self, thumbprint: &str) -> Option<&ListedKey> {
        self.keys.as_ref().ok()?.iter().find(|listed| listed.thumbprint == thumbprint)
    }
}

/// Made-up paths must not use up the share of their host's own directory.
fn owner(url: &DirectoryUrl) -> Owner {
    Owner::named(&[registered_domain(&url.host).as_bytes(), &[url.is_well_known().into()]])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_outlive_a_failing_directory_by_an_hour_and_no_more() {
        let fail = |before, seconds: u64| Entry::after(Err(temporary("down")), Some(before), seconds * SECOND);
        let kept = fail(fail(Entry::after(Ok(([].into(), 60)), None, 0), 61), 3659);
        assert_eq!((kept.keys.is_ok(), kept.expires_at), (true, 3660 * SECOND));
        assert!(fail(kept, 3660).keys.is_err());
    }
}
