//! The source of other commits.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::command::{command, run};

/// Unpacks a commit under `folder`, and gives its place.
pub fn export(commit: &str, folder: &Path) -> Result<PathBuf> {
    let (archive, source) = (folder.join("source.tar"), folder.join("source"));
    if source.exists() {
        std::fs::remove_dir_all(&source)?;
    }
    std::fs::create_dir_all(&source)?;
    run(command("git", "archive --output").arg(&archive).arg("--end-of-options").arg(commit))?;
    // With the files' own times, cargo could take another commit's build for this one's.
    run(command("tar", "--extract --touch --file").arg(&archive).current_dir(&source))?;
    Ok(source)
}
