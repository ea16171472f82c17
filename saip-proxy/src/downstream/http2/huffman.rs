//! Decodes HPACK's Huffman code (RFC 7541, appendix B).

/// The bytes whose codes have each length. The code is canonical, so that says what each code is.
#[rustfmt::skip]
const SYMBOLS: [(u32, &[u8]); 21] = [
    (5, b"012aceiost"),
    (6, b" %-./3456789=A_bdfghlmnpru"),
    (7, b":BCDEFGHIJKLMNOPQRSTUVWYjkqvwxyz"),
    (8, b"&*,;XZ"),
    (10, b"!\"()?"),
    (11, b"'+|"),
    (12, b"#>"),
    (13, b"\x00$@[]~"),
    (14, b"^}"),
    (15, b"<`{"),
    (19, b"\\\xc3\xd0"),
    (20, b"\x80\x82\x83\xa2\xb8\xc2\xe0\xe2"),
    (21, b"\x99\xa1\xa7\xac\xb0\xb1\xb3\xd1\xd8\xd9\xe3\xe5\xe6"),
    (22, b"\x81\x84\x85\x86\x88\x92\x9a\x9c\xa0\xa3\xa4\xa9\xaa\xad\xb2\xb5\xb9\xba\xbb\xbd\xbe\xc4\xc6\xe4\xe8\xe9"),
    (23, b"\x01\x87\x89\x8a\x8b\x8c\x8d\x8f\x93\x95\x96\x97\x98\x9b\x9d\x9e\xa5\xa6\xa8\xae\xaf\xb4\xb6\xb7\xbc\xbf\xc5\xe7\xef"),
    (24, b"\x09\x8e\x90\x91\x94\x9f\xab\xce\xd7\xe1\xec\xed"),
    (25, b"\xc7\xcf\xea\xeb"),
    (26, b"\xc0\xc1\xc8\xc9\xca\xcd\xd2\xd5\xda\xdb\xee\xf0\xf2\xf3\xff"),
    (27, b"\xcb\xcc\xd3\xd4\xd6\xdd\xde\xdf\xf1\xf4\xf5\xf6\xf7\xf8\xfa\xfb\xfc\xfd\xfe"),
    (28, b"\x02\x03\x04\x05\x06\x07\x08\x0b\x0c\x0e\x0f\x10\x11\x12\x13\x14\x15\x17\x18\x19\x1a\x1b\x1c\x1d\x1e\x1f\x7f\xdc\xf9"),
    (30, b"\x0a\x0d\x16"),
];

/// The symbol whose code starts each byte, with the code's length. That is 0 for a code of more than 8 bits.
static SHORT_CODES: [(u8, u8); 256] = {
    let (mut codes, mut byte) = ([(0, 0); 256], 0);
    while byte < 256 {
        if let Some((symbol, len @ ..=8)) = first_symbol((byte as u64) << 56) {
            codes[byte] = (symbol, len as u8);
        }
        byte += 1;
    }
    codes
};

/// A quick look for seven ones in a row. Every code of more than 8 bits starts with those.
pub fn may_have_long_code(bytes: &[u8]) -> bool {
    let mut window = 0_u64;
    bytes.chunks(7).any(|chunk| {
        window = chunk.iter().fold(window & 0xff, |window, byte| window << 8 | u64::from(*byte));
        [1, 2, 3].iter().fold(window, |ones, shift| ones & ones << shift) != 0
    })
}

/// Adds the symbols to `text`. `None` if the string does not end as it must.
pub fn decode(bytes: &[u8], text: &mut Vec<u8>) -> Option<()> {
    // The bits that have not been decoded are the highest `len`, and all below them are ones.
    let (mut bits, mut len, mut bytes) = (u64::MAX, 0_u32, bytes.iter());
    loop {
        while len <= 56
            && let Some(byte) = bytes.next()
        {
            (bits, len) = (bits ^ u64::from(!byte) << (56 - len), len + 8);
        }
        if len < 8 && bits == u64::MAX {
            return Some(());
        }
        let (symbol, code_len) = match SHORT_CODES[(bits >> 56) as usize] {
            (_, 0) => first_symbol(bits)?,
            (symbol, code_len) => (symbol, code_len.into()),
        };
        text.push(symbol);
        (bits, len) = (!(!bits << code_len), len.checked_sub(code_len)?);
    }
}

/// The symbol in the highest bits, and the length of its code. `None` for the end-of-string code.
const fn first_symbol(bits: u64) -> Option<(u8, u32)> {
    let (mut start, mut row) = (0, 0);
    while row < SYMBOLS.len() {
        let (len, symbols) = SYMBOLS[row];
        let place = (((bits >> 32) - start) >> (32 - len)) as usize;
        if place < symbols.len() {
            return Some((symbols[place], len));
        }
        start += (symbols.len() as u64) << (32 - len);
        row += 1;
    }
    None
}
