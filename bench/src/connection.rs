//! One non-blocking connection, in plaintext or TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use mio::net::TcpStream;
use mio::{Interest, Registry, Token};
use rustix::io::Errno;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection};
use socket2::{Domain, Socket, Type};

use crate::answer::{Answer, AnswerReader};
use crate::http2::{Http2, MAX_STREAMS};
use crate::target::Target;

pub struct Connection {
    socket: TcpStream,
    tls: Option<ClientConnection>,
    /// A handshake's keys are made only when it is sent, so that a connection that is never accepted costs little.
    tls_to_begin: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    http2: Option<Box<Http2>>,
    unsent: Vec<u8>,
    unread: Vec<u8>,
    reader: AnswerReader,
}

impl Connection {
    pub fn open(target: &Target, source: Option<IpAddr>, registry: &Registry, token: Token) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(target.address), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        // A reset frees the port at once, where a close would hold it for a minute.
        socket.set_linger(Some(Duration::ZERO))?;
        // Linux binds to the addresses of a local IPv4 route without this, and not to those of an IPv6 one.
        if source.is_some_and(|source| source.is_ipv6()) {
            socket.set_freebind_v6(true)?;
        }
        source.into_iter().try_for_each(|source| socket.bind(&SocketAddr::new(source, 0).into()))?;
        match socket.connect(&target.address.into()) {
            Err(error) if Errno::from_io_error(&error) != Some(Errno::INPROGRESS) => return Err(error),
            _ => {}
        }
        let mut socket = TcpStream::from_std(socket.into());
        registry.register(&mut socket, token, Interest::READABLE | Interest::WRITABLE)?;
        let (mut unsent, tls_to_begin) = (Vec::new(), target.tls.clone());
        let http2 = target.is_http2.then(|| Http2::new(tls_to_begin.is_some(), &mut unsent).into());
        Ok(Self { socket, tls: None, tls_to_begin, http2, unsent, unread: Vec::new(), reader: AnswerReader::default() })
    }

    pub fn is_connected(&self) -> bool {
        self.socket.peer_addr().is_ok()
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls_to_begin.is_some() || self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// Whether it can take a request while so many wait for their answers.
    pub fn has_room(&self, waiting: usize) -> bool {
        self.http2.as_ref().is_none_or(|http2| waiting < MAX_STREAMS && !http2.is_going_away())
    }

    /// Gives the stream that the answer will have.
    pub fn queue(&mut self, request: &[u8]) -> u32 {
        match &mut self.http2 {
            Some(http2) => return http2.request(request, &mut self.unsent),
            None => self.unsent.extend_from_slice(request),
        }
        0
    }

    /// Sends as much as the socket takes.
    pub fn flush(&mut self) -> io::Result<()> {
        if let Some((config, name)) = self.tls_to_begin.take() {
            self.tls = Some(ClientConnection::new(config, name).map_err(io::Error::other)?);
        }
        loop {
            let written = match &mut self.tls {
                Some(tls) => {
                    self.unsent.drain(..tls.writer().write(&self.unsent)?);
                    tls.wants_write().then(|| tls.write_tls(&mut self.socket).map(drop))
                }
                None => (!self.unsent.is_empty())
                    .then(|| self.socket.write(&self.unsent).map(|len| drop(self.unsent.drain(..len)))),
            };
            match written {
                Some(Ok(())) => {}
                Some(Err(error)) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                _ => return Ok(()),
            }
        }
    }

    /// Reads what has come. If the server `has_closed`, that goes on to the close, which is an error.
    pub fn receive(&mut self, buffer: &mut [u8], has_closed: bool, answers: &mut Vec<Answer>) -> io::Result<()> {
        loop {
            let len = match self.socket.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Ok(0) => {
                    answers.extend(self.reader.at_close());
                    return Err(ErrorKind::UnexpectedEof.into());
                }
                read => read?,
            };
            self.decrypt(&buffer[..len])?;
            let mut input = &self.unread[..];
            let mut next = || match &mut self.http2 {
                Some(http2) => http2.next(&mut input, &mut self.unsent).map_err(|_| "the answer is not HTTP/2"),
                None => self.reader.next(&mut input).map_err(|_| "the answer is not HTTP/1.1"),
            };
            while let Some(answer) = next().map_err(io::Error::other)? {
                answers.push(answer);
            }
            self.unread.drain(..self.unread.len() - input.len());
            // A short read has emptied the socket, and asking again would cost a system call.
            if len < buffer.len() && !has_closed {
                return Ok(());
            }
        }
    }

    fn decrypt(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let Some(tls) = &mut self.tls else {
            self.unread.extend_from_slice(bytes);
            return Ok(());
        };
        while !bytes.is_empty() && tls.read_tls(&mut bytes)? > 0 {
            let (start, state) = (self.unread.len(), tls.process_new_packets().map_err(io::Error::other)?);
            self.unread.resize(start + state.plaintext_bytes_to_read(), 0);
            tls.reader().read_exact(&mut self.unread[start..])?;
        }
        if self.http2.is_some() && !tls.is_handshaking() && tls.alpn_protocol() != Some(b"h2") {
            return Err(io::Error::other("the server does not offer HTTP/2"));
        }
        Ok(())
    }
}
