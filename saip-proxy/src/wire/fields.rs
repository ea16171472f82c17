//! Reads and writes the header and trailer fields of HTTP/1.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use httparse::Header;

use super::capitals::{Spellings, write_name};

/// The values share one copy of `source`, the bytes that they were parsed from. The map has room for `spare` more.
pub fn to_map(parsed: &[Header<'_>], source: &[u8], spare: usize) -> Option<HeaderMap> {
    let (mut fields, copy) = (HeaderMap::with_capacity(parsed.len() + spare), Bytes::copy_from_slice(source));
    for Header { name, value } in parsed {
        let start = value.as_ptr().addr().wrapping_sub(source.as_ptr().addr()).min(source.len() - value.len());
        let unfolded = |_| {
            let line: Vec<_> = value.iter().map(|byte| if b"\r\n".contains(byte) { b' ' } else { *byte }).collect();
            HeaderValue::from_bytes(line.trim_ascii())
        };
        let value = HeaderValue::from_maybe_shared(copy.slice(start..start + value.len())).or_else(unfolded);
        fields.append(HeaderName::from_bytes(name.as_bytes()).ok()?, value.ok()?);
    }
    Some(fields)
}

/// The elements of a comma-separated list.
pub fn elements(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

/// A number that is written in digits alone.
pub fn number(digits: &[u8], radix: u32) -> Option<u64> {
    let add =
        |sum: u64, digit: &u8| sum.checked_mul(radix.into())?.checked_add(char::from(*digit).to_digit(radix)?.into());
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())
}

/// The types of names and values cannot hold a line ending.
pub fn write(
    bytes: &mut Vec<u8>,
    fields: &HeaderMap,
    spellings: Option<&Spellings>,
    mut is_wanted: impl FnMut(&HeaderName) -> bool,
) {
    for (name, value) in fields.iter().filter(|(name, _)| is_wanted(name)) {
        write_name(bytes, name, spellings);
        bytes.extend_from_slice(b": ");
        bytes.extend_from_slice(value.as_bytes());
        bytes.extend_from_slice(b"\r\n");
    }
}
