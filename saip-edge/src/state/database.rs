//! Opens `state.db`. While its disk takes no writes, a copy in memory stands in for it, and that takes none either.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use rusqlite::backup::Backup;
use rusqlite::{Connection, ErrorCode, MAIN_DB, OpenFlags, ffi};

use super::schema;

/// How often the file is tried again.
const RETRY: Duration = Duration::from_millis(200);

pub struct Database {
    connection: Connection,
    path: PathBuf,
    /// Set while `connection` is the copy: why the file could not be used, and when.
    outage: Option<(String, Instant)>,
    /// Of two daemons that have the file open, only one is its writer.
    is_writer: bool,
}

impl Database {
    pub fn open(path: PathBuf) -> Result<Self> {
        use ErrorCode::{CannotOpen, DatabaseCorrupt, DiskFull, NotADatabase, ReadOnly, SystemIoFailure};
        let error = match open_file(&path) {
            Ok(connection) => return Ok(Self { connection, path, outage: None, is_writer: true }),
            Err(error) => error,
        };
        let remedy = match code(&error) {
            Some(CannotOpen | DiskFull | ReadOnly | SystemIoFailure) if let Ok(connection) = copy_to_memory(&path) => {
                tracing::error!(
                    "cannot write to {}: {error}; the stored rules hold, and none can change until that is mended",
                    path.display()
                );
                return Ok(Self {
                    connection,
                    path,
                    outage: Some((error.to_string(), Instant::now())),
                    is_writer: true,
                });
            }
            Some(NotADatabase | DatabaseCorrupt) => {
                "; restore it, or move it away and lose the live rules, sequences and scores"
            }
            _ => "",
        };
        Err(anyhow!("cannot open {}: {error}{remedy}", path.display()))
    }

    pub fn is_writer(&self) -> bool {
        self.is_writer
    }

    pub fn set_writer(&mut self, is_writer: bool) -> Result<()> {
        self.is_writer = is_writer;
        Ok(self.connection.pragma_update(None, "query_only", !is_writer || self.outage.is_some())?)
    }

    pub fn run<T>(&mut self, work: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        if self.is_writer && self.outage.as_ref().is_some_and(|(_, tried)| tried.elapsed() > RETRY) {
            let opened = open_file(&self.path).map(|connection| self.connection = connection);
            self.outage = opened.err().map(|error| (error.to_string(), Instant::now()));
            if self.outage.is_none() {
                tracing::info!("{} can be written again", self.path.display());
            }
        }
        let done = work(&mut self.connection).map_err(|error| match &self.outage {
            Some((cause, _)) if code(&error) == Some(ErrorCode::ReadOnly) => anyhow!("it takes no writes: {cause}"),
            _ => error,
        });
        done.with_context(|| self.path.display().to_string())
    }
}

fn code(error: &anyhow::Error) -> Option<ErrorCode> {
    error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code)
}

fn open_file(path: &Path) -> Result<Connection> {
    let mut database = Connection::open(path)?;
    schema::version_of(&database)?;
    // SQLite settles for reading, and such a connection would never write again.
    if database.is_readonly(MAIN_DB)? {
        return Err(rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_READONLY), None).into());
    }
    database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")?;
    schema::migrate(&mut database)?;
    Ok(database)
}

/// It writes nothing. The folder's lock keeps other writers away.
fn copy_to_memory(path: &Path) -> Result<Connection> {
    let mut copy = Connection::open_in_memory()?;
    if path.try_exists()? {
        // An exclusive connection keeps the log's index in memory. An immutable one needs no log, and reads none.
        let has_log = Path::new(&format!("{}-wal", path.display())).try_exists()?;
        let name = String::from_iter(path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("%{byte:02x}")));
        let uri = format!("file:{name}?{}", if has_log { "vfs=unix-none" } else { "immutable=1" });
        let file = Connection::open_with_flags(uri, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI)?;
        file.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
        Backup::new(&file, &mut copy)?.run_to_completion(i32::MAX, Duration::ZERO, None)?;
    }
    schema::migrate(&mut copy)?;
    copy.execute_batch("PRAGMA query_only = ON")?;
    Ok(copy)
}
