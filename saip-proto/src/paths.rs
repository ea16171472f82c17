//! Paths as an origin reads them, and the globs that match them.

use std::borrow::Cow;

use memchr::memmem;
use percent_encoding::percent_decode;

use crate::PathReadings;

/// With the linear search in each glob, this keeps a list's time linear in the path.
const MAX_GLOBS: usize = 64;

/// A request's path without its query, percent-decoded, with dot segments resolved and slashes merged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OriginPath<'a>(Cow<'a, [u8]>);

/// A list of paths in which `*` matches any run of bytes, slashes too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Globs {
    text: Box<str>,
    /// Each is the decoded pieces between its stars.
    globs: Vec<Vec<Box<[u8]>>>,
}

/// The paths that a site restricts. A target is in them if any origin could read it so.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Paths(Globs);

impl Paths {
    /// Reads globs with commas between them. `/a/*` also covers `/a`, and `/a` also `/a/`.
    /// `None` unless there are 1 to 64, each beginning with `/` or `*`.
    pub fn parse(text: &str) -> Option<Self> {
        let forms = |glob: &str| {
            let bare = glob.strip_suffix("/*").unwrap_or(glob).trim_end_matches('/');
            vec![glob.into(), bare.into(), format!("{bare}/")]
        };
        let is_rooted = text.split(',').all(|glob| glob.trim().starts_with(['/', '*']));
        let mut listed = Globs::with_forms(&text.to_ascii_lowercase(), forms).filter(|_| is_rooted)?;
        // `%41` is a capital only once it is decoded.
        listed.globs.iter_mut().flatten().for_each(|piece| piece.make_ascii_lowercase());
        Some(Self(listed))
    }

    /// Whether any origin could read a request target as one of these paths.
    pub fn covers(&self, target: &str) -> bool {
        self.covers_any(&PathReadings::of(target))
    }

    /// Like [`Self::covers`], for a target that has been read. Case is ignored, as some origins ignore it.
    pub fn covers_any(&self, readings: &PathReadings) -> bool {
        readings.in_lower_case().is_none_or(|paths| paths.iter().any(|path| self.0.matches(path)))
    }
}

impl<'a> OriginPath<'a> {
    /// The path of a request target.
    pub fn of(target: &'a str) -> Self {
        let target = target.as_bytes();
        Self::resolved(percent_decode(&target[..memchr::memchr(b'?', target).unwrap_or(target.len())]).into())
    }

    fn resolved(path: Cow<'a, [u8]>) -> Self {
        if !path.windows(2).any(|pair| matches!(pair, [b'/', b'/' | b'.'])) {
            return Self(path);
        }
        let (mut tidy, mut is_folder) = (Vec::with_capacity(path.len()), false);
        for segment in path.split(|byte| *byte == b'/') {
            is_folder = matches!(segment, b"" | b"." | b"..");
            if segment == b".." {
                tidy.truncate(memchr::memrchr(b'/', &tidy).unwrap_or(0));
            } else if !is_folder {
                tidy.push(b'/');
                tidy.extend(segment);
            }
        }
        tidy.extend(is_folder.then_some(b'/'));
        Self(tidy.into())
    }

    /// The path, which need not be UTF-8.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Globs {
    /// Reads a list with commas. `None` if it is too long.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        Self::with_forms(text, |glob| vec![glob.into()])
    }

    /// Like [`Self::parse`], but each path also covers what lies under it.
    pub(crate) fn parse_folders(text: &str) -> Option<Self> {
        Self::with_forms(text, |glob| vec![glob.into(), format!("{}/*", glob.trim_end_matches('/'))])
    }

    fn with_forms(text: &str, forms: fn(&str) -> Vec<String>) -> Option<Self> {
        let listed: Vec<_> = text.split(',').map(str::trim).filter(|glob| !glob.is_empty()).collect();
        let pieces = |glob: String| glob.split('*').map(|piece| percent_decode(piece.as_bytes()).collect()).collect();
        (listed.len() <= MAX_GLOBS)
            .then(|| Self { text: text.into(), globs: listed.into_iter().flat_map(forms).map(pieces).collect() })
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    pub(crate) fn matches(&self, path: &[u8]) -> bool {
        self.globs.iter().any(|pieces| fits(pieces, path))
    }
}

/// Taking each piece at its first place never spoils a match, so nothing is tried twice.
fn fits(pieces: &[Box<[u8]>], path: &[u8]) -> bool {
    let [first, middle @ .., last] = pieces else { return pieces.iter().all(|whole| **whole == *path) };
    let inner = path.strip_prefix(&**first).and_then(|rest| rest.strip_suffix(&**last));
    inner
        .and_then(|inner| {
            middle.iter().try_fold(inner, |rest, piece| Some(&rest[memmem::find(rest, piece)? + piece.len()..]))
        })
        .is_some()
}
