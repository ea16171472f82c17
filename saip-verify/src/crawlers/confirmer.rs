//! Checks whether an address is a crawler's, by its published ranges and by reverse DNS.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use saip_crawlers::Confirmation;
use saip_limits::clock::{SECOND, monotonic};
use saip_limits::{Bounds, Cache, KeyedHash, Owner, WorkQueue};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;

use super::claim::{CrawlerClaim, Later};
use super::crawler::Crawler;
use super::finding::Finding;
use super::range_lists::{Place, RangeLists};
use crate::batch::Reputation;
use crate::keys::{Dns, DnsError, confirmed_host};

/// The longest that a check waits for a list, and that the whole check of a built-in crawler takes.
const PATIENCE: Duration = Duration::from_secs(3);
/// The checks that run in the background at once. That leaves most of the DNS lookups to those that requests wait for.
const IN_BACKGROUND: Bounds = Bounds::of(32);
const WAITING: Bounds = Bounds { total: 256, each: 32 };
/// How many results of those are kept, and for how long: with an answer, and without one.
const KEPT_RESULTS: usize = 1 << 14;
const RESULT_LIFETIME: u64 = 300 * SECOND;
const FAILURE_LIFETIME: u64 = 5 * SECOND;

#[derive(Clone)]
pub struct Confirmer(Arc<Inner>);

struct Inner {
    lists: RangeLists,
    dns: Dns,
    runtime: Handle,
    hash: KeyedHash,
    /// By crawler and address, with the time at which each check began.
    results: Cache<(u64, Later)>,
    queue: WorkQueue,
}

impl Confirmer {
    pub fn new(lists: RangeLists, dns: Dns, runtime: Handle) -> Self {
        let (results, queue) = (Cache::new(KEPT_RESULTS), WorkQueue::new(IN_BACKGROUND, WAITING));
        Self(Arc::new(Inner { lists, dns, runtime, hash: KeyedHash::random(), results, queue }))
    }

    pub fn lists(&self) -> &RangeLists {
        &self.0.lists
    }

    /// Ends as soon as one check confirms the address.
    pub async fn check(&self, crawler: &Crawler, address: IpAddr, reputation: Reputation) -> Finding {
        let (ranges, name) = (pin!(self.by_ranges(crawler, address)), pin!(self.by_name(crawler, address, reputation)));
        match select(ranges, name).await {
            Either::Left((Finding::True, _)) | Either::Right((Finding::True, _)) => Finding::True,
            Either::Left((first, second)) => first.max(second.await),
            Either::Right((first, second)) => first.max(second.await),
        }
    }

    /// Settles a claim if that takes no wait, and otherwise has it checked in the background, if there is room.
    pub fn check_without_waiting(&self, claim: &mut CrawlerClaim, address: IpAddr) {
        match self.0.lists.place(&claim.crawler, address) {
            Place::Found(finding) if finding == Finding::True || !claim.crawler.has_host_names() => {
                claim.settle(finding.confirmation());
            }
            _ => self.in_background(&claim.crawler, address).into_iter().for_each(|later| claim.follow(later)),
        }
    }

    fn in_background(&self, crawler: &Arc<Crawler>, address: IpAddr) -> Option<Later> {
        let octets = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        };
        let (key, now) = (self.0.hash.of(&[crawler.id.as_bytes(), &octets]), monotonic());
        if let Some((began, later)) = self.0.results.get(key) {
            let has_failed = *later.borrow() == Some(Confirmation::Unconfirmed);
            if now < began + if has_failed { FAILURE_LIFETIME } else { RESULT_LIFETIME } {
                return Some(later);
            }
        }
        let owner = Owner::address(address);
        let ticket = self.0.queue.enter(owner).ok()?;
        let (this, crawler, (sender, later)) = (self.clone(), crawler.clone(), watch::channel(None));
        self.0.runtime.spawn(async move {
            let finding = timeout(PATIENCE, ticket.run(|| this.check(&crawler, address, Reputation::Good))).await;
            let confirmation = finding.ok().and_then(Result::ok).map(|finding| finding.confirmation());
            sender.send_replace(Some(confirmation.unwrap_or(Confirmation::Unconfirmed)));
        });
        self.0.results.insert(key, (now, later.clone()), || owner);
        Some(later)
    }

    async fn by_ranges(&self, crawler: &Crawler, address: IpAddr) -> Finding {
        let late = |_| Finding::Unknown(format!("the ranges of {} are still being fetched", crawler.name));
        timeout(PATIENCE, self.0.lists.find(crawler, address)).await.unwrap_or_else(late)
    }

    async fn by_name(&self, crawler: &Crawler, address: IpAddr, reputation: Reputation) -> Finding {
        if !crawler.has_host_names() {
            return Finding::NoCheck;
        }
        let lookup = confirmed_host(&self.0.dns, address, |host| crawler.owns(host), reputation);
        // A built-in crawler is served without an answer, so it should not wait long for one.
        let found = match crawler.is_built_in {
            true => timeout(PATIENCE, lookup).await.unwrap_or(Err(DnsError::Timeout)),
            false => lookup.await,
        };
        match found {
            Ok(Some((_, answers))) => {
                self.0.dns.prove(answers);
                Finding::True
            }
            Ok(None) => Finding::False,
            Err(error) => Finding::Unknown(format!("cannot look up the name of {address} just now: {error}")),
        }
    }
}
