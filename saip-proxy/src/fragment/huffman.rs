//! Finds where the symbols of HPACK's Huffman code end (RFC 7541, appendix B), without decoding them.

/// How many codes there are of each length. The code is canonical, so that says how long each one is.
#[rustfmt::skip]
const COUNTS: [(u32, u64); 21] = [
    (5, 10), (6, 26), (7, 32), (8, 6), (10, 5), (11, 3), (12, 2), (13, 6), (14, 2), (15, 3), (19, 3),
    (20, 8), (21, 13), (22, 26), (23, 29), (24, 12), (25, 4), (26, 15), (27, 19), (28, 29), (30, 4),
];

/// The code of `>` differs only in its last bit.
const HASH: u64 = 0b1111_1111_1010;
const HASH_LEN: u32 = 12;

/// The length of the code that starts with each byte. Above 8 it is only the least that it can be.
static SHORT_LENGTHS: [u8; 256] = {
    let (mut lengths, mut byte) = ([0; 256], 0);
    while byte < 256 {
        lengths[byte] = code_len((byte as u64) << 56) as u8;
        byte += 1;
    }
    lengths
};

#[derive(Default)]
pub struct HuffmanScanner {
    /// The start of an unfinished code, in the highest bits.
    bits: u64,
    len: u32,
}

impl HuffmanScanner {
    /// A quick look at the rest of a string. It looks for the bits of `#`, wherever the codes may start.
    pub fn may_find_hash(&self, rest: &[u8]) -> bool {
        let mut window = 0_u64;
        self.len > 0
            || rest.chunks(6).any(|chunk| {
                window = chunk.iter().fold(window & 0xffff, |window, byte| window << 8 | u64::from(*byte));
                let eight = [1, 2, 4].iter().fold(window, |ones, shift| ones & ones << shift);
                eight & window << 8 & !(window << 9) & window << 10 & !(window << 11) != 0
            })
    }

    /// Turns each `#` into `>`. A string may come in pieces.
    pub fn replace_hashes(&mut self, bytes: &mut [u8]) {
        let Self { mut bits, mut len } = *self;
        for byte in bytes {
            (bits, len) = (bits | u64::from(*byte) << (56 - len), len + 8);
            loop {
                let mut next = u32::from(SHORT_LENGTHS[(bits >> 56) as usize]);
                if next > 8 {
                    next = code_len(bits);
                    if next <= len && bits >> (64 - HASH_LEN) == HASH {
                        *byte |= 1 << (len - next);
                    }
                }
                if next > len {
                    break;
                }
                (bits, len) = (bits << next, len - next);
            }
        }
        *self = Self { bits, len };
    }
}

/// The length of the code in the highest bits.
const fn code_len(bits: u64) -> u32 {
    let (mut end, mut index) = (0, 0);
    loop {
        let (len, count) = COUNTS[index];
        end += count << (32 - len);
        if bits >> 32 < end {
            return len;
        }
        index += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_look_finds_a_hash_at_every_bit_offset() {
        for offset in 0..=128 - HASH_LEN {
            assert!(HuffmanScanner::default().may_find_hash(&(u128::from(HASH) << offset).to_be_bytes()), "{offset}");
            assert!(!HuffmanScanner::default().may_find_hash(&(0xffc_u128 << offset).to_be_bytes()), "{offset}");
        }
    }
}
