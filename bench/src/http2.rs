//! As much of an HTTP/2 client as GET requests need. It does no I/O.
//!
//! A client built on `h2` costs as much as the server that it loads, and so cannot saturate one.

use loona_hpack::{Decoder, Encoder};

use crate::answer::{Answer, Garbled, outcome};
use crate::huffman;

/// The least that a server should allow.
pub const MAX_STREAMS: usize = 100;
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const WINDOW: u32 = 1 << 30;
const MAX_BLOCK: usize = 1 << 20;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;

const END_STREAM: u8 = 0x01;
const ACK: u8 = 0x01;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

pub struct Http2 {
    scheme: &'static [u8],
    encoder: Encoder<'static>,
    decoder: Decoder<'static>,
    next_stream: u32,
    open: Vec<Answer>,
    /// The header block so far, and whether its stream ends with it.
    block: (Vec<u8>, bool),
    /// The bytes of the connection's window that have been used.
    received: u32,
    is_going_away: bool,
}

impl Http2 {
    pub fn new(is_tls: bool, out: &mut Vec<u8>) -> Self {
        let (no_push, initial_window) = ([0, 2, 0, 0, 0, 0], [&[0, 4][..], &WINDOW.to_be_bytes()].concat());
        out.extend(PREFACE);
        write_frame(out, SETTINGS, 0, 0, &[&no_push[..], &initial_window].concat());
        write_frame(out, WINDOW_UPDATE, 0, 0, &WINDOW.to_be_bytes());
        let (scheme, (open, block)) = (if is_tls { &b"https"[..] } else { b"http" }, Default::default());
        let (encoder, decoder) = (Encoder::new(), Decoder::new());
        Self { scheme, encoder, decoder, next_stream: 1, open, block, received: 0, is_going_away: false }
    }

    pub fn is_going_away(&self) -> bool {
        self.is_going_away
    }

    /// Writes a request that is given as an HTTP/1.1 head, and gives its stream.
    pub fn request(&mut self, head: &[u8], out: &mut Vec<u8>) -> u32 {
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut request = httparse::Request::new(&mut headers);
        request.parse(head).expect("the traffic is made of valid requests");
        let (host, others) = request.headers.split_first().expect("Host is the first header");
        let [method, path] = [request.method, request.path].map(|part| part.unwrap_or_default().as_bytes());
        let pseudo =
            [(&b":method"[..], method), (b":scheme", self.scheme), (b":authority", host.value), (b":path", path)];
        let names = Vec::from_iter(others.iter().map(|header| header.name.to_ascii_lowercase()));
        let fields = names.iter().zip(others).map(|(name, header)| (name.as_bytes(), header.value));
        let stream = self.next_stream;
        self.next_stream += 2;
        let block = huffman::encode(&self.encoder.encode(pseudo.into_iter().chain(fields)));
        write_frame(out, HEADERS, END_HEADERS | END_STREAM, stream, &block.expect("the encoder's block is valid"));
        self.open.push(Answer { stream, ..Answer::default() });
        stream
    }

    /// Takes whole frames from the front of `input` up to the end of an answer, and writes what they call for.
    pub fn next(&mut self, input: &mut &[u8], out: &mut Vec<u8>) -> Result<Option<Answer>, Garbled> {
        while let Some((&[a, b, c, kind, flags, ref stream @ ..], rest)) = input.split_first_chunk::<9>()
            && let Some((payload, rest)) = rest.split_at_checked(u32::from_be_bytes([0, a, b, c]) as usize)
        {
            *input = rest;
            let stream = u32::from_be_bytes(*stream) & (u32::MAX >> 1);
            if self.read_frame(kind, flags, stream, payload, out)?
                && let Some(place) = self.open.iter().position(|answer| answer.stream == stream)
            {
                let answer = self.open.remove(place);
                let status = if kind == RST_STREAM { 0 } else { answer.status };
                return Ok(Some(Answer { status, is_last: self.is_going_away && self.open.is_empty(), ..answer }));
            }
        }
        Ok(None)
    }

    /// Says whether it ends its stream.
    fn read_frame(
        &mut self,
        kind: u8,
        flags: u8,
        stream: u32,
        payload: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<bool, Garbled> {
        let has = |flag| flags & flag != 0;
        match kind {
            DATA => {
                self.received += payload.len() as u32;
                if self.received > WINDOW / 2 {
                    write_frame(out, WINDOW_UPDATE, 0, 0, &std::mem::take(&mut self.received).to_be_bytes());
                }
                return Ok(has(END_STREAM));
            }
            RST_STREAM => return Ok(true),
            HEADERS => {
                let padding = if has(PADDED) { *payload.first().ok_or(Garbled)? } else { 0 };
                let start = usize::from(has(PADDED)) + 5 * usize::from(has(PRIORITY));
                let fragment = payload.get(start..payload.len().saturating_sub(padding.into())).ok_or(Garbled)?;
                self.block = (fragment.into(), has(END_STREAM));
            }
            CONTINUATION if self.block.0.len() > MAX_BLOCK => return Err(Garbled),
            CONTINUATION => self.block.0.extend(payload),
            SETTINGS if !has(ACK) => write_frame(out, SETTINGS, ACK, 0, &[]),
            PING if !has(ACK) => write_frame(out, PING, ACK, 0, payload),
            GOAWAY => self.is_going_away = true,
            _ => {}
        }
        if !matches!(kind, HEADERS | CONTINUATION) || !has(END_HEADERS) {
            return Ok(false);
        }
        let mut answer = self.open.iter_mut().find(|answer| answer.stream == stream);
        let block = huffman::decode(&self.block.0).ok_or(Garbled)?;
        let read = self.decoder.decode_with_cb(&block, |name, value| match (&mut answer, &*name) {
            (Some(answer), b":status") => answer.status = String::from_utf8_lossy(&value).parse().unwrap_or(0),
            (Some(answer), b"saip-result") => answer.result = outcome(&value),
            _ => {}
        });
        read.map(|()| self.block.1).map_err(|_| Garbled)
    }
}

fn write_frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    out.extend(&(payload.len() as u32).to_be_bytes()[1..]);
    out.extend([kind, flags]);
    out.extend(stream.to_be_bytes());
    out.extend(payload);
}
