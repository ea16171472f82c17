//! The admin socket, from the end of a command.

use std::fs::File;
use std::io::{self, BufRead, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::protocol::{Command, Reply};

pub(super) const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);

/// Sends a command to a running daemon. [`Reply::Error`] becomes the error.
pub fn ask(path: &Path, command: &Command) -> Result<Reply> {
    let line = exchange(path, (serde_json::to_string(command)? + "\n").as_bytes())?;
    match serde_json::from_str(&line).context("the daemon's answer cannot be read")? {
        Reply::Error(message) => bail!(message),
        reply => Ok(reply),
    }
}

/// Sends a line, and gives the one that comes back.
pub(super) fn exchange(path: &Path, command: &[u8]) -> Result<String> {
    let mut stream = connect(path).map_err(|error| unreachable(path, &error))?;
    stream.set_read_timeout(Some(COMMAND_TIMEOUT))?;
    stream.write_all(command)?;
    let mut line = String::new();
    io::BufReader::new(stream).read_line(&mut line).context("the daemon did not answer")?;
    Ok(line)
}

/// For replacing the daemon. Another user's would leave files that this one cannot use, and root must not start what an
/// ordinary user's daemon tells it to. `None` if no daemon answers.
pub fn connect_as_same_user(path: &Path) -> Result<Option<net::UnixStream>> {
    let stream = match connect(path) {
        Ok(stream) => stream,
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => {
            return Ok(None);
        }
        Err(error) => return Err(unreachable(path, &error)),
    };
    let owner = rustix::net::sockopt::socket_peercred(&stream)?.uid;
    ensure!(
        owner == rustix::process::geteuid(),
        "the daemon runs as user {}, and only that user can take over; under systemd, use `systemctl reload saip-edge`",
        owner.as_raw()
    );
    Ok(Some(stream))
}

fn unreachable(path: &Path, error: &io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::PermissionDenied => anyhow!("only the daemon's user and root may use {}", path.display()),
        _ => anyhow!("no saip-edge answers on {} ({error}); is it running?", path.display()),
    }
}

pub fn connect(path: &Path) -> io::Result<net::UnixStream> {
    with_short_path(path, |short| net::UnixStream::connect(short))
}

/// A socket's address holds only 107 bytes. A longer path is reached through its folder's descriptor.
pub(super) fn with_short_path<T>(path: &Path, work: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) if path.as_os_str().len() > 107 => {
            let folder = File::open(folder)?;
            work(&Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name))
        }
        _ => work(path),
    }
}
