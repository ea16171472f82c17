//! Reduces a target in absolute form to its path and query, which is what rules and robots.txt speak of.

use std::borrow::Cow;
use std::ops::Range;

use super::Record;

pub fn reduce_to_origin_form(record: &mut Record<'_>) {
    let target = &record.target;
    let has_prefix = |prefix: &&str| target.get(..prefix.len()).is_some_and(|text| text.eq_ignore_ascii_case(prefix));
    let Some(start) = ["http://", "https://"].into_iter().find(has_prefix).map(str::len) else { return };
    let end = target[start..].find(['/', '?']).map_or(target.len(), |len| start + len);
    let host_start = target[..end].rfind('@').map_or(start, |at| at + 1);
    if record.host.is_none() && host_start < end {
        record.host = Some(part(target, host_start..end));
    }
    record.target = match &target[end..] {
        rest if rest.starts_with('/') => part(target, end..target.len()),
        rest => ["/", rest].concat().into(),
    };
}

fn part<'a>(text: &Cow<'a, str>, range: Range<usize>) -> Cow<'a, str> {
    match text {
        Cow::Borrowed(text) => text[range].into(),
        Cow::Owned(text) => text[range].to_owned().into(),
    }
}
