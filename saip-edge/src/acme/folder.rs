//! The files of one authority: the account, and a certificate for each name.

use std::fs::{self, DirBuilder};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use sha2::{Digest, Sha256};

pub const VERSION: u32 = 1;
/// A domain has a dot, so none is called this.
pub const ACCOUNT: &str = "account";

pub struct Folder {
    /// Tells authorities apart, here and in a fleet's store.
    pub authority: String,
    path: PathBuf,
}

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

impl Folder {
    pub fn new(state_dir: &Path, directory: &str) -> Self {
        let authority = String::from_iter(Sha256::digest(directory)[..8].iter().map(|byte| format!("{byte:02x}")));
        Self { path: state_dir.join("acme").join(&authority), authority }
    }

    /// `None` if there is no such file.
    pub fn read<T>(&self, name: &str, parse: impl FnOnce(String) -> Result<T>) -> Result<Option<T>> {
        let read = match fs::read_to_string(self.file(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.map_err(Into::into).and_then(parse),
        };
        read.map(Some).with_context(|| format!("cannot use {}", self.file(name).display()))
    }

    /// Replaces the file as a whole, unless a later release has written it. Only this user can read it.
    pub fn write(&self, name: &str, text: &str) -> Result<()> {
        let write = || {
            fs::read_to_string(self.file(name)).iter().try_for_each(|held| check_version(held))?;
            DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
            let mut file = tempfile::NamedTempFile::new_in(&self.path)?;
            file.write_all(text.as_bytes()).and_then(|()| file.as_file().sync_all())?;
            file.persist(self.file(name)).map(drop).map_err(anyhow::Error::from)
        };
        write().with_context(|| format!("cannot write {}", self.file(name).display()))
    }

    fn file(&self, name: &str) -> PathBuf {
        self.path.join(format!("{name}.json"))
    }
}

/// Fails if the text is in the format of a later release.
pub fn check_version(text: &str) -> Result<()> {
    let version = serde_json::from_str(text).map_or(VERSION, |it: Versioned| it.version);
    ensure!(version <= VERSION, "it has version {version}, which needs a newer saip-edge");
    Ok(())
}
