//! A request's target as text.

use std::borrow::Cow;

/// A byte that is no part of UTF-8 becomes its `%XX` escape, which origins read as the same byte.
pub fn target_text(target: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(target) {
        return text.into();
    }
    let mut text = String::with_capacity(target.len());
    for chunk in target.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|byte| format!("%{byte:02X}")));
    }
    text.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_bytes_that_are_not_utf_8_are_escaped() {
        assert_eq!(target_text(b"/caf\xE9/caf\xC3\xA9/%41?\xF0\x9F"), "/caf%E9/café/%41?%F0%9F");
    }
}
