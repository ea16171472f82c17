//! What is remembered of keys that only their own requests vouch for.

use std::sync::Arc;

use dashmap::DashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use saip_proto::PublicKey;
use serde::Deserialize;

use crate::batch::Signed;

/// Once this many keys are trusted, further ids stay `self_asserted`.
const MAX_TRUSTED: usize = 100_000;
/// The number of self-asserted ids whose change of key is noticed.
const MAX_WATCHED: usize = 4096;

/// What a valid `pk=` is worth when no key is known for its id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stateless {
    #[default]
    SelfAsserted,
    TrustFirstUse,
}

/// Where trusted keys outlive the process. Each change is durable when its method returns.
pub trait FirstUseStore: Send + Sync {
    fn keys(&self) -> anyhow::Result<Vec<(String, PublicKey)>>;
    fn insert(&self, name: &str, key: &PublicKey) -> anyhow::Result<()>;
    fn remove(&self, name: &str) -> anyhow::Result<()>;
}

/// Keyed by the subject's reported name.
pub struct FirstUse {
    trusted: DashMap<String, PublicKey, RandomState>,
    watched: Cache<String, PublicKey>,
    /// `None` keeps the keys only in memory.
    store: Option<Arc<dyn FirstUseStore>>,
    writing: Mutex<()>,
}

impl FirstUse {
    pub fn load(store: Option<Arc<dyn FirstUseStore>>) -> anyhow::Result<Self> {
        let trusted = store.as_deref().map(FirstUseStore::keys).transpose()?.into_iter().flatten().collect();
        Ok(Self { trusted, watched: Cache::new(MAX_WATCHED), store, writing: Mutex::new(()) })
    }

    pub fn trusted_key(&self, name: &str) -> Option<PublicKey> {
        self.trusted.get(name).map(|key| *key)
    }

    /// Trusts this key unless another came first. Gives the one that is trusted, once it is on disk.
    pub async fn trust(self: &Arc<Self>, name: &str, signed: &Signed) -> anyhow::Result<Option<PublicKey>> {
        let (this, name, key) = (self.clone(), name.to_owned(), *signed.key());
        tokio::task::spawn_blocking(move || {
            let _writing = this.writing.lock();
            if !this.trusted.contains_key(&name) && this.trusted.len() < MAX_TRUSTED {
                this.store.iter().try_for_each(|store| store.insert(&name, &key))?;
                this.trusted.insert(name.clone(), key);
            }
            Ok(this.trusted_key(&name))
        })
        .await?
    }

    /// False if no key was trusted for the name.
    pub fn forget(&self, name: &str) -> anyhow::Result<bool> {
        let _writing = self.writing.lock();
        self.store.iter().try_for_each(|store| store.remove(name))?;
        Ok(self.trusted.remove(name).is_some())
    }

    /// Notes a self-asserted key, and says whether the id had another before.
    pub fn has_changed(&self, name: &str, signed: &Signed) -> bool {
        let before = self.watched.get(name);
        if before != Some(*signed.key()) {
            self.watched.insert(name.into(), *signed.key());
        }
        before.is_some_and(|before| before != *signed.key())
    }
}
