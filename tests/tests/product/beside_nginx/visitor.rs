//! The client of one proxy. It keeps its connections from case to case, where a case lets it.

use std::io;
use std::net::{Shutdown, SocketAddr};

use http::HeaderValue;
use http_body_util::{BodyExt, Full};
use saip_tests::client::{Client, connect};
use saip_tests::http2::Http2;
use saip_tests::process::PATIENCE;

use super::cases::{Case, ClientEnd, Framing, Version, body, bytes, framed, lines, text, write_in_pieces};
use super::message::Message;

pub struct Visitor {
    http1_address: SocketAddr,
    http2_address: SocketAddr,
    http1: Option<Client>,
    http2: Option<Http2>,
}

impl Visitor {
    pub fn new(http1_address: SocketAddr, http2_address: SocketAddr) -> Self {
        Self { http1_address, http2_address, http1: None, http2: None }
    }

    /// The answer, if one has come that looks whole.
    pub fn ask(&mut self, case: &Case) -> Option<Message> {
        if case.request.version == Version::Http2 { self.ask_http2(case) } else { self.ask_http1(case).ok() }
    }

    fn ask_http1(&mut self, Case { number, request, .. }: &Case) -> io::Result<Message> {
        let mut proxy = self.http1.take().unwrap_or_else(|| Client::new(self.http1_address));
        let (framing_lines, mut body) =
            request.body.map(|(framing, len)| framed(framing, len, "\r\n")).unwrap_or_default();
        let (version, connection) = match (request.version, request.end) {
            (Version::Http10, ClientEnd::Keeps) => ("1.0", "Connection: Keep-Alive\r\n"),
            (Version::Http10, _) => ("1.0", ""),
            (_, ClientEnd::SaysClose) => ("1.1", "Connection: close\r\n"),
            _ => ("1.1", ""),
        };
        let head = format!(
            "{}{} {}{} HTTP/{version}\r\nHost: {}\r\nX-Case: {number}\r\n{}{}{connection}{framing_lines}\r\n",
            if request.has_stray_line { "\r\n" } else { "" },
            request.method,
            if request.is_absolute { "http://site.example" } else { "" },
            request.target,
            request.host,
            lines(&request.fields),
            request.other_lines,
        );
        if request.end == ClientEnd::LeavesDuringUpload {
            body.truncate(body.len() / 2);
        }
        write_in_pieces(
            &mut proxy,
            &[bytes(&head.replace("\r\n", request.line_ending)), body].concat(),
            request.piece,
        )?;
        match request.end {
            ClientEnd::HalfCloses => proxy.socket.shutdown(Shutdown::Write)?,
            ClientEnd::Leaves | ClientEnd::LeavesDuringUpload => return Err(io::Error::other("it has left")),
            _ => {}
        }
        let mut answer = Message::read_head(&mut proxy)?;
        while answer.start[1].starts_with('1') {
            answer = Message::read_head(&mut proxy)?;
        }
        if request.end == ClientEnd::LeavesDuringAnswer {
            return Err(io::Error::other("it has left"));
        }
        if request.method != "HEAD" && !["204", "304"].contains(&&*answer.start[1]) {
            answer.read_body(&mut proxy, true)?;
        }
        let is_kept = request.end == ClientEnd::Keeps && !answer.values("connection").contains(&"close");
        self.http1 = is_kept.then_some(proxy);
        Ok(answer)
    }

    fn ask_http2(&mut self, Case { number, request, .. }: &Case) -> Option<Message> {
        let connect = || Http2::over(connect(None, self.http2_address, PATIENCE).unwrap(), false);
        let mut proxy = self.http2.take().unwrap_or_else(connect);
        let url = bytes(&format!("http://{}{}", request.host, request.target));
        let head = http::Request::builder().method(request.method).uri(url).header("x-case", *number);
        let value = |text| HeaderValue::from_bytes(&bytes(text)).unwrap();
        let head = request.fields.iter().fold(head, |head, (name, text)| head.header(*name, value(text)));
        let body = match request.body {
            None => Default::default(),
            Some((Framing::Length, len)) => Full::from(body(len)).boxed(),
            // This hides the length.
            Some((_, len)) => Full::from(body(len)).map_frame(|frame| frame).boxed(),
        };
        let reply = proxy.ask(head.body(body).unwrap()).ok()?;
        self.http2 = (request.end == ClientEnd::Keeps).then_some(proxy);
        let fields = reply.headers.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes()))).collect();
        Some(Message { start: vec!["HTTP/2".into(), reply.status.to_string()], fields, body: reply.body })
    }
}
