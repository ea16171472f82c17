//! Copies a state database, whether or not a daemon is using it.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rusqlite::{Connection, OpenFlags};

/// For a daemon that is in the middle of a checkpoint.
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

/// The copy is one file, with all that had been committed when it began. An existing file is replaced only by a whole one.
pub fn back_up(database: &Path, copy: &Path) -> Result<()> {
    ensure!(database.is_file(), "there is no {}; give the daemon's --config", database.display());
    let copy = std::path::absolute(copy)?;
    let folder = copy.parent().filter(|_| !copy.is_dir());
    let folder = folder.with_context(|| format!("{} is a folder; name a file in it", copy.display()))?;
    let own = |path: &Path| path.parent()?.canonicalize().ok();
    ensure!(own(&copy) != own(&std::path::absolute(database)?), "put the copy outside the daemon's state folder");

    let draft = copy.with_added_extension(format!("{}.part", std::process::id()));
    let unwritable = || format!("cannot write {}", copy.display());
    let file = File::options().write(true).create_new(true).mode(0o600).open(&draft).with_context(unwritable)?;
    let written = copy_into(database, &draft).and_then(|()| {
        let placed = file.sync_all().and_then(|()| fs::rename(&draft, &copy));
        placed.and_then(|()| File::open(folder)?.sync_all()).with_context(unwritable)
    });
    written.inspect_err(|_| _ = fs::remove_file(&draft))
}

fn copy_into(database: &Path, empty: &Path) -> Result<()> {
    let failed = || format!("cannot copy {}", database.display());
    let source = Connection::open_with_flags(database, OpenFlags::SQLITE_OPEN_READ_ONLY).with_context(failed)?;
    source.busy_timeout(BUSY_TIMEOUT)?;
    let name = empty.to_str().context("the copy's name is not UTF-8")?;
    source.execute("VACUUM INTO ?", [name]).map(drop).with_context(failed)
}
