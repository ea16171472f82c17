//! The first bytes of a TCP segment, read eight at a time.
//!
//! Every index is masked, so that neither the compiler nor the kernel's verifier sees a way out of
//! bounds. Bytes past the segment's end are left over from earlier segments: callers compare the
//! positions that they get with the length.

/// How much of a segment the scanner reads. A longer request head is left to the daemon.
pub const WINDOW_LEN: usize = 4096;

/// How many words one search covers.
pub(crate) const STRIDE: usize = 17;
const ONES: u64 = 0x0101_0101_0101_0101;

#[repr(C)]
pub(crate) struct Window(pub(crate) [u8; WINDOW_LEN + 8 * STRIDE]);

impl Window {
    pub(crate) const EMPTY: Self = Self([0; _]);

    /// The eight bytes from `position`, first byte lowest.
    #[inline(always)]
    pub(crate) fn load(&self, position: u64) -> u64 {
        self.word(position, 0)
    }

    /// The eight bytes that are `number` words after `position`. `number` is below [`STRIDE`].
    #[inline(always)]
    pub(crate) fn word(&self, position: u64, number: usize) -> u64 {
        let rest = self.0.get(position as usize % WINDOW_LEN + 8 * number..).unwrap_or_default();
        rest.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
    }
}

/// The index of the first byte that [`mark`] has flagged.
#[inline(always)]
pub(crate) const fn first_marked(marks: u64) -> u64 {
    // BPF cannot count trailing zeros, but a multiplication moves the byte's index to the top.
    ((marks & marks.wrapping_neg()) >> 7).wrapping_mul(0x0001_0203_0405_0607) >> 56
}

/// Sets the top bit of the first byte of `word` that equals `byte`. Later bytes may be flagged too.
#[inline(always)]
pub(crate) const fn mark(word: u64, byte: u8) -> u64 {
    let difference = word ^ (ONES * byte as u64);
    difference.wrapping_sub(ONES) & !difference & (ONES << 7)
}

/// Up to eight bytes to compare with a loaded word.
#[derive(Clone, Copy)]
pub(crate) struct Literal {
    bytes: u64,
    length_mask: u64,
    case_bits: u64,
}

impl Literal {
    pub(crate) const fn exact(text: &[u8]) -> Self {
        Self { case_bits: 0, ..Self::any_case(text) }
    }

    /// Matches `text`, whose letters are lower case, in either case.
    pub(crate) const fn any_case(text: &[u8]) -> Self {
        let mut literal = Self { bytes: 0, length_mask: 0, case_bits: 0 };
        let mut index = 0;
        while index < text.len() {
            literal.bytes |= (text[index] as u64) << (index * 8);
            literal.length_mask |= 0xff << (index * 8);
            if text[index].is_ascii_lowercase() {
                literal.case_bits |= 0x20 << (index * 8);
            }
            index += 1;
        }
        literal
    }

    #[inline(always)]
    pub(crate) const fn starts(self, word: u64) -> bool {
        (word | self.case_bits) & self.length_mask == self.bytes
    }
}
