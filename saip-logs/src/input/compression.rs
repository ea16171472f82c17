//! Tells a compressed log by its first bytes, since a pipe has no name to tell it by.

use std::io::{self, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

use super::peek::{Peeked, read_start};

pub enum Decompressed<R> {
    Plain(Peeked<R>),
    Gzip(Box<MultiGzDecoder<Peeked<R>>>),
}

impl<R: Read> Decompressed<R> {
    pub fn new(mut reader: R) -> io::Result<Self> {
        let start = read_start(&mut reader, 6)?;
        let (name, command) = match start[..] {
            [0x1f, 0x8b, ..] => return Ok(Self::Gzip(MultiGzDecoder::new(Cursor::new(start).chain(reader)).into())),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => ("zstd", "zstd -dc"),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => ("bzip2", "bzip2 -dc"),
            [0xfd, b'7', b'z', b'X', b'Z', 0] => ("xz", "xz -dc"),
            [b'P', b'K', 3, 4, ..] => ("zip", "unzip -p"),
            _ => return Ok(Self::Plain(Cursor::new(start).chain(reader))),
        };
        let message = format!("the log is compressed with {name}; pipe it in from `{command} FILE`");
        Err(io::Error::new(ErrorKind::InvalidData, message))
    }
}

impl<R: Read> Read for Decompressed<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(reader) => reader.read(into),
            Self::Gzip(reader) => reader.read(into).map_err(|error| match error.kind() {
                kind @ ErrorKind::UnexpectedEof => io::Error::new(kind, "the gzip data is cut off"),
                _ => error,
            }),
        }
    }
}
