//! Keeps a current certificate for each name: from the disk, from the fleet's store, or else from the authority.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use saip_limits::clock::Now;
use saip_proxy::ManagedCertificates;
use tokio::time::{Instant, sleep, timeout};

use super::challenges::{Challenges, PERIOD};
use super::folder::{Folder, check_version};
use super::issued::Issued;
use super::order::order;
use crate::config::{AcmeConfig, Config};
use crate::fleet::{Down, FleetStore};
use crate::output::causes;

/// For one order.
const PATIENCE: Duration = Duration::from_mins(4);
/// How often a certificate that is not due is compared with the fleet's.
const CHECK_PERIOD: Duration = Duration::from_mins(1);
/// Each further failure makes the pause four times as long. Let's Encrypt allows a name five in an hour.
const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_hours(1);

pub struct Renewer {
    state_dir: PathBuf,
    config: RefCell<Arc<AcmeConfig>>,
    names: RefCell<BTreeMap<String, Rc<Name>>>,
    challenges: Challenges,
}

struct Name {
    text: String,
    folder: Folder,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    issued: Option<Issued>,
    /// Why the last order has failed.
    error: Option<String>,
    failures: u32,
    retry_at: Option<Instant>,
    compared_at: Option<Instant>,
}

impl Renewer {
    /// The certificates that are on disk are in use when this returns.
    pub fn new(config: &Config, managed: Arc<ManagedCertificates>, fleet: Option<Rc<FleetStore>>) -> Self {
        let (state_dir, challenges) = (config.state_dir.clone(), Challenges::new(managed, fleet));
        let renewer = Self { state_dir, config: config.acme.clone().into(), names: RefCell::default(), challenges };
        renewer.configure(config.acme.clone());
        renewer
    }

    /// An order that has failed is tried again at once. After a change of authority, the old one's certificates are served
    /// until the new one's have come.
    pub fn configure(&self, config: Arc<AcmeConfig>) {
        let mut former = self.names.take();
        self.challenges.managed.issued.write().retain(|name, _| config.names.contains(name));
        for text in &config.names {
            let folder = Folder::new(&self.state_dir, &config.directory);
            let kept = former.remove(text).filter(|name| name.folder.authority == folder.authority);
            let name = kept.unwrap_or_else(|| self.load(text, folder));
            name.state.borrow_mut().retry_at = None;
            self.names.borrow_mut().insert(text.clone(), name);
        }
        self.config.replace(config);
    }

    /// Each name, with the Unix times between which its certificate holds, and why its last order has failed.
    pub fn all(&self) -> Vec<(String, Option<Range<u64>>, Option<String>)> {
        let describe = |name: &Rc<Name>| {
            let state = name.state.borrow();
            (name.text.clone(), state.issued.as_ref().map(|it| it.validity.clone()), state.error.clone())
        };
        self.names.borrow().values().map(describe).collect()
    }

    pub async fn run(&self) {
        let follow = async {
            loop {
                let config = self.config.borrow().clone();
                if !config.names.is_empty() {
                    self.challenges.follow(|name| config.names.contains(name)).await;
                }
                sleep(PERIOD).await;
            }
        };
        let renew = async {
            loop {
                let names = Vec::from_iter(self.names.borrow().values().cloned());
                for name in names {
                    // The outage has been logged, and nothing is ordered until it is over.
                    let _: Result<(), Down> = self.tend(&name).await;
                }
                sleep(PERIOD).await;
            }
        };
        tokio::join!(follow, renew);
    }

    fn load(&self, text: &str, folder: Folder) -> Rc<Name> {
        let read = folder.read(text, |stored| Issued::read(text, stored));
        let issued = read.inspect_err(|error| tracing::warn!("{error:#}")).ok().flatten();
        if let Some(issued) = &issued {
            self.challenges.managed.issued.write().insert(text.into(), issued.identity.clone());
        }
        Rc::new(Name { text: text.into(), folder, state: State { issued, ..State::default() }.into() })
    }

    async fn tend(&self, name: &Rc<Name>) -> Result<(), Down> {
        let Some(fleet) = &self.challenges.fleet else {
            if name.is_due() && name.state.borrow().retry_at.is_none_or(|at| at <= Instant::now()) {
                let failures = name.state.borrow().failures;
                let failures = if self.obtain(name, failures).await { 0 } else { failures + 1 };
                let state = &mut *name.state.borrow_mut();
                (state.failures, state.retry_at) = (failures, Some(Instant::now() + pause(failures)));
            }
            return Ok(());
        };
        if name.is_due() || name.state.borrow().compared_at.is_none_or(|at| at.elapsed() > CHECK_PERIOD) {
            self.compare(name, fleet).await?;
        }
        if !name.is_due() {
            return Ok(());
        }
        let Some(failures) = fleet.certificates.take_turn(&name.key(), PATIENCE + CHECK_PERIOD).await? else {
            return Ok(());
        };
        // Another node's turn may have ended since the last look.
        self.compare(name, fleet).await?;
        let failures = if !name.is_due() || self.obtain(name, failures).await { 0 } else { failures + 1 };
        self.compare(name, fleet).await?;
        fleet.certificates.end_turn(&name.key(), failures, pause(failures)).await
    }

    /// Whichever of this node and the fleet has the older certificate gets the other's.
    async fn compare(&self, name: &Rc<Name>, fleet: &FleetStore) -> Result<(), Down> {
        let stored = fleet.certificates.get(&name.key()).await?;
        let is_readable = stored.as_deref().is_none_or(|text| check_version(text).is_ok());
        let stored = stored.and_then(|text| Issued::read(&name.text, text).ok());
        let is_newer = |one: &Issued, other: Option<&Issued>| other.is_none_or(|other| one.is_newer_than(other));
        let news = name
            .state
            .borrow()
            .issued
            .as_ref()
            .filter(|own| is_readable && is_newer(own, stored.as_ref()))
            .map(|own| (own.text.clone(), own.validity.end));
        if let Some((text, end)) = news {
            fleet.certificates.put(&name.key(), &text, end).await?;
        } else if let Some(stored) = stored.filter(|stored| is_newer(stored, name.state.borrow().issued.as_ref())) {
            tracing::info!(name = name.text, "the fleet has a new certificate");
            self.install(name, stored);
        }
        name.state.borrow_mut().compared_at = Some(Instant::now());
        Ok(())
    }

    /// Says whether it has. After a failure, another kind of challenge has its turn.
    async fn obtain(&self, name: &Rc<Name>, failures: u32) -> bool {
        let config = self.config.borrow().clone();
        if !self.is_wanted(name) {
            return false;
        }
        let kind = config.challenges[failures as usize % config.challenges.len()].clone();
        let ordering = order(&config, &name.folder, &name.text, kind, &self.challenges);
        let ordered = timeout(PATIENCE, ordering).await.context("the authority has not answered in time").flatten();
        self.challenges.withdraw().await;
        match ordered {
            Ok(issued) => {
                tracing::info!(name = name.text, "a certificate has been issued");
                self.install(name, issued);
                // If this clock is far ahead, every certificate is due at once.
                !name.is_due()
            }
            Err(error) => {
                let (cause, pause) = (causes(&error), humantime::format_duration(pause(failures + 1)));
                tracing::warn!(name = name.text, cause, "cannot get a certificate; trying again in {pause}");
                name.state.borrow_mut().error = Some(cause);
                false
            }
        }
    }

    fn install(&self, name: &Rc<Name>, issued: Issued) {
        if let Err(error) = name.folder.write(&name.text, &issued.text) {
            tracing::error!("a certificate will not outlast a restart: {error:#}");
        }
        if self.is_wanted(name) {
            self.challenges.managed.issued.write().insert(name.text.clone(), issued.identity.clone());
        }
        let state = &mut *name.state.borrow_mut();
        (state.issued, state.error) = (Some(issued), None);
    }

    /// A reload may have removed it meanwhile.
    fn is_wanted(&self, name: &Rc<Name>) -> bool {
        self.names.borrow().get(&name.text).is_some_and(|wanted| Rc::ptr_eq(wanted, name))
    }
}

impl Name {
    fn is_due(&self) -> bool {
        self.state.borrow().issued.as_ref().is_none_or(|issued| issued.is_due(Now::read().unix()))
    }

    /// In the fleet's store.
    fn key(&self) -> String {
        format!("{}:{}", self.folder.authority, self.text)
    }
}

/// Before the next order.
fn pause(failures: u32) -> Duration {
    failures
        .checked_sub(1)
        .map_or(PERIOD, |more| FIRST_PAUSE.saturating_mul(4_u32.saturating_pow(more)).min(LONGEST_PAUSE))
}
