//! Reads and writes the header and trailer fields of HTTP/1.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use httparse::Header;

use super::capitals::{Spellings, write_name};

/// One copy of a head or of trailers, which all their values share.
pub struct Copied<'a> {
    source: &'a [u8],
    copy: Bytes,
}

/// The text after an answer's status, if that is not the usual one. It has no line ending.
#[derive(Clone)]
pub struct ReasonPhrase(pub String);

impl<'a> Copied<'a> {
    pub fn new(source: &'a [u8]) -> Self {
        Self { source, copy: Bytes::copy_from_slice(source) }
    }

    /// `part` must lie within the source, or be empty.
    pub fn slice(&self, part: &[u8]) -> Bytes {
        let start = part.as_ptr().addr().wrapping_sub(self.source.as_ptr().addr()).min(self.source.len() - part.len());
        self.copy.slice(start..start + part.len())
    }

    /// The map has room for `spare` more.
    pub fn to_map(&self, parsed: &[Header<'_>], spare: usize) -> Option<HeaderMap> {
        let mut fields = HeaderMap::with_capacity(parsed.len() + spare);
        for Header { name, value } in parsed {
            let unfolded = |_| {
                let line: Vec<_> = value.iter().map(|byte| if b"\r\n".contains(byte) { b' ' } else { *byte }).collect();
                HeaderValue::from_bytes(line.trim_ascii())
            };
            let value = HeaderValue::from_maybe_shared(self.slice(value)).or_else(unfolded);
            fields.try_append(HeaderName::from_bytes(name.as_bytes()).ok()?, value.ok()?).ok()?;
        }
        Some(fields)
    }
}

/// For the few fields of a usual head, this is quicker than a lookup in the map.
pub fn values<'a>(parsed: &'a [Header<'_>], name: &'static str) -> impl Iterator<Item = &'a [u8]> {
    parsed.iter().filter(move |field| field.name.eq_ignore_ascii_case(name)).map(|field| field.value)
}

/// The length that these values of `Content-Length` give, if there are any. `None` unless all are the same number.
pub fn one_length<'a>(values: impl Iterator<Item = &'a [u8]>) -> Option<Option<u64>> {
    let mut lengths = values.map(|digits| number(digits, 10));
    let Some(first) = lengths.next() else { return Some(None) };
    first.filter(|_| lengths.all(|other| other == first)).map(Some)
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
