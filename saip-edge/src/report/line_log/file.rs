//! A file of lines, which follows its path when it is rotated.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use saip_verify::internal::takes_no_writes;

pub struct LogFile {
    kind: &'static str,
    /// `None` for standard output.
    path: Option<PathBuf>,
    /// `None` while its disk has not let it be opened.
    file: Option<File>,
    identity: (u64, u64),
    /// Whether it ends in the middle of a line.
    is_torn: bool,
    /// Whether the last reopening and the last write have failed. Only a change is logged.
    failing: [bool; 2],
}

impl LogFile {
    /// On a disk that takes no writes, each append tries again.
    pub fn open(kind: &'static str, path: &Path) -> io::Result<Self> {
        match Self::open_now(kind, path) {
            Err(error) if takes_no_writes(&error) => {
                tracing::error!("cannot open {}, so {kind} lines are dropped: {error}", path.display());
                Ok(Self {
                    kind,
                    path: Some(path.into()),
                    file: None,
                    identity: (0, 0),
                    is_torn: false,
                    failing: [true; 2],
                })
            }
            opened => opened,
        }
    }

    fn open_now(kind: &'static str, path: &Path) -> io::Result<Self> {
        // With `read`, opening a FIFO does not wait for its reader.
        let file = File::options().read(true).append(true).create(true).mode(0o600).open(path)?;
        let (metadata, mut last) = (file.metadata()?, [b'\n']);
        if metadata.is_file() && metadata.len() > 0 {
            file.read_exact_at(&mut last, metadata.len() - 1)?;
        }
        Ok(Self {
            kind,
            path: Some(path.into()),
            file: Some(file),
            identity: identity(&metadata),
            is_torn: last != [b'\n'],
            failing: [false; 2],
        })
    }

    pub fn standard_output(kind: &'static str) -> io::Result<Self> {
        let file = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        Ok(Self {
            kind,
            path: None,
            identity: identity(&file.metadata()?),
            file: Some(file),
            is_torn: false,
            failing: [false; 2],
        })
    }

    /// Gives how many of the lines could not be written.
    pub fn append(&mut self, mut lines: &[u8]) -> u64 {
        if let Some(path) = &self.path
            && !fs::metadata(path).is_ok_and(|metadata| identity(&metadata) == self.identity)
        {
            match Self::open_now(self.kind, path) {
                Ok(reopened) => *self = reopened,
                Err(_) if std::mem::replace(&mut self.failing[0], true) => {}
                Err(error) => {
                    tracing::error!("cannot reopen {}, so the old file is used: {error}", path.display())
                }
            }
        }
        if !lines.is_empty() {
            let written = self.write(&mut lines);
            if let (false, Err(error)) = (std::mem::replace(&mut self.failing[1], written.is_err()), written) {
                let name = self.path.as_deref().unwrap_or(Path::new("standard output")).display();
                tracing::error!("cannot write to {name}, so {} lines are dropped: {error}", self.kind);
            }
        }
        memchr::memchr_iter(b'\n', lines).count() as u64
    }

    fn write(&mut self, rest: &mut &[u8]) -> io::Result<()> {
        let file = self.file.as_mut().ok_or(io::ErrorKind::NotFound)?;
        if self.is_torn {
            file.write_all(b"\n")?;
            self.is_torn = false;
        }
        while !rest.is_empty() {
            match file.write(rest) {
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
