//! Plain readers of small values, which share no code with the product's.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD_INDIFFERENT, URL_SAFE_NO_PAD_INDIFFERENT};

/// Base64 in either alphabet, padded or not.
pub fn binary(text: &[u8]) -> Option<Vec<u8>> {
    let is_standard = text.contains(&b'+') || text.contains(&b'/');
    if is_standard { STANDARD_NO_PAD_INDIFFERENT.decode(text) } else { URL_SAFE_NO_PAD_INDIFFERENT.decode(text) }.ok()
}

/// An Ed25519 key in base64, bare or as a SubjectPublicKeyInfo.
pub fn public_key(text: &[u8]) -> Option<[u8; 32]> {
    let bytes = binary(text)?;
    let bare = if bytes.len() == 32 { &bytes } else { bytes.strip_prefix(b"0*0\x05\x06\x03+ep\x03!\x00")? };
    bare.try_into().ok()
}

pub fn decimal(text: &[u8]) -> Option<u64> {
    let next = |sum: u64, digit: &u8| sum.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into());
    text.iter().try_fold(0, next).filter(|_| !text.is_empty())
}

/// Whether there are `lengths` bytes, and each is a letter, a digit or one of `others`.
pub fn is_word(text: &[u8], lengths: std::ops::RangeInclusive<usize>, others: &[u8]) -> bool {
    lengths.contains(&text.len()) && text.iter().all(|byte| byte.is_ascii_alphanumeric() || others.contains(byte))
}

/// Whether `*` can stand for runs of bytes that make the glob the path. It follows every possibility at once.
pub fn glob_matches(glob: &[Option<u8>], path: &[u8]) -> bool {
    let mut reached = vec![false; path.len() + 1];
    reached[0] = true;
    for wanted in glob {
        if let Some(byte) = wanted {
            (0..path.len()).rev().for_each(|place| reached[place + 1] = reached[place] && path[place] == *byte);
            reached[0] = false;
        } else {
            (0..path.len()).for_each(|place| reached[place + 1] |= reached[place]);
        }
    }
    reached[path.len()]
}

/// A glob whose `*` are `None`, and whose other bytes are percent-decoded.
pub fn glob(text: &str) -> Vec<Option<u8>> {
    let (mut glob, mut rest) = (Vec::new(), text.as_bytes());
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    while let [first, tail @ ..] = rest {
        rest = tail;
        glob.push(match (first, tail) {
            (b'*', _) => None,
            (b'%', [high, low, tail @ ..]) if let Some((high, low)) = digit(high).zip(digit(low)) => {
                rest = tail;
                Some((high * 16 + low) as u8)
            }
            _ => Some(*first),
        });
    }
    glob
}

/// The globs of a list with commas.
pub fn globs(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim).filter(|glob| !glob.is_empty())
}
