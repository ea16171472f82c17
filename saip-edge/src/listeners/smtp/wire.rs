//! Lines and replies on an SMTP connection, each of bounded length and in bounded time.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use saip_proxy::Transport;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::Instant;

/// RFC 4954 has lines of up to 12,288 bytes.
const MAX_LINE: usize = 16 << 10;
const MAX_REPLY_LINES: usize = 128;
/// RFC 5321's limit on a reply line, less its ending.
const MAX_OWN_REPLY: usize = 510;
/// What has been written is sent once there is this much.
const BATCH: usize = 32 << 10;

pub struct Wire {
    stream: Box<dyn Transport>,
    input: BytesMut,
    pub output: Vec<u8>,
    /// For one line to arrive, or one batch to be taken.
    patience: Duration,
    /// Nothing more is read after this.
    pub closes_at: Option<Instant>,
}

/// Each line begins with the code, and has no ending.
pub struct Reply {
    pub code: u16,
    pub lines: Vec<String>,
}

impl Wire {
    pub fn new(stream: impl Transport, patience: Duration) -> Self {
        Self { stream: Box::new(stream), input: BytesMut::new(), output: Vec::new(), patience, closes_at: None }
    }

    pub fn has_input(&self) -> bool {
        !self.input.is_empty()
    }

    pub fn has_line(&self) -> bool {
        memchr::memchr(b'\n', &self.input).is_some()
    }

    /// Takes the stream, and leaves a dead one.
    pub fn take_stream(&mut self) -> Box<dyn Transport> {
        std::mem::replace(&mut self.stream, Box::new(tokio::io::empty()))
    }

    pub fn set_stream(&mut self, stream: impl Transport) {
        self.stream = Box::new(stream);
    }

    /// A line with its ending or, of a long one, the next part, which never splits a CRLF. Whatever has been
    /// written is sent before any wait, which is what pipelining needs.
    pub async fn piece(&mut self) -> io::Result<BytesMut> {
        let (mut searched, mut deadline) = (0, None);
        loop {
            let len = self.input.len().min(MAX_LINE);
            match memchr::memchr(b'\n', &self.input[searched..len]) {
                Some(end) => return Ok(self.input.split_to(searched + end + 1)),
                None if len == MAX_LINE => {
                    return Ok(self.input.split_to(len - usize::from(self.input[len - 1] == b'\r')));
                }
                None => searched = len,
            }
            self.flush().await?;
            self.input.reserve(MAX_LINE / 2);
            let now = Instant::now();
            let deadline = *deadline.get_or_insert(now + self.patience);
            let deadline = self.closes_at.map_or(deadline, |end| end.min(deadline));
            // A read that need not wait never times out.
            if self.closes_at.is_some_and(|end| end <= now) {
                return Err(io::ErrorKind::TimedOut.into());
            }
            if tokio::time::timeout_at(deadline, self.stream.read_buf(&mut self.input)).await?? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }

    /// A whole line without its ending.
    pub async fn line(&mut self) -> io::Result<Vec<u8>> {
        let piece = self.piece().await?;
        let line = piece.strip_suffix(b"\n").ok_or_else(|| invalid("a line is longer than 16 KiB"))?;
        Ok(line.strip_suffix(b"\r").unwrap_or(line).into())
    }

    pub async fn reply(&mut self) -> io::Result<Reply> {
        let mut lines = Vec::new();
        while lines.len() < MAX_REPLY_LINES {
            let line = String::from_utf8_lossy(&self.line().await?).replace(char::is_control, " ");
            let code = line.get(..3).and_then(|code| code.parse().ok()).filter(|code| (200..600).contains(code));
            let (code, is_last) = (code.ok_or_else(|| invalid("a reply has no code"))?, line.get(3..4) != Some("-"));
            lines.push(line);
            if is_last {
                return Ok(Reply { code, lines });
            }
        }
        Err(invalid("a reply has too many lines"))
    }

    /// A reply that is awaited for at least this long, whatever the patience.
    pub async fn slow_reply(&mut self, least: Duration) -> io::Result<Reply> {
        self.flush().await?;
        let usual = self.patience;
        self.patience = usual.max(least);
        let reply = self.reply().await;
        self.patience = usual;
        reply
    }

    pub async fn ask(&mut self, command: &[u8]) -> io::Result<Reply> {
        self.write_line(command);
        self.reply().await
    }

    pub fn write_line(&mut self, line: &[u8]) {
        self.output.extend_from_slice(line);
        self.output.extend_from_slice(b"\r\n");
    }

    pub fn write_reply(&mut self, reply: &Reply) {
        reply.lines.iter().for_each(|line| self.write_line(line.as_bytes()));
    }

    /// Writes a reply of the edge's own, as one line of printable ASCII whatever `text` holds.
    pub fn say(&mut self, text: &str) {
        let printable = |c: char| if matches!(c, ' '..='~') { c as u8 } else { b'?' };
        self.write_line(&text.chars().take(MAX_OWN_REPLY).map(printable).collect::<Vec<_>>());
    }

    pub async fn flush_if_full(&mut self) -> io::Result<()> {
        if self.output.len() >= BATCH { self.flush().await } else { Ok(()) }
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        let send = async {
            // Each write is taken off as it is made, since this may be cancelled.
            while !self.output.is_empty() {
                match self.stream.write(&self.output).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    len => drop(self.output.drain(..len)),
                }
            }
            self.stream.flush().await
        };
        tokio::time::timeout(self.patience, send).await?
    }

    /// Closing with unread input sends a reset, which can overtake the last reply. So this waits a moment.
    pub async fn close(&mut self) -> io::Result<()> {
        self.flush().await?;
        let linger = async {
            self.stream.shutdown().await?;
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        };
        tokio::time::timeout(Duration::from_secs(1), linger).await?.map(drop)
    }
}

impl Reply {
    pub fn is_success(&self) -> bool {
        self.code / 100 == 2
    }

    /// The lines without their codes.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.lines.iter().map(|line| line.get(4..).unwrap_or_default())
    }
}

fn invalid(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
