//! Every path that an origin might take a request target for.

use std::borrow::Cow;

use memchr::{memchr, memmem, memrchr};
use percent_encoding::percent_decode;

/// Past either bound a target could be any path. No ordinary one has more than a handful of readings.
const MAX_READINGS: usize = 64;
const MAX_BYTES: usize = 256 << 10;

/// Gives another reading of a path, or `None` if it would change nothing.
type Step = fn(&[u8]) -> Option<Vec<u8>>;

/// What an origin may or may not do before it percent-decodes a path, in the order in which origins do it.
const BEFORE_DECODING: [Step; 7] =
    [cut_fragment, drop_tabs, turn_backslashes, drop_authority, drop_parameters, merge_slashes, resolve_encoded_dots];
const AFTER_DECODING: [Step; 4] = [turn_backslashes, drop_parameters, merge_slashes, resolve_dots];

/// The percent-decoded paths that origins read from one request target.
///
/// Origins differ in whether they resolve dot segments, and do so before or after decoding; and in whether they
/// merge slashes, take `\` for `/`, drop `;parameters`, end the path at a `#`, and take `//name` for a host. So a
/// restriction has to apply if any reading matches it, and a permission can hold only if all do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathReadings {
    /// Empty if there are too many.
    exact: Vec<Vec<u8>>,
    /// The same in lower case, unless they are so already.
    lower_case: Vec<Vec<u8>>,
}

impl PathReadings {
    /// Reads a path with or without its query, in time and memory that are linear in its length.
    pub fn of(target: &str) -> Self {
        let target = target.as_bytes();
        let exact = read(&target[..memchr(b'?', target).unwrap_or(target.len())]).unwrap_or_default();
        let has_upper_case = exact.iter().flatten().any(u8::is_ascii_uppercase);
        let lower_case = exact.iter().filter(|_| has_upper_case).map(|path| path.to_ascii_lowercase()).collect();
        Self { exact, lower_case }
    }

    /// The readings, which need not be UTF-8. `None` if there are so many that it could be any path.
    pub fn all(&self) -> Option<&[Vec<u8>]> {
        (!self.exact.is_empty()).then_some(&self.exact)
    }

    pub(crate) fn in_lower_case(&self) -> Option<&[Vec<u8>]> {
        if self.lower_case.is_empty() { self.all() } else { Some(&self.lower_case) }
    }
}

fn read(path: &[u8]) -> Option<Vec<Vec<u8>>> {
    let is_plain = !path.iter().any(|byte| b"%#;\\\t".contains(byte))
        && !path.windows(2).any(|pair| matches!(pair, [b'/', b'/' | b'.']));
    if is_plain {
        return Some(vec![path.into()]);
    }
    let encoded = branch(vec![path.into()], &BEFORE_DECODING)?;
    let mut decoded: Vec<_> = encoded.iter().map(|path| Cow::from(percent_decode(path)).into_owned()).collect();
    decoded.sort_unstable();
    decoded.dedup();
    branch(decoded, &AFTER_DECODING)
}

/// Adds what comes of taking or leaving each step.
fn branch(mut paths: Vec<Vec<u8>>, steps: &[Step]) -> Option<Vec<Vec<u8>>> {
    for step in steps {
        for place in 0..paths.len() {
            let Some(other) = step(&paths[place]).filter(|other| !paths.contains(other)) else { continue };
            paths.push(other);
            if paths.len() > MAX_READINGS || paths.iter().map(Vec::len).sum::<usize>() > MAX_BYTES {
                return None;
            }
        }
    }
    Some(paths)
}

fn cut_fragment(path: &[u8]) -> Option<Vec<u8>> {
    memchr(b'#', path).map(|end| path[..end].into())
}

/// As the WHATWG URL parser and Python's do.
fn drop_tabs(path: &[u8]) -> Option<Vec<u8>> {
    memchr(b'\t', path).map(|_| path.iter().copied().filter(|byte| *byte != b'\t').collect())
}

fn turn_backslashes(path: &[u8]) -> Option<Vec<u8>> {
    memchr(b'\\', path).map(|_| path.iter().map(|byte| if *byte == b'\\' { b'/' } else { *byte }).collect())
}

/// An origin that resolves the target against a base URL takes `//name/path` for a host and a path.
fn drop_authority(path: &[u8]) -> Option<Vec<u8>> {
    let start = path.iter().position(|byte| *byte != b'/').filter(|slashes| *slashes >= 2)?;
    Some(memchr(b'/', &path[start..]).map_or(&b"/"[..], |end| &path[start + end..]).into())
}

/// As servlet containers do.
fn drop_parameters(path: &[u8]) -> Option<Vec<u8>> {
    memchr(b';', path)?;
    let bare =
        path.split(|byte| *byte == b'/').map(|segment| &segment[..memchr(b';', segment).unwrap_or(segment.len())]);
    Some(bare.collect::<Vec<_>>().join(&b'/'))
}

fn merge_slashes(path: &[u8]) -> Option<Vec<u8>> {
    memmem::find(path, b"//")?;
    let mut merged = path.to_vec();
    merged.dedup_by(|next, last| *next == b'/' && *last == b'/');
    Some(merged)
}

pub(crate) fn resolve_dots(path: &[u8]) -> Option<Vec<u8>> {
    resolve(path, |segment| if segment.iter().all(|byte| *byte == b'.') { segment.len() } else { 0 })
}

/// The WHATWG URL parser takes `%2E` for a dot, and leaves `%2F` inside its segment.
fn resolve_encoded_dots(path: &[u8]) -> Option<Vec<u8>> {
    resolve(
        path,
        |segment| if percent_decode(segment).all(|byte| byte == b'.') { percent_decode(segment).count() } else { 0 },
    )
}

/// RFC 3986, section 5.2.4. `dots` gives the length of a segment that has only dots, and otherwise 0.
fn resolve(path: &[u8], dots: impl Fn(&[u8]) -> usize) -> Option<Vec<u8>> {
    let segments = || path.strip_prefix(b"/").unwrap_or(path).split(|byte| *byte == b'/');
    segments().find(|segment| matches!(dots(segment), 1 | 2))?;
    let (mut resolved, mut ends_in_dots) = (Vec::with_capacity(path.len()), false);
    for segment in segments() {
        let dots = dots(segment);
        ends_in_dots = matches!(dots, 1 | 2);
        match dots {
            1 => {}
            2 => resolved.truncate(memrchr(b'/', &resolved).unwrap_or(0)),
            _ => resolved.extend(b"/".iter().chain(segment)),
        }
    }
    resolved.extend(ends_in_dots.then_some(b'/'));
    Some(resolved)
}
