//! A file of lines, which follows its path when it is rotated.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

pub struct LogFile {
    path: PathBuf,
    file: File,
    identity: (u64, u64),
    /// Whether it ends in the middle of a line.
    is_torn: bool,
    /// Whether the last reopening and the last write have failed. Only a change is logged.
    failing: [bool; 2],
}

impl LogFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        // With `read`, opening a FIFO does not wait for its reader.
        let file = File::options().read(true).append(true).create(true).mode(0o600).open(path)?;
        let (metadata, mut last) = (file.metadata()?, [b'\n']);
        if metadata.is_file() && metadata.len() > 0 {
            file.read_exact_at(&mut last, metadata.len() - 1)?;
        }
        Ok(Self {
            path: path.into(),
            file,
            identity: identity(&metadata),
            is_torn: last != [b'\n'],
            failing: [false; 2],
        })
    }

    /// Gives how many of the lines could not be written.
    pub fn append(&mut self, mut lines: &[u8]) -> u64 {
        if !fs::metadata(&self.path).is_ok_and(|metadata| identity(&metadata) == self.identity) {
            match Self::open(&self.path) {
                Ok(reopened) => *self = reopened,
                Err(_) if std::mem::replace(&mut self.failing[0], true) => {}
                Err(error) => {
                    tracing::error!("cannot reopen {}, so the old file is used: {error}", self.path.display())
                }
            }
        }
        if !lines.is_empty() {
            let written = self.write(&mut lines);
            if let (false, Err(error)) = (std::mem::replace(&mut self.failing[1], written.is_err()), written) {
                tracing::error!("cannot write to {}, so audit lines are dropped: {error}", self.path.display());
            }
        }
        memchr::memchr_iter(b'\n', lines).count() as u64
    }

    fn write(&mut self, rest: &mut &[u8]) -> io::Result<()> {
        if self.is_torn {
            self.file.write_all(b"\n")?;
            self.is_torn = false;
        }
        while !rest.is_empty() {
            match self.file.write(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(len) => (self.is_torn, *rest) = (rest[len - 1] != b'\n', &rest[len..]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

fn identity(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}
