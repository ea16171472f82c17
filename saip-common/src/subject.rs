//! Subjects as map keys: a hash under a secret that the daemon draws at each start.
//!
//! The hash is multilinear: each 32 bits of a field are multiplied by their own secret 64-bit word,
//! and the products are summed, twice over with independent secrets. Two different subjects collide
//! with probability at most 2^-66. Because it is a sum, one pass over an id gives the key of every
//! pattern that could match it.

/// The longest id, and so the longest field.
pub const MAX_ID_LEN: usize = 128;

const FIELD_WORDS: usize = MAX_ID_LEN / 8;

/// The multipliers for one field: four for each eight bytes.
pub type FieldSecret = [[u64; 4]; FIELD_WORDS];

/// The multipliers for vendor, type and instance.
pub type Secret = [FieldSecret; 3];

/// Which fields a pattern names. The rest are `*`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape(pub u32);

impl Shape {
    /// The bit for a named vendor.
    pub const VENDOR: u32 = 1;
    /// The bit for a named type.
    pub const TYPE: u32 = 2;
    /// The bit for a named instance.
    pub const INSTANCE: u32 = 4;
    /// No `*` at all.
    pub const EXACT: Self = Self(7);

    /// Instance outranks type, type outranks vendor, and vendor outranks `*.*.*`, which is 1.
    #[inline(always)]
    pub const fn rank(self) -> u32 {
        match self.0 {
            0 => 1,
            1 => 2,
            2 | 3 => 3,
            _ => 4,
        }
    }
}

/// The key of one pattern in the BLOCK and THROTTLE maps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct SubjectKey(pub [u64; 2]);

impl SubjectKey {
    /// As a trie holds it.
    #[inline(always)]
    pub fn words(self) -> [u32; 4] {
        let [first, second] = self.0;
        // The high bits come first, since the hash mixes those best.
        [(first >> 32) as u32, (second >> 32) as u32, first as u32, second as u32]
    }
}

/// The hashes of a subject's vendor, type and instance. An absent field hashes to zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Fields(pub [[u64; 2]; 3]);

impl Fields {
    /// Hashes vendor, type and instance. `None` if one is longer than an id can be.
    pub fn new(secret: &Secret, fields: [&[u8]; 3]) -> Option<Self> {
        let mut hashes = Self::default();
        for ((hash, secret), field) in hashes.0.iter_mut().zip(secret).zip(fields) {
            if field.len() > MAX_ID_LEN {
                return None;
            }
            for (chunk, multipliers) in field.chunks(8).zip(secret) {
                let mut word = [0; 8];
                word[..chunk.len()].copy_from_slice(chunk);
                absorb(hash, multipliers, u64::from_le_bytes(word));
            }
        }
        Some(hashes)
    }

    /// A short hash of the whole subject, which is never zero.
    #[inline(always)]
    pub fn tag(&self) -> u32 {
        (self.key(Shape::EXACT).0[0] >> 32) as u32 | 1 << 31
    }

    /// The key of the pattern of this shape that matches the subject.
    #[inline(always)]
    pub fn key(&self, shape: Shape) -> SubjectKey {
        // Starting from the shape tells `*` from an absent field.
        let mut key = [u64::from(shape.0), 0];
        for (index, hash) in self.0.iter().enumerate() {
            let named = u64::from((shape.0 >> index) & 1);
            key[0] = key[0].wrapping_add(hash[0].wrapping_mul(named));
            key[1] = key[1].wrapping_add(hash[1].wrapping_mul(named));
        }
        SubjectKey(key)
    }
}

/// Adds eight bytes of a field, zero-padded at its end, to the field's hash.
#[inline(always)]
pub(crate) fn absorb(hash: &mut [u64; 2], multipliers: &[u64; 4], word: u64) {
    let (low, high) = (word & 0xffff_ffff, word >> 32);
    let lane = |a: u64, b: u64| low.wrapping_mul(a).wrapping_add(high.wrapping_mul(b));
    hash[0] = hash[0].wrapping_add(lane(multipliers[0], multipliers[1]));
    hash[1] = hash[1].wrapping_add(lane(multipliers[2], multipliers[3]));
}
