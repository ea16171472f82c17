//! A request's target, as its client sent it.

use bytes::Bytes;
use http::uri::PathAndQuery;
use percent_encoding::percent_encode_byte;

#[derive(Clone)]
pub struct Target(Form);

#[derive(Clone)]
enum Form {
    Uri(PathAndQuery),
    /// What the `http` crate refuses, or cuts short at a `#`.
    Raw(Box<Raw>),
}

#[derive(Clone)]
struct Raw {
    bytes: Bytes,
    text: String,
}

impl Target {
    /// It takes any bytes.
    pub fn new(bytes: Bytes) -> Self {
        if let Some(uri) = PathAndQuery::from_maybe_shared(bytes.clone()).ok().filter(|uri| uri.as_str() == bytes) {
            return uri.into();
        }
        let pieces = bytes.utf8_chunks().flat_map(|chunk| {
            std::iter::once(chunk.valid()).chain(chunk.invalid().iter().map(|byte| percent_encode_byte(*byte)))
        });
        Self(Form::Raw(Box::new(Raw { text: pieces.collect(), bytes })))
    }

    pub fn as_bytes(&self) -> &[u8] {
        match &self.0 {
            Form::Uri(uri) => uri.as_str().as_bytes(),
            Form::Raw(raw) => &raw.bytes,
        }
    }

    /// Any bytes that are not UTF-8 are percent-encoded, which means the same to an origin.
    pub fn as_str(&self) -> &str {
        match &self.0 {
            Form::Uri(uri) => uri.as_str(),
            Form::Raw(raw) => &raw.text,
        }
    }

    /// Whether h2 cannot carry it as it is.
    pub(crate) fn is_raw(&self) -> bool {
        matches!(self.0, Form::Raw(_))
    }

    /// With whatever h2 cannot carry percent-encoded.
    pub(crate) fn to_uri(&self) -> Option<PathAndQuery> {
        if let Form::Uri(uri) = &self.0 {
            return Some(uri.clone());
        }
        let pieces = self.as_bytes().iter().map(|byte| {
            if is_plain(*byte) { std::slice::from_ref(byte) } else { percent_encode_byte(*byte).as_bytes() }
        });
        pieces.collect::<Vec<_>>().concat().try_into().ok()
    }
}

impl From<PathAndQuery> for Target {
    fn from(uri: PathAndQuery) -> Self {
        Self(Form::Uri(uri))
    }
}

/// Whether the `http` crate takes this byte anywhere in a target.
pub fn is_plain(byte: u8) -> bool {
    byte.is_ascii_graphic() && !matches!(byte, b'"' | b'#' | b'<' | b'>' | b'`')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_kept_and_has_a_form_for_h2() {
        for (start, byte) in ["/", "/?"].into_iter().flat_map(|start| (0..=u8::MAX).map(move |byte| (start, byte))) {
            let bytes = [start.as_bytes(), &[byte], b"z"].concat();
            let target = Target::new(bytes.clone().into());
            assert_eq!(target.as_bytes(), bytes);
            assert!(!(is_plain(byte) && target.is_raw()), "{byte}");
            let decoded = |text: &[u8]| percent_encoding::percent_decode(text).collect::<Vec<_>>();
            assert_eq!(decoded(target.as_str().as_bytes()), bytes);
            assert_eq!(decoded(target.to_uri().unwrap().as_str().as_bytes()), bytes);
        }
    }

    #[test]
    fn a_lone_hash_sign_does_not_become_the_root() {
        assert_eq!(Target::new(Bytes::from_static(b"#")).as_bytes(), b"#");
    }

    #[test]
    fn only_what_is_not_utf8_is_escaped_in_the_text() {
        assert_eq!(Target::new(Bytes::from_static(b"/\xc3\xa9\xe9?\"%41")).as_str(), "/é%E9?\"%41");
    }
}
