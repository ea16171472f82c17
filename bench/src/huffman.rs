//! Puts the strings of an HPACK block into Huffman code, or takes them out of it (RFC 7541, section 5.2).
//!
//! Real clients use the code, and loona-hpack's encoder does not. Its decoder builds its tables anew for each string,
//! which takes longer than a server does for a request.

use httlib_huffman::DecoderSpeed;
use loona_hpack::encoder::encode_integer_into;

const IS_CODED: u8 = 0x80;

pub fn encode(block: &[u8]) -> Option<Vec<u8>> {
    recode(block, IS_CODED, |text, out| httlib_huffman::encode(text, out).ok())
}

pub fn decode(block: &[u8]) -> Option<Vec<u8>> {
    recode(block, 0, |code, out| httlib_huffman::decode(code, out, DecoderSpeed::FiveBits).ok())
}

/// Converts each string whose flag is not the wanted one.
fn recode(mut block: &[u8], wanted: u8, convert: impl Fn(&[u8], &mut Vec<u8>) -> Option<()>) -> Option<Vec<u8>> {
    let (mut out, mut converted) = (Vec::with_capacity(2 * block.len()), Vec::with_capacity(2 * block.len()));
    while let start @ &[first, ..] = block {
        let (prefix_bits, is_literal) = match first {
            0x80.. => (7, false),
            0x40.. => (6, true),
            0x20.. => (5, false),
            _ => (4, true),
        };
        let has_new_name = take_integer(&mut block, prefix_bits)? == 0;
        out.extend(&start[..start.len() - block.len()]);
        for _ in 0..if is_literal { 1 + u8::from(has_new_name) } else { 0 } {
            let (flag, len) = (block.first()? & IS_CODED, take_integer(&mut block, 7)?);
            let mut string = block.split_off(..len)?;
            if flag != wanted {
                converted.clear();
                convert(string, &mut converted)?;
                string = &converted;
            }
            encode_integer_into(string.len(), 7, wanted, &mut out).ok()?;
            out.extend(string);
        }
    }
    Some(out)
}

fn take_integer(block: &mut &[u8], prefix_bits: u32) -> Option<usize> {
    let full = (1 << prefix_bits) - 1;
    let prefix = usize::from(*block.split_off_first()?) & full;
    let len = if prefix < full { 0 } else { block.iter().take(4).position(|byte| *byte < 0x80)? + 1 };
    Some(prefix + block.split_off(..len)?.iter().rfold(0, |sum, byte| sum << 7 | usize::from(byte & 0x7f)))
}

#[cfg(test)]
mod tests {
    use loona_hpack::{Decoder, Encoder};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_block_says_the_same_in_either_form(fields in prop::collection::vec(("[a-c]{1,2}", "[ -~]{0,300}"), 0..6)) {
            let fields = Vec::from_iter(fields.into_iter().map(|(name, value)| (name.into_bytes(), value.into_bytes())));
            let plain = Encoder::new().encode(fields.iter().map(|(name, value)| (&name[..], &value[..])));
            let coded = encode(&plain).unwrap();
            prop_assert_eq!(Decoder::new().decode(&coded).unwrap(), fields);
            prop_assert_eq!(decode(&coded), Some(plain));
        }

        #[test]
        fn what_is_read_of_any_bytes_needs_no_second_reading(block: Vec<u8>) {
            let plain = decode(&block);
            prop_assert_eq!(plain.as_deref().and_then(decode), plain);
        }
    }
}
