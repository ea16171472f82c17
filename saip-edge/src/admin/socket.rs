//! The admin socket, from both ends. Only its owner can connect.

use std::fs::{self, File};
use std::io::{self, BufRead, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use saip_verify::internal::takes_no_writes;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use super::Control;
use super::protocol::{Command, Reply};

const MAX_COMMAND_LEN: u64 = 4096;
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(1);

/// Removes its file when dropped.
pub struct AdminSocket {
    listener: UnixListener,
    path: PathBuf,
}

impl AdminSocket {
    /// Gives it once it is there. That is at once, unless its disk takes no writes.
    pub fn open(path: &Path) -> Result<impl Future<Output = Self> + use<>> {
        let mut socket = match Self::bind(path) {
            Err(error) if error.downcast_ref().is_some_and(takes_no_writes) => {
                tracing::error!("{error:#}; no command works until that is mended");
                None
            }
            socket => Some(socket?),
        };
        let path = path.to_owned();
        Ok(async move {
            loop {
                if let Some(socket) = socket {
                    return socket;
                }
                tokio::time::sleep(RETRY).await;
                socket = Self::bind(&path).ok();
            }
        })
    }

    fn bind(path: &Path) -> Result<Self> {
        let failed = || format!("cannot make the admin socket {}", path.display());
        if let Ok(metadata) = fs::symlink_metadata(path) {
            ensure!(
                metadata.file_type().is_socket(),
                "{} is not a socket; set admin.socket to another path",
                path.display()
            );
            ensure!(
                connect(path).is_err(),
                "another saip-edge answers on {}; set admin.socket to another path",
                path.display()
            );
            fs::remove_file(path).with_context(failed)?;
        }
        let bind = |short: &Path| {
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            // The file takes the socket's mode, so it is never open to others, even for a moment.
            rustix::fs::fchmod(&socket, rustix::fs::Mode::from_raw_mode(0o600))?;
            socket.bind(&SockAddr::unix(short)?)?;
            socket.listen(128)?;
            UnixListener::from_std(socket.into())
        };
        Ok(Self { listener: with_short_path(path, bind).with_context(failed)?, path: path.into() })
    }

    pub async fn serve(&self, control: Rc<Control>) {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => {
                    drop(tokio::task::spawn_local(timeout(COMMAND_TIMEOUT, answer(stream, control.clone()))))
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

impl Drop for AdminSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

async fn answer(mut stream: UnixStream, control: Rc<Control>) -> io::Result<()> {
    let mut line = Vec::new();
    BufReader::new(&mut stream).take(MAX_COMMAND_LEN).read_until(b'\n', &mut line).await?;
    let command = serde_json::from_slice(&line).context("the daemon does not know this command");
    let reply = async { control.run(command?).await }.await.unwrap_or_else(|error| Reply::Error(format!("{error:#}")));
    stream.write_all((serde_json::to_string(&reply)? + "\n").as_bytes()).await
}

/// Sends a command to a running daemon. [`Reply::Error`] becomes the error.
pub fn ask(path: &Path, command: &Command) -> Result<Reply> {
    let mut stream = connect(path).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => anyhow!("only the daemon's user and root may use {}", path.display()),
        _ => anyhow!("no saip-edge answers on {} ({error}); is it running?", path.display()),
    })?;
    stream.set_read_timeout(Some(COMMAND_TIMEOUT))?;
    stream.write_all((serde_json::to_string(command)? + "\n").as_bytes())?;
    let mut line = String::new();
    io::BufReader::new(stream).read_line(&mut line).context("the daemon did not answer")?;
    match serde_json::from_str(&line).context("the daemon's answer cannot be read")? {
        Reply::Error(message) => bail!(message),
        reply => Ok(reply),
    }
}

pub fn connect(path: &Path) -> io::Result<net::UnixStream> {
    with_short_path(path, |short| net::UnixStream::connect(short))
}

/// A socket's address holds only 107 bytes. A longer path is reached through its folder's descriptor.
fn with_short_path<T>(path: &Path, work: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) if path.as_os_str().len() > 107 => {
            let folder = File::open(folder)?;
            work(&Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name))
        }
        _ => work(path),
    }
}
