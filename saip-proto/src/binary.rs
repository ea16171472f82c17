//! Binary values: written as unpadded base64url, and read in either alphabet, padded or not.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD_INDIFFERENT, URL_SAFE_NO_PAD, URL_SAFE_NO_PAD_INDIFFERENT};

pub(crate) fn encode(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Decodes into `buffer`. `None` if `text` is not base64 or does not fit.
pub(crate) fn decode<'a>(text: &[u8], buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let len = URL_SAFE_NO_PAD_INDIFFERENT
        .decode_slice(text, buffer)
        .or_else(|_| STANDARD_NO_PAD_INDIFFERENT.decode_slice(text, buffer))
        .ok()?;
    Some(&buffer[..len])
}

/// Decodes a value of exactly `LEN` bytes, at most 64.
pub(crate) fn decode_exact<const LEN: usize>(text: &[u8]) -> Option<[u8; LEN]> {
    decode(text, &mut [0; 66])?.try_into().ok()
}

/// Decodes a value of any length.
pub(crate) fn decode_all(text: &[u8]) -> Option<Vec<u8>> {
    decode(text, &mut vec![0; text.len() + 3]).map(Vec::from)
}
