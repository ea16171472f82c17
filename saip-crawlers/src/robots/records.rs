//! Splits a file into its `key: value` lines.

/// How much of a file is read. The rest is ignored, and so is a line that the limit cuts.
///
/// Pass at least one byte more of a longer file, or the cut line looks like a last line without a newline.
pub const MAX_LEN: usize = 500 << 10;

#[derive(Clone, Copy)]
pub(super) enum Key {
    UserAgent,
    Allow,
    Disallow,
    CrawlDelay,
}

/// A misspelled `User-agent` is understood because its rules would otherwise bind the group before it.
const KEYS: [(&str, Key); 8] = [
    ("disallow", Key::Disallow),
    ("allow", Key::Allow),
    ("user-agent", Key::UserAgent),
    ("crawl-delay", Key::CrawlDelay),
    ("useragent", Key::UserAgent),
    ("user agent", Key::UserAgent),
    ("dissallow", Key::Disallow),
    ("disalow", Key::Disallow),
];

pub(super) struct Record<'a> {
    pub(super) number: usize,
    pub(super) key: Key,
    pub(super) value: &'a [u8],
}

/// The lines that have a known key, without their comments.
pub(super) fn read(bytes: &[u8]) -> impl Iterator<Item = Record<'_>> {
    let bytes = within_limit(bytes);
    // Some editors leave only a part of the byte order mark.
    let mark = bytes.iter().zip(b"\xef\xbb\xbf").take_while(|(byte, expected)| byte == expected).count();
    let lines = bytes[mark..].split(|&byte| byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    let lines = lines.flat_map(|line| line.split(|&byte| byte == b'\r'));
    (1..).zip(lines).filter_map(|(number, line)| record(number, line))
}

/// A cut line is dropped, because the start of a rule covers more than the whole does.
fn within_limit(bytes: &[u8]) -> &[u8] {
    match bytes.get(..=MAX_LEN) {
        Some(start) => &start[..memchr::memrchr2(b'\r', b'\n', start).unwrap_or(0)],
        None => bytes,
    }
}

fn record(number: usize, line: &[u8]) -> Option<Record<'_>> {
    let line = line[..memchr::memchr(b'#', line).unwrap_or(line.len())].trim_ascii();
    KEYS.iter().find_map(|&(name, key)| {
        let (start, rest) = line.split_at_checked(name.len())?;
        if !start.eq_ignore_ascii_case(name.as_bytes()) {
            return None;
        }
        let value = match rest.trim_ascii_start() {
            [b':', value @ ..] => value.trim_ascii_start(),
            // Two words without a colon are a slip, but more are likely to be prose.
            word if word.len() < rest.len() && !word.iter().any(u8::is_ascii_whitespace) => word,
            _ => return None,
        };
        Some(Record { number, key, value })
    })
}
