//! Matches patterns with `*` and `$`.

use memchr::{memchr, memmem, memrchr};

/// Whether the pattern matches the start of the text, or all of it if the pattern ends in `$`.
///
/// The earliest place of each literal leaves the most room for the rest, so nothing is ever tried twice.
pub(super) fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let anchored = pattern.strip_suffix(b"$");
    let pattern = anchored.unwrap_or(pattern);
    let Some(star) = memchr(b'*', pattern) else {
        return if anchored.is_some() { text == pattern } else { text.starts_with(pattern) };
    };
    let (prefix, mut middle) = pattern.split_at(star);
    let Some(mut text) = text.strip_prefix(prefix) else { return false };
    if anchored.is_some() {
        let (before, suffix) = middle.split_at(memrchr(b'*', middle).map_or(0, |star| star + 1));
        let Some(rest) = text.strip_suffix(suffix) else { return false };
        (middle, text) = (before, rest);
    }
    for literal in middle.split(|&byte| byte == b'*').filter(|literal| !literal.is_empty()) {
        let Some(start) = memmem::find(text, literal) else { return false };
        text = &text[start + literal.len()..];
    }
    true
}
