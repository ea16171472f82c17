//! Key directories of any protocol: cached, merged and bounded.
//!
//! As with DNS, those that a verified request has needed are *proven*, and have a cache and a share of the
//! fetches to themselves.

mod entry;

use std::marker::PhantomData;
use std::sync::Arc;

use entry::{Entry, Listing};
use foldhash::HashMap;
use parking_lot::Mutex;
use saip_limits::clock::monotonic;
use saip_limits::{Allowance, Bounds, Cache, KeyedHash, Owner, registered_domain};
pub use saip_net::fetch::FetchConfig as DirectoryConfig;
use saip_net::fetch::{DIRECTORY_PATIENCE, Fetcher, Unavailable, conditions, lifetime, stated_lifetime, temporary};
use saip_proto::Outcome;
use saip_proto::web_bot_auth::DirectoryUrl;
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::dns::addresses;
use super::queue::LookupQueue;
use super::{Dns, NoKey};
use crate::batch::Reputation;
use crate::steps;

const PROVEN: usize = 4096;
const UNPROVEN: usize = 1024;
const TOO_MANY: &str = "too many new directories are being fetched";
/// The fetches of unproven directories that senders of one reputation may cause in a second.
const UNPROVEN_FETCHES: Bounds = Bounds { total: 100, each: 20 };

#[derive(Clone)]
pub struct Directories(Arc<Inner>);

/// A key as one kind of directory lists it.
pub trait Listed: Sized + Send + Sync + 'static {
    const MEDIA_TYPE: &str;

    fn read_all(body: &[u8]) -> Result<Vec<Self>, String>;

    /// For `explain`.
    fn describe(&self) -> String;
}

/// A directory's keys.
pub struct Directory<K> {
    key: u128,
    entry: Entry,
    /// Whose share it takes once it is proven, or `None` if it is so already.
    unproven_of: Option<Owner>,
    kind: PhantomData<K>,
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

    /// A directory that lacks a key which `is_wanted` is fetched again, unless that was done lately. `sender` is the
    /// reputation of whoever has named the URL. One that the operator has named counts as proven.
    pub async fn keys<K: Listed>(
        &self,
        url: &DirectoryUrl,
        is_wanted: impl Fn(&K) -> bool,
        sender: Option<Reputation>,
    ) -> Result<Directory<K>, NoKey> {
        let parts = [K::MEDIA_TYPE.as_bytes(), url.host.as_bytes(), &url.port.to_le_bytes(), url.target.as_bytes()];
        let (key, now) = (self.0.hash.of(&parts), monotonic());
        let proven = self.0.caches[1].get(key);
        let unproven_sender = sender.filter(|_| proven.is_none());
        let held = proven.or_else(|| self.0.caches[0].get(key)).filter(|entry| now < entry.expires_at);
        let entry = match held {
            Some(entry) if now < entry.retry_at || entry.keys().iter().any(is_wanted) => {
                if now >= entry.refresh_at {
                    drop(self.start::<K>(key, url, unproven_sender));
                }
                Ok(entry)
            }
            held => {
                let mut arrival = self.start::<K>(key, url, unproven_sender);
                let fetched = Box::pin(async { arrival.as_mut()?.wait_for(Option::is_some).await.ok()?.clone() }).await;
                fetched.or(held).ok_or_else(|| temporary(TOO_MANY))
            }
        };
        let usable = entry.and_then(|entry| entry.listing.as_ref().map(drop).map_err(Clone::clone).map(|()| entry));
        let entry = usable.map_err(|(outcome, cause)| NoKey {
            outcome,
            cause: format!("the directory {url} cannot be used: {cause}"),
        })?;
        Ok(Directory { key, entry, unproven_of: unproven_sender.map(|_| owner(url)), kind: PhantomData })
    }

    /// For a directory whose key has verified a request.
    pub fn prove<K>(&self, Directory { key, entry, unproven_of, .. }: &Directory<K>) {
        let [unproven, proven] = &self.0.caches;
        if let Some(owner) = unproven_of.filter(|_| !proven.contains(*key)) {
            proven.insert(*key, unproven.remove(*key).unwrap_or_else(|| entry.clone()), || owner);
        }
    }

    /// Starts a fetch, or joins the one under way. `unproven_sender` is `None` for a proven directory.
    fn start<K: Listed>(
        &self,
        key: u128,
        url: &DirectoryUrl,
        unproven_sender: Option<Reputation>,
    ) -> Option<watch::Receiver<Option<Entry>>> {
        let (mut under_way, now) = (self.0.under_way.lock(), monotonic());
        if let Some(arrival) = under_way.get(&key) {
            return Some(arrival.clone());
        }
        let (owner, is_proven) = (owner(url), unproven_sender.is_none());
        if let Some(reputation) = unproven_sender {
            self.0.allowances.lock()[reputation.suspect().map_or(0, |(kind, _)| kind + 1)].take(owner, now).ok()?;
        }
        let ticket = self.0.queues[usize::from(is_proven)].enter(owner, Reputation::Good, now).ok()?;
        let (shared, url, (sender, arrival)) = (self.0.clone(), url.clone(), watch::channel(None));
        self.0.runtime.spawn(async move {
            let cache = || &shared.caches[usize::from(is_proven || shared.caches[1].contains(key))];
            let known = cache().get(key).and_then(|entry| entry.listing.ok());
            let fetch = ticket.run(|| shared.fetch::<K>(&url, known.as_ref(), is_proven));
            let fetched = match tokio::time::timeout(DIRECTORY_PATIENCE, fetch).await {
                Ok(ran) => ran.unwrap_or_else(|_| Err(temporary(TOO_MANY).into())),
                Err(_) => Err(temporary("it did not answer within 3 s").into()),
            };
            let (cache, cause) = (cache(), fetched.as_ref().err().map(|unavailable| unavailable.failure.1.clone()));
            let entry = Entry::after(fetched, cache.get(key), monotonic());
            steps::note("fetch", || match cause {
                None => entry.keys::<K>().iter().fold(format!("{url}:"), |text, key| text + "\n" + &key.describe()),
                Some(cause) => format!("{url}: {cause}"),
            });
            cache.insert(key, entry.clone(), || owner);
            shared.under_way.lock().remove(&key);
            sender.send_replace(Some(entry));
        });
        under_way.insert(key, arrival.clone());
        Some(arrival)
    }
}

impl Inner {
    async fn fetch<K: Listed>(
        &self,
        url: &DirectoryUrl,
        known: Option<&Listing>,
        is_proven: bool,
    ) -> Result<Listing, Unavailable> {
        let asked = known.map(|known| known.conditions.clone()).unwrap_or_default();
        let lookup = |host: String| async move { addresses(&self.dns, &host, is_proven).await };
        let (headers, body) = self.fetcher.directory(url, K::MEDIA_TYPE, &asked, lookup).await?;
        if let (None, Some(known)) = (&body, known) {
            return Ok(Listing { lifetime: stated_lifetime(&headers).unwrap_or(known.lifetime), ..known.clone() });
        }
        let keys = K::read_all(&body.unwrap_or_default()).map_err(|cause| (Outcome::PermError, cause))?;
        Ok(Listing { keys: Arc::new(keys), lifetime: lifetime(&headers), conditions: conditions(&headers).into() })
    }
}

impl<K: Listed> Directory<K> {
    pub fn keys(&self) -> &[K] {
        self.entry.keys()
    }
}

/// Made-up paths must not use up the share of their host's own directory.
fn owner(url: &DirectoryUrl) -> Owner {
    Owner::named(&[registered_domain(&url.host).as_bytes(), &[url.is_well_known().into()]])
}
