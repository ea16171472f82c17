//! The admin socket, from the daemon's end. Only its owner can connect.

use std::cell::Cell;
use std::fs;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use saip_verify::internal::takes_no_writes;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, watch};
use tokio::task::{spawn_blocking, spawn_local};
use tokio::time::timeout;

use super::Control;
use super::client::{COMMAND_TIMEOUT, connect, exchange, with_short_path};
use super::protocol::{Command, Reply, UNKNOWN_COMMAND};

/// The queries of a daemon that has handed over are the longest.
const MAX_COMMAND_LEN: u64 = 64 << 20;
const RETRY: Duration = Duration::from_secs(1);

/// Removes its file when dropped, unless another daemon has it by then.
pub struct AdminSocket {
    listener: UnixListener,
    path: PathBuf,
    is_handed_over: Cell<bool>,
}

/// A daemon that asks to take over.
pub struct TakeOverRequest {
    pub stream: UnixStream,
    /// A copy of the admin socket.
    pub listener: OwnedFd,
}

/// One connection to the socket.
struct Session {
    socket: Rc<AdminSocket>,
    control: Rc<Control>,
    take_overs: mpsc::UnboundedSender<TakeOverRequest>,
    handed_over: watch::Receiver<bool>,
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

    /// That of the daemon which this one has replaced.
    pub fn adopt(listener: OwnedFd, path: &Path) -> Result<Self> {
        Ok(Self { listener: UnixListener::from_std(listener.into())?, path: path.into(), is_handed_over: false.into() })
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
        Ok(Self {
            listener: with_short_path(path, bind).with_context(failed)?,
            path: path.into(),
            is_handed_over: false.into(),
        })
    }

    /// Serves until `handed_over` is set. Each connection holds a copy of that until it has been answered.
    pub async fn serve(
        self,
        control: Rc<Control>,
        take_overs: mpsc::UnboundedSender<TakeOverRequest>,
        mut handed_over: watch::Receiver<bool>,
    ) {
        let socket = Rc::new(self);
        loop {
            let accepted = tokio::select! {
                biased;
                Ok(_) = handed_over.wait_for(|is_so| *is_so) => return socket.is_handed_over.set(true),
                accepted = socket.listener.accept() => accepted,
            };
            let Ok((stream, _)) = accepted else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (socket, control, take_overs) = (socket.clone(), control.clone(), take_overs.clone());
            let session = Session { socket, control, take_overs, handed_over: handed_over.clone() };
            spawn_local(timeout(COMMAND_TIMEOUT, session.answer(stream)));
        }
    }
}

impl Drop for AdminSocket {
    fn drop(&mut self) {
        if !self.is_handed_over.get() {
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl Session {
    async fn answer(mut self, mut stream: UnixStream) -> Result<()> {
        let mut line = Vec::new();
        BufReader::new(&mut stream).take(MAX_COMMAND_LEN).read_until(b'\n', &mut line).await?;
        let reply = match serde_json::from_slice(&line).context(UNKNOWN_COMMAND) {
            Ok(Command::TakeOver) if !self.take_overs.is_closed() => {
                let listener = self.socket.listener.as_fd().try_clone_to_owned()?;
                return Ok(self.take_overs.send(TakeOverRequest { stream, listener })?);
            }
            Ok(command) => self.run(command).await,
            Err(error) => Some(Err(error)),
        };
        let text = match reply {
            Some(reply) => {
                serde_json::to_string(&reply.unwrap_or_else(|error| Reply::Error(format!("{error:#}"))))? + "\n"
            }
            None => {
                let path = self.socket.path.clone();
                spawn_blocking(move || exchange(&path, &line)).await??
            }
        };
        Ok(stream.write_all(text.as_bytes()).await?)
    }

    /// `None` if it is for the daemon that has taken over. No change is ever half made by then, since a hand-over holds the
    /// lock on the rules.
    async fn run(&mut self, command: Command) -> Option<Result<Reply>> {
        // Queries take no lock, and a nonce must not be asked about twice.
        let must_finish = match command {
            Command::Queries { .. } => !*self.handed_over.borrow(),
            Command::TakeOver => true,
            _ => false,
        };
        tokio::select! {
            biased;
            Ok(_) = self.handed_over.wait_for(|is_so| *is_so), if !must_finish => None,
            reply = self.control.run(command) => Some(reply),
        }
    }
}
