//! The lists of addresses that crawlers' operators publish: fetched when first needed, refreshed, and kept on disk.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::RwLock;
use saip_crawlers::Purpose;
use saip_crawlers::ranges::RangeList;
use saip_limits::clock::Now;
use saip_net::fetch::{FetchConfig, Fetcher};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::crawler::Crawler;
use super::finding::Finding;
use super::list_state::{ListState, ListStatus};
use super::set::Crawlers;
use super::stored_list::StoredList;
use crate::keys::{Dns, addresses};
use crate::steps;

const MAX_LIST_LEN: usize = 4 << 20;
/// For one fetch, with its redirects.
const PATIENCE: Duration = Duration::from_secs(15);

/// Only the configuration and the catalogue name URLs, so no request can add to them.
#[derive(Clone)]
pub struct RangeLists(Arc<Inner>);

struct Inner {
    fetcher: Fetcher,
    dns: Dns,
    runtime: Handle,
    /// `None` keeps the lists only in memory.
    folder: Option<PathBuf>,
    /// By URL.
    lists: RwLock<HashMap<String, List>>,
    ended_fetches: AtomicU64,
}

#[derive(Default)]
struct List {
    state: ListState,
    /// It is closed when the fetch ends.
    under_way: Option<watch::Receiver<()>>,
}

/// Whether an address is in a crawler's ranges.
pub enum Place {
    Found(Finding),
    /// This fetch may yet show that it is.
    Awaited(watch::Receiver<()>),
}

impl RangeLists {
    pub fn new(config: FetchConfig, dns: Dns, runtime: Handle, folder: Option<PathBuf>) -> Self {
        let stored = folder.iter().flat_map(|folder| StoredList::read_all(folder));
        let lists =
            stored.map(|it| (it.url, List { state: ListState::stored(it.list, it.fetched_at), under_way: None }));
        let lists = RwLock::new(lists.collect());
        Self(Arc::new(Inner { fetcher: Fetcher::new(config), dns, runtime, folder, lists, ended_fetches: 0.into() }))
    }

    /// Starts the fetches that are due.
    pub fn place(&self, crawler: &Crawler, address: IpAddr) -> Place {
        if crawler.networks.contains(address) {
            return Place::Found(Finding::True);
        }
        let has_address = |list: &List| list.state.good.as_ref().is_some_and(|(good, _)| good.contains(address));
        if crawler.lists.iter().any(|url| self.0.lists.read().get(url).is_some_and(has_address)) {
            return Place::Found(Finding::True);
        }
        let now = Now::read().unix();
        crawler.lists.iter().for_each(|url| self.fetch_if_due(url, true, now));
        let lists = self.0.lists.read();
        let mut finding = if crawler.has_ranges() { Finding::False } else { Finding::NoCheck };
        for list in crawler.lists.iter().filter_map(|url| lists.get(url)) {
            match (&list.under_way, &list.state.good, &list.state.failure) {
                // A fetch may have ended since the first look.
                _ if has_address(list) => return Place::Found(Finding::True),
                // No request waits for a list that is failing.
                (Some(fetch), _, None) => return Place::Awaited(fetch.clone()),
                (_, None, Some((cause, _))) => {
                    finding = Finding::Unknown(format!("the ranges of {} cannot be had: {cause}", crawler.name));
                }
                _ => {}
            }
        }
        Place::Found(finding)
    }

    /// Waits for the fetches that could change what is found.
    pub async fn find(&self, crawler: &Crawler, address: IpAddr) -> Finding {
        loop {
            match self.place(crawler, address) {
                Place::Found(finding) => return finding,
                Place::Awaited(mut fetch) => _ = fetch.changed().await,
            }
        }
    }

    /// Fetches again those of the crawlers' lists that are a day old. One that has never come waits for a claim.
    pub fn refresh(&self, crawlers: &Crawlers, now: u64) {
        for url in crawlers.all().iter().flat_map(|crawler| &crawler.lists) {
            if self.0.lists.read().get(url).is_some_and(|list| list.state.good.is_some()) {
                self.fetch_if_due(url, false, now);
            }
        }
    }

    /// It changes whenever a list may have.
    pub fn edition(&self) -> u64 {
        self.0.ended_fetches.load(SeqCst)
    }

    /// All the ranges of search crawlers that are known.
    pub fn of_search(&self, crawlers: &Crawlers) -> RangeList {
        let lists = self.0.lists.read();
        let fetched = |url| Some(&lists.get(url)?.state.good.as_ref()?.0);
        let all = for_search(crawlers).flat_map(|it| it.lists.iter().filter_map(fetched).chain([&it.networks]));
        RangeList::of(all.flat_map(RangeList::networks).copied())
    }

    /// Fetches those of them that no claim has asked for yet.
    pub fn fetch_for_search(&self, crawlers: &Crawlers, now: u64) {
        for_search(crawlers).flat_map(|crawler| &crawler.lists).for_each(|url| self.fetch_if_due(url, false, now));
    }

    pub fn status(&self, url: &str) -> ListStatus {
        self.0.lists.read().get(url).map_or_else(|| ListState::default().status(url), |list| list.state.status(url))
    }

    fn fetch_if_due(&self, url: &str, is_doubted: bool, now: u64) {
        let is_due = |list: &List| list.under_way.is_none() && list.state.is_due(is_doubted, now);
        if !self.0.lists.read().get(url).is_none_or(is_due) {
            return;
        }
        let mut lists = self.0.lists.write();
        let Some(list) = Some(lists.entry(url.into()).or_default()).filter(|list| is_due(list)) else { return };
        let (shared, url, (ended, under_way)) = (self.0.clone(), url.to_owned(), watch::channel(()));
        list.under_way = Some(under_way);
        self.0.runtime.spawn(async move {
            let (fetched, now) = (shared.fetch(&url).await, Now::read().unix());
            steps::note("fetch", || match &fetched {
                Ok(list) => format!("{url}: {} networks", list.len()),
                Err(cause) => format!("{url}: {cause}"),
            });
            match &fetched {
                Ok(list) => shared.store(StoredList { url: url.clone(), fetched_at: now, list: list.clone() }),
                Err(cause) => tracing::warn!(url, cause, "cannot fetch a crawler's ranges"),
            }
            let mut lists = shared.lists.write();
            let list = lists.entry(url).or_default();
            list.state.after_fetch(fetched, now);
            list.under_way = None;
            shared.ended_fetches.fetch_add(1, SeqCst);
            drop(ended);
        });
    }
}

fn for_search(crawlers: &Crawlers) -> impl Iterator<Item = &Arc<Crawler>> {
    crawlers.all().iter().filter(|crawler| crawler.purpose == Purpose::Search)
}

impl Inner {
    async fn fetch(&self, url: &str) -> Result<RangeList, String> {
        let lookup = |host: String| async move { addresses(&self.dns, &host, true).await };
        let body = tokio::time::timeout(PATIENCE, self.fetcher.get(url, MAX_LIST_LEN, lookup)).await;
        let body = body.map_err(|_| format!("it did not answer within {} s", PATIENCE.as_secs()))?;
        RangeList::parse(&body.map_err(|(_, cause)| cause)?).map_err(|error| error.to_string())
    }

    fn store(&self, list: StoredList) {
        tracing::info!(url = list.url, networks = list.list.len(), "fetched a crawler's ranges");
        let Some(folder) = self.folder.clone() else { return };
        self.runtime.spawn_blocking(move || {
            if let Err(error) = list.write(&folder) {
                tracing::warn!("cannot keep a list of ranges in {}: {error}", folder.display());
            }
        });
    }
}
