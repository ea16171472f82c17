//! Turns UTF-16, which PowerShell writes when it redirects, into UTF-8.

use std::io::{self, Cursor, Read};

use super::peek::{Peeked, read_start};

pub enum Decoded<R> {
    Utf8(Peeked<R>),
    Utf16(Utf16<R>),
}

impl<R: Read> Decoded<R> {
    pub fn new(mut reader: R) -> io::Result<Self> {
        let start = read_start(&mut reader, 2)?;
        let unit = match start[..] {
            [0xff, 0xfe] => u16::from_le_bytes,
            [0xfe, 0xff] => u16::from_be_bytes,
            _ => return Ok(Self::Utf8(Cursor::new(start).chain(reader))),
        };
        Ok(Self::Utf16(Utf16 { reader, unit, undecoded: Vec::new(), decoded: Cursor::default() }))
    }
}

impl<R: Read> Read for Decoded<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Utf8(reader) => reader.read(into),
            Self::Utf16(reader) => reader.read(into),
        }
    }
}

pub struct Utf16<R> {
    reader: R,
    unit: fn([u8; 2]) -> u16,
    /// The start of a character whose end has not been read.
    undecoded: Vec<u8>,
    decoded: Cursor<String>,
}

impl<R: Read> Utf16<R> {
    /// Returns false at the end of the input.
    fn decode_more(&mut self) -> io::Result<bool> {
        let mut block = [0; 8 << 10];
        let len = self.reader.read(&mut block)?;
        self.undecoded.extend_from_slice(&block[..len]);
        let mut units = self.undecoded.as_chunks().0;
        if let [whole @ .., last] = units
            && len > 0
            && (0xd800..0xdc00).contains(&(self.unit)(*last))
        {
            units = whole;
        }
        let characters = char::decode_utf16(units.iter().copied().map(self.unit));
        self.decoded = Cursor::new(characters.map(|read| read.unwrap_or(char::REPLACEMENT_CHARACTER)).collect());
        let used = 2 * units.len();
        self.undecoded.drain(..used);
        Ok(len > 0 || used > 0)
    }
}

impl<R: Read> Read for Utf16<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = self.decoded.read(into)?;
            if len > 0 || into.is_empty() || !self.decode_more()? {
                return Ok(len);
            }
        }
    }
}
