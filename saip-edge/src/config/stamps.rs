//! Tells whether a file has changed since it was read.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Follows links, which is how Kubernetes swaps what it mounts.
pub type FileStamp = Option<(u64, u64, i64, i64)>;

pub fn stamps(files: &[impl AsRef<Path>]) -> Vec<FileStamp> {
    let stamp =
        |path: &Path| path.metadata().ok().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()));
    files.iter().map(|path| stamp(path.as_ref())).collect()
}
