//! What is remembered of keys that only their own requests vouch for.

use std::net::IpAddr;
use std::sync::Arc;

use dashmap::DashMap;
use foldhash::HashSet;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use saip_limits::{Bounds, Cache, KeyedHash, Owner, Party, Shares};
use saip_proto::PublicKey;
use serde::Deserialize;

use crate::batch::Signed;

/// Anyone can make up ids, so the shares are those of the addresses that have sent them.
const TRUSTED: Bounds = Bounds::of(100_000);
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
    trusted: DashMap<String, (PublicKey, Owner), RandomState>,
    hash: KeyedHash,
    watched: Cache<PublicKey>,
    /// `None` keeps the keys only in memory.
    store: Option<Arc<dyn FirstUseStore>>,
    /// It is held for each change.
    shares: Mutex<Shares>,
}

impl FirstUse {
    pub fn load(store: Option<Arc<dyn FirstUseStore>>) -> anyhow::Result<Self> {
        let (trusted, shares) = (DashMap::default(), Shares::new(TRUSTED).into());
        let first_use = Self { trusted, hash: KeyedHash::random(), watched: Cache::new(MAX_WATCHED), store, shares };
        first_use.catch_up().map(|()| first_use)
    }

    /// Reads the store, which another process may have changed.
    pub fn catch_up(&self) -> anyhow::Result<()> {
        let mut shares = self.shares.lock();
        let stored = self.store.as_deref().map(FirstUseStore::keys).transpose()?.unwrap_or_default();
        let names = HashSet::from_iter(stored.iter().map(|(name, _)| name));
        self.trusted.retain(|name, _| names.contains(name));
        // Who sent a key is not stored.
        let nobody = Party::Operator.owner();
        *shares = Shares::new(TRUSTED);
        shares.add(nobody, stored.len());
        stored.into_iter().for_each(|(name, key)| _ = self.trusted.insert(name, (key, nobody)));
        Ok(())
    }

    pub fn trusted_key(&self, name: &str) -> Option<PublicKey> {
        self.trusted.get(name).map(|trusted| trusted.0)
    }

    /// Trusts this key unless another came first, or there is no room. Gives the one that is trusted, once it is on disk.
    pub(crate) async fn trust(
        self: &Arc<Self>,
        name: &str,
        key: PublicKey,
        sender: IpAddr,
    ) -> anyhow::Result<Option<PublicKey>> {
        let (this, name, sender) = (self.clone(), name.to_owned(), Owner::address(sender));
        tokio::task::spawn_blocking(move || {
            let mut shares = this.shares.lock();
            if !this.trusted.contains_key(&name) && shares.admits(sender, 1) {
                this.store.iter().try_for_each(|store| store.insert(&name, &key))?;
                this.trusted.insert(name.clone(), (key, sender));
                shares.add(sender, 1);
            }
            Ok(this.trusted_key(&name))
        })
        .await?
    }

    /// False if no key was trusted for the name.
    pub fn forget(&self, name: &str) -> anyhow::Result<bool> {
        let mut shares = self.shares.lock();
        self.store.iter().try_for_each(|store| store.remove(name))?;
        Ok(self.trusted.remove(name).inspect(|(_, (_, sender))| shares.remove(*sender, 1)).is_some())
    }

    /// Notes a self-asserted key, and says whether the id had another before.
    pub fn has_changed(&self, name: &str, signed: &Signed, sender: IpAddr) -> bool {
        let name = self.hash.of(&[name.as_bytes()]);
        let before = self.watched.get(name);
        if before != Some(*signed.key()) {
            self.watched.insert(name, *signed.key(), || Owner::address(sender));
        }
        before.is_some_and(|before| before != *signed.key())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_address_that_makes_up_ids_leaves_room_for_another() {
        let (first_use, [flooder, other]) = (Arc::new(FirstUse::load(None).unwrap()), [1, 2].map(|n| [192, 0, 2, n]));
        let trust = async |name: &str, sender: [u8; 4]| {
            first_use.trust(name, *Signed::assumed().key(), sender.into()).await.unwrap().is_some()
        };
        first_use.shares.lock().add(Owner::address(flooder.into()), 74_999);
        let trusted = [trust("a", flooder).await, trust("b", flooder).await, trust("c", other).await];
        assert_eq!(trusted, [true, false, true]);
        assert!(["a", "c"].iter().all(|name| first_use.forget(name).unwrap()) && trust("b", flooder).await);
    }
}
