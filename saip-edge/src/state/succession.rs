//! How the state folder passes from one daemon to the next. Both have it open for a while, and one writes.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, ensure};

use super::{LOCK, Store};

impl Store {
    /// Opens it for reading, beside the daemon whose `lock` and `rules_version` these are.
    pub fn join(folder: &Path, lock: OwnedFd, rules_version: u64) -> Result<Self> {
        let (lock, identity) = (File::from(lock), |file: std::fs::Metadata| (file.dev(), file.ino()));
        ensure!(
            folder.join(LOCK).metadata().map(identity).ok() == Some(lock.metadata().map(identity)?),
            "the running daemon does not keep its state in {}; a change of state_dir needs a restart",
            folder.display()
        );
        let store = Self::under(lock, folder)?;
        store.set_rules_version(rules_version);
        store.set_writer(false).map(|()| store)
    }

    /// The folder stays locked for as long as any copy is open.
    pub fn copy_lock(&self) -> Result<OwnedFd> {
        Ok(self.lock.lock().as_ref().context("the state has been handed over")?.try_clone()?.into())
    }

    pub fn release_lock(&self) {
        self.lock.lock().take();
    }

    pub fn is_writer(&self) -> bool {
        self.database.lock().is_writer()
    }

    /// It waits for a write that is under way.
    pub fn set_writer(&self, is_writer: bool) -> Result<()> {
        self.database.lock().set_writer(is_writer)
    }

    pub fn set_rules_version(&self, rules_version: u64) {
        self.rules_version.store(rules_version, SeqCst);
    }
}
