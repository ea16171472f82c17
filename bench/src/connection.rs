//! One non-blocking connection, in plaintext or TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mio::net::TcpStream;
use mio::{Interest, Registry, Token};
use rustix::io::Errno;
use rustls::ClientConnection;
use socket2::{Domain, Socket, Type};

use crate::answer::{Answer, AnswerReader};
use crate::target::Target;

pub struct Connection {
    socket: TcpStream,
    tls: Option<ClientConnection>,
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
        source.into_iter().try_for_each(|source| socket.bind(&SocketAddr::new(source, 0).into()))?;
        match socket.connect(&target.address.into()) {
            Err(error) if Errno::from_io_error(&error) != Some(Errno::INPROGRESS) => return Err(error),
            _ => {}
        }
        let mut socket = TcpStream::from_std(socket.into());
        registry.register(&mut socket, token, Interest::READABLE | Interest::WRITABLE)?;
        let tls = target
            .tls
            .clone()
            .map(|(config, name)| ClientConnection::new(config, name))
            .transpose()
            .map_err(io::Error::other)?;
        Ok(Self { socket, tls, unsent: Vec::new(), unread: Vec::new(), reader: AnswerReader::default() })
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    pub fn queue(&mut self, request: &[u8]) {
        self.unsent.extend_from_slice(request);
    }

    /// Sends as much as the socket takes.
    pub fn flush(&mut self) -> io::Result<()> {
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
            while let Some(answer) =
                self.reader.next(&mut input).map_err(|_| io::Error::other("the answer is not HTTP/1.1"))?
            {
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
        Ok(())
    }
}
