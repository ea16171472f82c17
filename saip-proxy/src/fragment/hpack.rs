//! Finds the values of `:path` in header blocks (RFC 7541), and replaces each `#` in them with `>`.
//!
//! hyper does not say which stream a request came on, so a finding could not be matched to its request. With a `>`,
//! h2 itself finds the request malformed, and also any later one that takes the value from the dynamic table.

use super::huffman::HuffmanScanner;

const STATIC_ENTRIES: usize = 61;
const PATH: &[u8] = b":path";
const HUFFMAN_PATH: &[u8] = b"\xb9\x58\xd3\x3f";

#[derive(Default)]
pub struct BlockScanner {
    state: State,
    /// The integer that is being read, and the place of its next digit if it has more than one byte.
    integer: Option<(usize, u32)>,
    /// Of the field that is being read.
    is_path: bool,
    is_huffman: bool,
    adds_entry: bool,
    huffman: HuffmanScanner,
    /// Which entries of the dynamic table are a `:path`, with the newest in the lowest bit. Its 4,096 bytes hold at
    /// most 128. Eviction changes no index, and h2 refuses an evicted one, so sizes need not be followed.
    paths: u128,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    FieldStart,
    /// An indexed field, or a new size for the table.
    OtherInteger,
    NameIndex,
    NameLength,
    /// With how many bytes are left.
    Name(usize),
    ValueLength,
    Value(usize),
}

impl BlockScanner {
    pub fn start(&mut self) {
        (self.state, self.integer) = (State::FieldStart, None);
    }

    pub fn scan(&mut self, mut bytes: &mut [u8]) -> Result<(), &'static str> {
        while let Some(&byte) = bytes.first() {
            let mut len = 1;
            match self.state {
                State::FieldStart => {
                    self.adds_entry = byte >> 6 == 1;
                    let (state, mask) = match byte {
                        0x80.. => (State::OtherInteger, 0x7f),
                        0x40.. => (State::NameIndex, 0x3f),
                        0x20.. => (State::OtherInteger, 0x1f),
                        _ => (State::NameIndex, 0x0f),
                    };
                    self.state = state;
                    self.start_integer(byte, mask)?;
                }
                State::Name(left) => {
                    len = left.min(bytes.len());
                    self.is_path = self.is_path
                        && self.path_name().rchunks(left).next().is_some_and(|rest| rest.starts_with(&bytes[..len]));
                    self.state = if len < left { State::Name(left - len) } else { State::ValueLength };
                }
                State::Value(left) => {
                    len = left.min(bytes.len());
                    if self.is_path {
                        self.replace_hashes(&mut bytes[..len], len == left);
                    }
                    self.continue_value(left - len);
                }
                _ if let Some((sum, shift)) = self.integer.take() => {
                    // h2 refuses a longer one, so it need only not overflow.
                    let sum = sum.saturating_add(usize::from(byte & 0x7f) << shift);
                    if byte < 0x80 { self.end_integer(sum)? } else { self.integer = Some((sum, (shift + 7).min(21))) }
                }
                _ => {
                    self.is_huffman = byte >= 0x80;
                    self.start_integer(byte, 0x7f)?;
                }
            }
            bytes = &mut bytes[len..];
        }
        Ok(())
    }

    fn start_integer(&mut self, byte: u8, mask: u8) -> Result<(), &'static str> {
        if byte & mask < mask {
            return self.end_integer((byte & mask).into());
        }
        self.integer = Some((mask.into(), 0));
        Ok(())
    }

    fn end_integer(&mut self, value: usize) -> Result<(), &'static str> {
        match (self.state, value) {
            (State::NameIndex, 0) => self.state = State::NameLength,
            (State::NameIndex, index) => (self.is_path, self.state) = (self.is_path_at(index), State::ValueLength),
            (State::NameLength, 0) => return Err("a header has no name"),
            (State::NameLength, len) => (self.is_path, self.state) = (len == self.path_name().len(), State::Name(len)),
            (State::ValueLength, len) => {
                self.huffman = HuffmanScanner::default();
                self.continue_value(len);
            }
            _ => self.state = State::FieldStart,
        }
        Ok(())
    }

    fn continue_value(&mut self, left: usize) {
        self.state = if left > 0 { State::Value(left) } else { State::FieldStart };
        if left == 0 && self.adds_entry {
            self.paths = self.paths << 1 | u128::from(self.is_path);
        }
    }

    fn is_path_at(&self, index: usize) -> bool {
        match index.checked_sub(STATIC_ENTRIES + 1) {
            None => matches!(index, 4 | 5),
            Some(age) => age < 128 && self.paths >> age & 1 == 1,
        }
    }

    fn path_name(&self) -> &'static [u8] {
        if self.is_huffman { HUFFMAN_PATH } else { PATH }
    }

    fn replace_hashes(&mut self, value: &mut [u8], is_last_piece: bool) {
        if self.is_huffman {
            if !is_last_piece || self.huffman.may_find_hash(value) {
                self.huffman.replace_hashes(value);
            }
        } else {
            value.iter_mut().for_each(|byte| *byte = if *byte == b'#' { b'>' } else { *byte });
        }
    }
}
