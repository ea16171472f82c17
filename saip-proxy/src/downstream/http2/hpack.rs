//! Finds the values of `:path` in header blocks (RFC 7541), and replaces those that h2 would not keep as they are.

use std::collections::VecDeque;

use bytes::Bytes;

use super::huffman;
use crate::target::is_plain;

const STATIC_ENTRIES: usize = 61;
/// h2's, which it does not let a client raise.
const TABLE_BYTES: usize = 4096;
const PATH: &[u8] = b":path";
const HUFFMAN_PATH: &[u8] = b"\xb9\x58\xd3\x3f";

const MALFORMED: &str = "a header block is malformed";

/// Follows as much of one connection's dynamic table as it needs.
#[derive(Default)]
pub struct PathFinder {
    /// How many entries there have been.
    added: usize,
    /// Which entries are a `:path`, with the newest in the lowest bit. The table holds at most 128. Eviction changes no
    /// index, and h2 refuses an evicted one, so sizes need not be followed.
    paths: u128,
    /// The entries for which h2 has a stand-in, by their numbers.
    raw_paths: VecDeque<(usize, Bytes)>,
    decoded: Vec<u8>,
}

/// A block whose path h2 does not get to see.
pub struct Mended {
    pub path: Bytes,
    pub block: Vec<u8>,
}

struct Literal<'a> {
    bytes: &'a [u8],
    is_huffman: bool,
}

impl PathFinder {
    /// It must be given every block of the connection, in order.
    pub fn scan(&mut self, block: &[u8]) -> Result<Option<Mended>, &'static str> {
        // `mended` stands for the first `copied` bytes.
        let (mut rest, mut found, mut mended, mut copied) = (block, None, Vec::new(), 0);
        while let Some(&first) = rest.first() {
            let adds_entry = first >> 6 == 1;
            let name_index = match first {
                0x80.. => {
                    found = self.raw_path_at(integer(&mut rest, 0x7f)?).or(found);
                    continue;
                }
                // A new size for the table.
                0x20..0x40 => {
                    integer(&mut rest, 0x1f)?;
                    continue;
                }
                _ => integer(&mut rest, if adds_entry { 0x3f } else { 0x0f })?,
            };
            let is_path = if name_index == 0 { names_path(&literal(&mut rest)?)? } else { self.is_path_at(name_index) };
            let value_start = block.len() - rest.len();
            let value = literal(&mut rest)?;
            let raw_path = if is_path { self.as_raw_path(&value)? } else { None };
            if let Some(path) = &raw_path {
                mended.extend_from_slice(&block[copied..value_start]);
                write_stand_in(&mut mended, path.len());
                (found, copied) = (Some(path.clone()), block.len() - rest.len());
            }
            if adds_entry {
                self.add_entry(is_path, raw_path);
            }
        }
        Ok(found.map(|path| Mended { path, block: [&mended, &block[copied..]].concat() }))
    }

    fn as_raw_path(&mut self, value: &Literal<'_>) -> Result<Option<Bytes>, &'static str> {
        let mut path = value.bytes;
        if value.is_huffman {
            // The only other byte with a short code is the space, which h2 refuses.
            if !huffman::may_have_long_code(path) {
                return Ok(None);
            }
            self.decoded.clear();
            self.decoded.shrink_to(TABLE_BYTES);
            huffman::decode(path, &mut self.decoded).ok_or(MALFORMED)?;
            path = &self.decoded;
        }
        Ok((!path.iter().all(|byte| is_plain(*byte))).then(|| Bytes::copy_from_slice(path)))
    }

    fn add_entry(&mut self, is_path: bool, raw_path: Option<Bytes>) {
        (self.added, self.paths) = (self.added + 1, self.paths << 1 | u128::from(is_path));
        if let Some(path) = raw_path {
            self.raw_paths.push_back((self.added, path));
            // h2 has evicted at least these.
            while self.raw_paths.iter().map(|(_, path)| PATH.len() + path.len() + 32).sum::<usize>() > TABLE_BYTES {
                self.raw_paths.pop_front();
            }
        }
    }

    fn is_path_at(&self, index: usize) -> bool {
        match index.checked_sub(STATIC_ENTRIES + 1) {
            None => matches!(index, 4 | 5),
            Some(age) => age < 128 && self.paths >> age & 1 == 1,
        }
    }

    fn raw_path_at(&self, index: usize) -> Option<Bytes> {
        let wanted = self.added.checked_sub(index.checked_sub(STATIC_ENTRIES + 1)?)?;
        let place = self.raw_paths.binary_search_by_key(&wanted, |(number, _)| *number).ok()?;
        Some(self.raw_paths[place].1.clone())
    }
}

fn names_path(name: &Literal<'_>) -> Result<bool, &'static str> {
    // h2 survives an empty name with another table than the one that is followed here.
    if name.bytes.is_empty() {
        return Err("a header has no name");
    }
    Ok(name.bytes == if name.is_huffman { HUFFMAN_PATH } else { PATH })
}

/// It has the path's length, so that h2 evicts from its table just what the client does.
fn write_stand_in(block: &mut Vec<u8>, len: usize) {
    block.push(len.min(0x7f) as u8);
    let mut more = len.checked_sub(0x7f);
    while let Some(left) = more {
        more = Some(left >> 7).filter(|more| *more > 0);
        block.push(left as u8 & 0x7f | u8::from(more.is_some()) << 7);
    }
    block.resize(block.len() + len, b'/');
}

fn integer(bytes: &mut &[u8], mask: u8) -> Result<usize, &'static str> {
    let mut sum = usize::from(bytes.split_off_first().ok_or(MALFORMED)? & mask);
    if sum < mask.into() {
        return Ok(sum);
    }
    // h2 takes no more bytes than this.
    for shift in [0, 7, 14, 21] {
        let byte = *bytes.split_off_first().ok_or(MALFORMED)?;
        sum += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(sum);
        }
    }
    Err(MALFORMED)
}

fn literal<'a>(bytes: &mut &'a [u8]) -> Result<Literal<'a>, &'static str> {
    let is_huffman = bytes.first().is_some_and(|byte| *byte >= 0x80);
    let len = integer(bytes, 0x7f)?;
    Ok(Literal { bytes: bytes.split_off(..len).ok_or(MALFORMED)?, is_huffman })
}
