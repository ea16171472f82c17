//! HTTP/2 frame by frame, for what a library will not send.

use std::io::{self, Read};

use crate::client::Client;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;

/// Also the flag that acknowledges settings or a ping.
pub const END_STREAM: u8 = 1;
pub const END_HEADERS: u8 = 4;

pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

impl Frame {
    pub fn new(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Self {
        Self { kind, flags, stream, payload: payload.into() }
    }

    /// The fields are literals of less than 127 bytes each.
    pub fn headers(flags: u8, stream: u32, fields: &[(&str, &[u8])]) -> Self {
        let literal = |text: &[u8]| [&[text.len() as u8], text].concat();
        let block =
            fields.iter().flat_map(|(name, value)| [vec![0], literal(name.as_bytes()), literal(value)].concat());
        Self { kind: HEADERS, flags: flags | END_HEADERS, stream, payload: block.collect() }
    }

    pub fn read(peer: &mut Client) -> io::Result<Self> {
        let mut head = [0; 9];
        peer.stream.read_exact(&mut head)?;
        let [high, middle, low, kind, flags, stream @ ..] = head;
        let mut payload = vec![0; u32::from_be_bytes([0, high, middle, low]) as usize];
        peer.stream.read_exact(&mut payload)?;
        Ok(Self { kind, flags, stream: u32::from_be_bytes(stream), payload })
    }

    pub fn write(&self, peer: &mut Client) -> io::Result<()> {
        let len = (self.payload.len() as u32).to_be_bytes();
        peer.write([&len[1..], &[self.kind, self.flags], &self.stream.to_be_bytes(), &self.payload].concat())
    }
}

/// Sends a request with no body on a new connection. Gives "200", "400", "another status" or "reset", and the body.
pub fn ask(mut client: Client, method: &str, path: &[u8]) -> (String, Vec<u8>) {
    let fields =
        [(":method", method.as_bytes()), (":scheme", b"http"), (":authority", b"site.example"), (":path", path)];
    client.write("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
    Frame::new(SETTINGS, 0, 0, &[]).write(&mut client).unwrap();
    Frame::headers(END_STREAM, 1, &fields).write(&mut client).unwrap();
    let (mut status, mut body) = ("", Vec::new());
    loop {
        let frame = Frame::read(&mut client).unwrap();
        // HPACK's static table has both statuses.
        match (frame.kind, &frame.payload[..]) {
            (HEADERS, [0x88, ..]) => status = "200",
            (HEADERS, [0x8c, ..]) => status = "400",
            (HEADERS, _) => status = "another status",
            (DATA, data) => body.extend(data),
            (RST_STREAM | GOAWAY, _) => return ("reset".into(), body),
            _ => continue,
        }
        if frame.flags & END_STREAM != 0 {
            return (status.into(), body);
        }
    }
}
