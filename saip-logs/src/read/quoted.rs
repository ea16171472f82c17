//! The quoted fields of the combined format. nginx escapes with `\xHH` alone, and Apache with C's escapes too.

use std::borrow::Cow;

use memchr::{memchr, memchr2};

use super::ParseError;

/// A field as it is logged, without its quotes.
#[derive(Clone, Copy)]
pub struct Quoted<'a> {
    pub raw: &'a [u8],
    has_escapes: bool,
}

impl<'a> Quoted<'a> {
    /// Takes a field and its closing quote from a text that starts just after the opening one.
    pub fn take(text: &mut &'a [u8]) -> Result<Self, ParseError> {
        let mut from = 0;
        loop {
            let found =
                from + text.get(from..).and_then(|rest| memchr2(b'"', b'\\', rest)).ok_or(ParseError::CutOff)?;
            if text[found] == b'"' {
                let field = Self { raw: &text[..found], has_escapes: from > 0 };
                *text = &text[found + 1..];
                return Ok(field);
            }
            from = found + 2;
        }
    }

    /// The same field, narrowed to a part of it.
    pub fn part(self, raw: &'a [u8]) -> Self {
        Self { raw, ..self }
    }

    pub fn bytes(self) -> Cow<'a, [u8]> {
        if self.has_escapes { unescape(self.raw).into() } else { self.raw.into() }
    }

    /// Bytes that are not UTF-8 become U+FFFD.
    pub fn text(self) -> Cow<'a, str> {
        match self.bytes() {
            Cow::Borrowed(bytes) => str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::from),
            Cow::Owned(bytes) => String::from_utf8_lossy(&bytes).into_owned().into(),
        }
    }
}

fn unescape(mut raw: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(raw.len());
    while let Some(backslash) = memchr(b'\\', raw) {
        bytes.extend_from_slice(&raw[..backslash]);
        raw = &raw[backslash + 1..];
        let (byte, len) = match *raw {
            [b'x', high, low, ..] => hex(high, low).map_or((b'\\', 0), |byte| (byte, 3)),
            [byte @ (b'"' | b'\\'), ..] => (byte, 1),
            [b'b', ..] => (0x08, 1),
            [b't', ..] => (b'\t', 1),
            [b'n', ..] => (b'\n', 1),
            [b'v', ..] => (0x0b, 1),
            [b'f', ..] => (0x0c, 1),
            [b'r', ..] => (b'\r', 1),
            _ => (b'\\', 0),
        };
        bytes.push(byte);
        raw = &raw[len..];
    }
    bytes.extend_from_slice(raw);
    bytes
}

fn hex(high: u8, low: u8) -> Option<u8> {
    u8::try_from(char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?).ok()
}
