//! A fetched list on disk. This is a stored format, which `docs/reference/stored-formats.md` describes.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Result, ensure};
use saip_crawlers::ranges::RangeList;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

const VERSION: u32 = 1;
const EXTENSION: &str = "json";

#[derive(Serialize, Deserialize)]
struct Contents {
    version: u32,
    url: String,
    fetched: u64,
    networks: Vec<String>,
}

pub struct StoredList {
    pub url: String,
    /// In Unix seconds.
    pub fetched_at: u64,
    pub list: RangeList,
}

impl StoredList {
    /// A file that cannot be read is passed over, since its list can be fetched again.
    pub fn read_all(folder: &Path) -> impl Iterator<Item = Self> {
        let paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        paths.filter(|path| path.extension().is_some_and(|extension| extension == EXTENSION)).filter_map(|path| {
            Self::read(&path).inspect_err(|error| tracing::warn!("cannot use {}: {error}", path.display())).ok()
        })
    }

    /// The file is replaced whole, or not at all.
    pub fn write(&self, folder: &Path) -> Result<()> {
        let name: String = Sha256::digest(&self.url)[..16].iter().map(|byte| format!("{byte:02x}")).collect();
        let [unfinished, path] = ["new", EXTENSION].map(|extension| folder.join(&name).with_extension(extension));
        let networks = self.list.networks().iter().map(ToString::to_string).collect();
        let contents = Contents { version: VERSION, url: self.url.clone(), fetched: self.fetched_at, networks };
        fs::create_dir_all(folder)?;
        let mut file = File::create(&unfinished)?;
        file.write_all(&serde_json::to_vec(&contents)?)?;
        file.sync_all()?;
        Ok(fs::rename(unfinished, path)?)
    }

    fn read(path: &Path) -> Result<Self> {
        let Contents { version, url, fetched, networks } = serde_json::from_slice(&fs::read(path)?)?;
        ensure!(version <= VERSION, "it has format version {version}, and this saip-edge reads up to {VERSION}");
        Ok(Self { url, fetched_at: fetched, list: RangeList::parse(networks.join("\n").as_bytes())? })
    }
}
