//! An HTTP/1 client that sends exactly the bytes that it is given.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use rustls::pki_types::CertificateDer;
use serde_json::Value;
use socket2::{Domain, Socket, Type};

use crate::process::PATIENCE;
use crate::tls;

pub trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Client {
    pub stream: BufReader<Box<dyn Stream>>,
    pub socket: TcpStream,
}

#[derive(Debug, Default)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub trailers: HeaderMap,
}

/// Connects, from `source` if one is given.
pub fn connect(source: Option<IpAddr>, address: SocketAddr, patience: Duration) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if let Some(source) = source {
        socket.bind(&SocketAddr::new(source, 0).into())?;
    }
    socket.connect_timeout(&address.into(), patience)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_read_timeout(Some(patience))?;
    socket.set_write_timeout(Some(patience))?;
    Ok(socket.into())
}

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        Self::over(connect(None, address, PATIENCE).unwrap(), false)
    }

    pub fn from(source: &str, address: SocketAddr) -> Self {
        Self::over(connect(Some(source.parse().unwrap()), address, PATIENCE).unwrap(), false)
    }

    pub fn over(socket: TcpStream, is_tls: bool) -> Self {
        if is_tls {
            return Self::trusting(socket, tls::IDENTITY.cert.der());
        }
        Self { stream: BufReader::new(Box::new(socket.try_clone().unwrap())), socket }
    }

    /// Over TLS, with a server that has this certificate for `localhost`.
    pub fn trusting(socket: TcpStream, certificate: &CertificateDer<'static>) -> Self {
        let session =
            rustls::ClientConnection::new(tls::client_trusting(certificate, "http/1.1"), tls::name()).unwrap();
        let stream = rustls::StreamOwned::new(session, socket.try_clone().unwrap());
        Self { stream: BufReader::new(Box::new(stream)), socket }
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes.as_ref())?;
        self.stream.get_mut().flush()
    }

    #[track_caller]
    pub fn ask(&mut self, request: impl AsRef<[u8]>) -> Reply {
        self.try_ask(request).unwrap()
    }

    pub fn try_ask(&mut self, request: impl AsRef<[u8]>) -> io::Result<Reply> {
        self.write(request)?;
        self.reply()
    }

    pub fn reply(&mut self) -> io::Result<Reply> {
        let mut reply = self.head()?;
        if reply.header("transfer-encoding") == "chunked" {
            while let Some(chunk) = self.chunk()? {
                reply.body.extend(chunk);
            }
            reply.trailers = self.fields()?;
        } else if let Ok(len) = reply.header("content-length").parse() {
            reply.body.resize(len, 0);
            self.stream.read_exact(&mut reply.body)?;
        } else if reply.status >= 200 {
            self.stream.read_to_end(&mut reply.body)?;
        }
        Ok(reply)
    }

    /// An answer up to its body.
    pub fn head(&mut self) -> io::Result<Reply> {
        let line = self.line()?;
        let status = line.split(' ').nth(1).and_then(|status| status.parse().ok());
        Ok(Reply { status: status.ok_or(io::Error::other(line))?, headers: self.fields()?, ..Reply::default() })
    }

    pub fn chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut chunk = vec![0; usize::from_str_radix(&self.line()?, 16).map_err(io::Error::other)?];
        if chunk.is_empty() {
            return Ok(None);
        }
        self.stream.read_exact(&mut chunk)?;
        self.line().map(|_| Some(chunk))
    }

    /// Waits for the other side to close or reset, and says whether it did so without another byte.
    pub fn is_closed(&mut self) -> bool {
        self.stream.fill_buf().map_or_else(|error| error.kind() != io::ErrorKind::WouldBlock, <[u8]>::is_empty)
    }

    pub fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        if self.stream.read_line(&mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(line.trim_end().into())
    }

    /// Header or trailer lines, up to the empty one.
    pub fn fields(&mut self) -> io::Result<HeaderMap> {
        let mut fields = HeaderMap::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            fields.append(name.parse::<HeaderName>().unwrap(), HeaderValue::from_str(value.trim()).unwrap());
        }
        Ok(fields)
    }
}

impl Reply {
    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// A refusal's problem details, or what the echoing origin got.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// A header that the echoing origin got, with its lines joined by `|`. Empty if there was none.
    pub fn upstream(&self, name: &str) -> String {
        self.json()["headers"][name].as_str().unwrap_or_default().into()
    }

    /// The status and the result, as in "200 pass" or "403 blocked".
    pub fn verdict(&self) -> String {
        format!("{} {}{}", self.status, self.header("saip-result"), self.upstream("saip-result")).trim_end().into()
    }

    pub fn detail(&self) -> String {
        self.json()["detail"].as_str().unwrap_or_default().into()
    }
}
