//! Lines of JSON over a Unix socket, with the open files that they name. The two ends take turns.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recv, recvmsg, sendmsg,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::UnixStream;
use tokio::time::timeout;

/// How many files go in one system call. Linux allows 253.
const FILES_AT_ONCE: usize = 32;
const CONTROL_LEN: usize = rustix::cmsg_space!(ScmRights(FILES_AT_ONCE));
const SEND_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Channel {
    stream: UnixStream,
    outgoing: Vec<OwnedFd>,
    incoming: Vec<Option<OwnedFd>>,
}

/// A file's place among those that come with a message.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Descriptor(usize);

impl Channel {
    pub fn new(stream: UnixStream) -> Self {
        Self { stream, outgoing: Vec::new(), incoming: Vec::new() }
    }

    /// The process at the other end.
    pub fn peer(&self) -> Option<u32> {
        self.stream.peer_cred().ok()?.pid()?.try_into().ok()
    }

    pub fn is_closed(&self) -> bool {
        matches!(recv(&self.stream, &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT), Ok((0, _)))
    }

    /// It goes with the next message.
    pub fn enclose(&mut self, file: impl AsFd) -> io::Result<Descriptor> {
        self.outgoing.push(file.as_fd().try_clone_to_owned()?);
        Ok(Descriptor(self.outgoing.len() - 1))
    }

    pub fn take(&mut self, Descriptor(place): Descriptor) -> Result<OwnedFd> {
        self.incoming.get_mut(place).and_then(Option::take).context("the other daemon has not sent all its files")
    }

    pub async fn send(&mut self, message: &impl Serialize) -> Result<()> {
        let (files, line) = (std::mem::take(&mut self.outgoing), serde_json::to_string(message)? + "\n");
        let sent = async {
            for files in files.chunks(FILES_AT_ONCE) {
                self.stream.async_io(Interest::WRITABLE, || send_files(&self.stream, files)).await?;
            }
            self.stream.write_all(line.as_bytes()).await
        };
        timeout(SEND_TIMEOUT, sent)
            .await
            .context("the other daemon does not read")?
            .context("the other daemon has gone")
    }

    pub async fn receive<T: DeserializeOwned>(&mut self, patience: Duration) -> Result<T> {
        let line = timeout(patience, self.read_line()).await.context("the other daemon has not answered in time")??;
        serde_json::from_slice(&line).context("the other daemon's message cannot be read")
    }

    async fn read_line(&mut self) -> Result<Vec<u8>> {
        let (mut line, mut bytes, mut room) = (Vec::new(), vec![0; 1 << 16], [MaybeUninit::uninit(); CONTROL_LEN]);
        self.incoming.clear();
        while line.last() != Some(&b'\n') {
            let mut control = RecvAncillaryBuffer::new(&mut room);
            let read = || {
                Ok(recvmsg(&self.stream, &mut [IoSliceMut::new(&mut bytes)], &mut control, RecvFlags::CMSG_CLOEXEC)?)
            };
            let read = match self.stream.async_io(Interest::READABLE, read).await {
                Ok(read) if read.bytes > 0 => read,
                _ => bail!("the other daemon has gone"),
            };
            ensure!(!read.flags.contains(ReturnFlags::CTRUNC), "too many files are open; raise `ulimit -n`");
            for message in control.drain() {
                if let RecvAncillaryMessage::ScmRights(files) = message {
                    self.incoming.extend(files.map(Some));
                }
            }
            line.extend(&bytes[..read.bytes]);
        }
        Ok(line)
    }
}

/// Files need a byte to travel with, and JSON may begin with spaces.
fn send_files(stream: &UnixStream, files: &[OwnedFd]) -> io::Result<usize> {
    let (files, mut room) = (Vec::from_iter(files.iter().map(AsFd::as_fd)), [MaybeUninit::uninit(); CONTROL_LEN]);
    let mut control = SendAncillaryBuffer::new(&mut room);
    control.push(SendAncillaryMessage::ScmRights(&files));
    Ok(sendmsg(stream, &[IoSlice::new(b" ")], &mut control, SendFlags::NOSIGNAL)?)
}
