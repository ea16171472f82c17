//! Brings patterns and targets to one spelling, by section 2.2.2 of the RFC.
//!
//! Unreserved characters are decoded, and what a URL cannot hold is encoded. A delimiter keeps its spelling, because
//! `/a%2Fb` is not `/a/b`. The exception is the RFC's own: in a query, `https%3A%2F%2F` is `https://`.

use std::borrow::Cow;

/// A request's path and query, ready for comparison.
pub(super) struct Target<'a> {
    whole: Cow<'a, [u8]>,
    plain_query: Option<Vec<u8>>,
}

impl<'a> Target<'a> {
    pub(super) fn new(target: &'a [u8]) -> Self {
        let has_root = !matches!(target, [] | [b'?', ..]);
        if has_root && target.iter().all(|&byte| is_unreserved(byte) || is_delimiter(byte)) {
            return Self { whole: target.into(), plain_query: None };
        }
        let mut whole = Vec::with_capacity(target.len() + 1);
        whole.extend((!has_root).then_some(b'/'));
        normalize(target, &mut whole);
        Self { plain_query: decode_query(&whole), whole: whole.into() }
    }

    pub(super) fn path(&self) -> &[u8] {
        &self.whole[..memchr::memchr(b'?', &self.whole).unwrap_or(self.whole.len())]
    }

    /// For a pattern without a `?`, where nothing tells which part of it is meant for the query.
    pub(super) fn whole(&self) -> &[u8] {
        &self.whole
    }

    /// For a pattern with a `?`, whose own query is decoded likewise.
    pub(super) fn with_plain_query(&self) -> &[u8] {
        self.plain_query.as_deref().unwrap_or(&self.whole)
    }
}

/// Spells a pattern as targets are. Any `*` or `$` that is left has its special meaning.
pub(super) fn pattern(written: &[u8]) -> Vec<u8> {
    let (body, anchor) = written.split_at(written.len() - usize::from(written.ends_with(b"$")));
    let mut pattern = Vec::with_capacity(written.len());
    for (index, literal) in body.split(|&byte| byte == b'*').enumerate() {
        pattern.extend((index > 0).then_some(b'*'));
        normalize(literal, &mut pattern);
    }
    pattern.extend_from_slice(anchor);
    decode_query(&pattern).unwrap_or(pattern)
}

fn normalize(mut text: &[u8], into: &mut Vec<u8>) {
    const HEX: &[u8; 16] = b"0123456789ABCDEF";
    while let [first, rest @ ..] = text {
        let escaped = leading_escape(text);
        let byte = escaped.unwrap_or(*first);
        text = if escaped.is_some() { &rest[2..] } else { rest };
        if is_unreserved(byte) || (escaped.is_none() && is_delimiter(byte)) {
            into.push(byte);
        } else {
            into.extend([b'%', HEX[usize::from(byte >> 4)], HEX[usize::from(byte & 15)]]);
        }
    }
}

/// Decodes the delimiters that mean nothing in a query. Returns None if there is no query.
fn decode_query(text: &[u8]) -> Option<Vec<u8>> {
    let (path, mut query) = text.split_at(memchr::memchr(b'?', text)?);
    let mut decoded = Vec::with_capacity(text.len());
    decoded.extend_from_slice(path);
    while let [first, rest @ ..] = query {
        let escaped = leading_escape(query).filter(|byte| b":/@".contains(byte));
        decoded.push(escaped.unwrap_or(*first));
        query = if escaped.is_some() { &rest[2..] } else { rest };
    }
    Some(decoded)
}

fn leading_escape(text: &[u8]) -> Option<u8> {
    let &[b'%', high, low, ..] = text else { return None };
    u8::try_from(char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?).ok()
}

fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

/// `*` and `$` are left out, because a pattern can name them only as `%2A` and `%24`. So are the brackets, which a
/// path should not hold, and which some clients encode and others do not.
fn is_delimiter(byte: u8) -> bool {
    matches!(byte, b'/' | b'?' | b':' | b'@' | b'!' | b'&' | b'\'' | b'(' | b')' | b'+' | b',' | b';' | b'=')
}
