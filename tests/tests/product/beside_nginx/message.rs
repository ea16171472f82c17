//! Reads an HTTP/1 message whose fields may have any bytes.

use std::io::{self, BufRead, Read};

use saip_tests::client::Client;

use super::cases::{Text, text};

#[derive(Default)]
pub struct Message {
    /// The words of its first line.
    pub start: Vec<Text>,
    pub fields: Vec<(Text, Text)>,
    pub body: Vec<u8>,
}

impl Message {
    pub fn read_head(peer: &mut Client) -> io::Result<Self> {
        let mut line = || {
            let mut bytes = Vec::new();
            peer.stream.read_until(b'\n', &mut bytes)?;
            bytes.strip_suffix(b"\r\n").map(text).ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))
        };
        let mut message = Self { start: line()?.split(' ').map(Text::from).collect(), ..Self::default() };
        while let Some((name, value)) = line()?.split_once(':') {
            message.fields.push((name.into(), value.trim_matches([' ', '\t']).into()));
        }
        Ok(message)
    }

    /// Only an answer's body can last until the connection closes.
    pub fn read_body(&mut self, peer: &mut Client, is_answer: bool) -> io::Result<()> {
        if self.values("transfer-encoding").contains(&"chunked") {
            while let Some(chunk) = peer.chunk()? {
                self.body.extend(chunk);
            }
            peer.fields().map(drop)
        } else if let Some(length) = self.values("content-length").first() {
            self.body = vec![0; length.parse().unwrap()];
            peer.stream.read_exact(&mut self.body)
        } else if is_answer {
            peer.stream.read_to_end(&mut self.body).map(drop)
        } else {
            Ok(())
        }
    }

    pub fn values(&self, name: &str) -> Vec<&str> {
        self.fields.iter().filter(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| &**value).collect()
    }

    /// Whether it has these, with the values of each name in the same order.
    pub fn has_fields(&self, fields: &[(&str, Text)]) -> bool {
        let sent = |name| fields.iter().filter(move |(other, _)| *other == name).map(|(_, value)| &**value);
        fields.iter().all(|(name, _)| sent(*name).eq(self.values(name)))
    }
}
