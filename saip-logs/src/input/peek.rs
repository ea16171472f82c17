//! Looks at a reader's first bytes.

use std::io::{self, Chain, Cursor, Read};

/// A reader whose first bytes were looked at and put back.
pub type Peeked<R> = Chain<Cursor<Vec<u8>>, R>;

/// Reads `len` bytes, or all if there are fewer, however few a pipe gives at a time.
pub fn read_start(reader: &mut impl Read, len: u64) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    reader.take(len).read_to_end(&mut start)?;
    Ok(start)
}
