//! The data folder: the registry's key, and its SQLite database.

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use rusqlite::types::FromSql;
use rusqlite::{Connection, OptionalExtension, Params, params};
use saip_limits::registered_domain;
use saip_proto::{AgentId, KeyFile, PrivateKey, decode_text};
use zeroize::Zeroizing;

use crate::problem::{Answer, refuse};

/// SQLite's `user_version`.
const VERSION: u32 = MIGRATIONS.len() as u32;
/// Each takes a database from one version to the next.
const MIGRATIONS: [&str; 2] = [include_str!("schema-1.sql"), include_str!("schema-2.sql")];
pub const DAY: i64 = 86_400;

pub struct Database {
    writer: Mutex<Connection>,
    /// So that no lookup waits for a sync.
    reader: Mutex<Connection>,
    _lock: File,
}

pub trait Queries {
    /// The first column of the first row.
    fn value<T: FromSql>(&self, query: &str, parameters: impl Params) -> rusqlite::Result<Option<T>>;
    fn column<T: FromSql>(&self, query: &str, parameters: impl Params) -> rusqlite::Result<Vec<T>>;
    /// Gives the number of rows that have changed.
    fn change(&self, query: &str, parameters: impl Params) -> rusqlite::Result<usize>;
    /// Counts more of a kind against the registered domain of `domain`, if that stays within `most`.
    fn charge(&self, kind: &str, domain: &str, amount: u32, most: u32) -> Answer<()>;

    /// What has been counted against an owner.
    fn used(&self, kind: &str, owner: &str) -> rusqlite::Result<u32> {
        self.value("SELECT used FROM quotas WHERE kind = ? AND owner = ?", [kind, owner]).map(Option::unwrap_or_default)
    }

    /// The result of a `SELECT count(*)`.
    fn count(&self, query: &str, parameters: impl Params) -> rusqlite::Result<usize> {
        self.value::<u32>(query, parameters).map(|count| count.unwrap_or_default() as usize)
    }

    fn has(&self, query: &str, parameters: impl Params) -> rusqlite::Result<bool> {
        self.value::<i64>(query, parameters).map(|row| row.is_some())
    }
}

impl Database {
    pub fn open(folder: &Path) -> Result<Self> {
        let (lock, path) = (File::create(folder.join("lock"))?, folder.join("registry.db"));
        lock.try_lock().ok().with_context(|| format!("another saip-registry is using {}", folder.display()))?;
        let open = || {
            // It holds seeds.
            File::options().create(true).append(true).mode(0o600).open(&path)?;
            let writer = Connection::open(&path)?;
            let version: u32 = writer.pragma_query_value(None, "user_version", |row| row.get(0))?;
            ensure!(
                version <= VERSION,
                "it has format version {version}, and this saip-registry reads up to {VERSION}; use a later one"
            );
            writer.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;")?;
            if version < VERSION {
                migrate(&writer, version)?;
            }
            let reader = Connection::open(&path)?;
            reader.execute_batch("PRAGMA query_only = ON; PRAGMA cache_size = -65536;")?;
            Ok(Self { writer: writer.into(), reader: reader.into(), _lock: lock })
        };
        open().with_context(|| format!("cannot open {}", path.display()))
    }

    pub fn read<T>(&self, work: impl FnOnce(&Connection) -> Answer<T>) -> Answer<T> {
        let mut reader = self.reader.lock();
        work(&*reader.transaction()?)
    }

    /// All of it is on disk when this returns, or none.
    pub fn write<T>(&self, work: impl FnOnce(&Connection) -> Answer<T>) -> Answer<T> {
        tokio::task::block_in_place(|| {
            let mut writer = self.writer.lock();
            let transaction = writer.transaction()?;
            let result = work(&transaction)?;
            transaction.commit()?;
            Ok(result)
        })
    }
}

impl Queries for Connection {
    fn value<T: FromSql>(&self, query: &str, parameters: impl Params) -> rusqlite::Result<Option<T>> {
        self.prepare_cached(query)?.query_row(parameters, |row| row.get(0)).optional().map(Option::flatten)
    }

    fn column<T: FromSql>(&self, query: &str, parameters: impl Params) -> rusqlite::Result<Vec<T>> {
        self.prepare_cached(query)?.query_map(parameters, |row| row.get(0))?.collect()
    }

    fn change(&self, query: &str, parameters: impl Params) -> rusqlite::Result<usize> {
        self.prepare_cached(query)?.execute(parameters)
    }

    fn charge(&self, kind: &str, domain: &str, amount: u32, most: u32) -> Answer<()> {
        let owner = registered_domain(domain);
        if self.used(kind, owner)?.saturating_add(amount) > most {
            return Err(refuse(429, format!("this registry takes at most {most} {kind} for {owner}")));
        }
        let count = "INSERT INTO quotas VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET used = used + ?3";
        Ok(self.change(count, params![kind, owner, amount]).map(drop)?)
    }
}

fn migrate(database: &Connection, version: u32) -> Result<()> {
    let transaction = database.unchecked_transaction()?;
    database.execute_batch(&MIGRATIONS[version as usize..].concat())?;
    for table in ["reports", "outbox"] {
        for domain in database.column::<String>(&format!("SELECT DISTINCT domain FROM {table}"), [])? {
            database.change(
                &format!("UPDATE {table} SET owner = ? WHERE domain = ?"),
                [registered_domain(&domain), &domain],
            )?;
        }
    }
    database.pragma_update(None, "user_version", VERSION)?;
    Ok(transaction.commit()?)
}

/// In Unix seconds, as SQLite stores them.
pub fn now() -> i64 {
    saip_net::now().cast_signed()
}

/// It signs the registry's answers, and its operator's requests.
pub fn key(folder: &Path) -> Result<PrivateKey> {
    let (path, draft) = (folder.join("registry.key"), folder.join(format!("registry.key.{}", std::process::id())));
    let load = || -> Result<_> {
        if !path.try_exists()? {
            // Edges and peers have pinned the old one.
            ensure!(
                !folder.join("registry.db").exists(),
                "it is gone, and the database is there; restore it from a backup"
            );
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            let text = KeyFile::write(&PrivateKey::from_seed(&*saip_net::random()?), AgentId::parse("registry")?);
            let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
            file.write_all(text.as_bytes())
                .and_then(|()| file.sync_all())
                .and_then(|()| fs::hard_link(&draft, &path))
                .and(fs::remove_file(&draft))?;
            File::open(folder)?.sync_all()?;
        }
        Ok(Zeroizing::new(decode_text(&Zeroizing::new(fs::read(&path)?))?).parse()?)
    };
    load().with_context(|| path.display().to_string())
}
