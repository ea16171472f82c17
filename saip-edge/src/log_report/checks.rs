//! Checks the claims in a log against today's ranges and DNS.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use quick_cache::unsync::Cache;
use saip_crawlers::Confirmation;
use saip_verify::internal::{Confirmer, Finding, Reputation, Resources};
use tokio::sync::Semaphore;

use super::batch::{Batch, Claim};
use crate::output::printable;

const AT_ONCE: usize = 64;
const KEPT_RESULTS: usize = 1 << 18;
/// A resolver that has let this many lookups in a row run out of time is not asked again.
const MAX_SILENCES: usize = 2 * AT_ONCE;
const SILENCE: Duration = Duration::from_secs(2);
const SHOWN_CAUSES: usize = 3;

pub struct Checks {
    /// `None` if nothing is to be checked.
    confirmer: Option<Confirmer>,
    /// By the crawler's place in memory, and the address.
    results: RefCell<Cache<(usize, IpAddr), Confirmation>>,
    /// Shared by the batches that are being checked.
    turns: Semaphore,
    silences: Cell<usize>,
    /// For each crawler, why the first of its checks that failed has.
    causes: RefCell<BTreeMap<String, String>>,
    has_private_impostor: Cell<bool>,
}

impl Checks {
    pub fn new(resources: Option<&Arc<Resources>>) -> Self {
        Self {
            confirmer: resources.map(|resources| resources.crawlers.clone()),
            results: Cache::new(KEPT_RESULTS).into(),
            turns: Semaphore::new(AT_ONCE),
            silences: Cell::new(0),
            causes: RefCell::default(),
            has_private_impostor: Cell::new(false),
        }
    }

    pub async fn check_all(&self, mut batch: Batch) -> Batch {
        batch.confirmations = vec![Confirmation::Unconfirmed; batch.claims.len()];
        let Some(confirmer) = &self.confirmer else { return batch };
        let checks = futures_util::stream::iter(batch.confirmations.iter_mut().zip(&batch.claims));
        let checking = checks.for_each_concurrent(AT_ONCE, |(confirmation, claim)| async move {
            *confirmation = self.recall_or_check(confirmer, claim).await;
        });
        checking.await;
        batch
    }

    pub fn notes(&self) -> Vec<String> {
        let causes = self.causes.borrow();
        let shown =
            causes.iter().take(SHOWN_CAUSES).map(|(name, cause)| printable(&format!("{name} is unchecked: {cause}.")));
        let more = causes.len().checked_sub(SHOWN_CAUSES).filter(|more| *more > 0);
        let proxy = "Some impostors have a private address. If that is a proxy's, log the client's own in its place.";
        let age = "Addresses are checked against today's ranges and DNS, which may misjudge an old log.";
        let general = [(self.has_private_impostor.get(), proxy), (!self.results.borrow().is_empty(), age)];
        let general = general.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.into());
        shown
            .chain(more.map(|more| format!("The checks of {more} more could not be made either.")))
            .chain(general)
            .collect()
    }

    async fn recall_or_check(&self, confirmer: &Confirmer, claim: &Claim) -> Confirmation {
        let key = (Arc::as_ptr(&claim.crawler).addr(), claim.address);
        let recall = || self.results.borrow().get(&key).copied();
        if let Some(known) = recall() {
            return known;
        }
        let _turn = self.turns.acquire().await;
        // An earlier batch may have checked it meanwhile.
        let confirmation = if let Some(known) = recall() { known } else { self.check(confirmer, claim).await };
        self.results.borrow_mut().insert(key, confirmation);
        if confirmation == Confirmation::Impostor && is_private(claim.address) {
            self.has_private_impostor.set(true);
        }
        confirmation
    }

    async fn check(&self, confirmer: &Confirmer, Claim { crawler, address }: &Claim) -> Confirmation {
        // No request is waiting here, so a slow list has all the time that its fetch may take.
        let by_ranges = confirmer.lists().find(crawler, *address).await;
        let finding = if by_ranges == Finding::True || !crawler.has_host_names() {
            by_ranges
        } else if self.silences.get() >= MAX_SILENCES {
            by_ranges.max(Finding::Unknown("the resolver does not answer".into()))
        } else {
            let (began, finding) = (Instant::now(), confirmer.check(crawler, *address, Reputation::Good).await);
            match finding {
                Finding::Unknown(_) if began.elapsed() >= SILENCE => self.silences.update(|count| count + 1),
                Finding::False => self.silences.set(0),
                _ => {}
            }
            finding
        };
        if let Finding::Unknown(cause) = &finding {
            self.causes.borrow_mut().entry(crawler.name.clone()).or_insert_with(|| cause.clone());
        }
        finding.confirmation()
    }
}

fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_private() || address.is_loopback(),
        IpAddr::V6(address) => address.is_unique_local() || address.is_loopback(),
    }
}
