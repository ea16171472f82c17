//! Lists of the form `name=value; name=value`, as in tokens and the smaller headers.

/// The values of `names`, without spaces or quotes around them. Other names are passed over.
/// `None` if a part has no `=`, or if one of the names repeats.
pub(crate) fn read<'a, const COUNT: usize>(text: &'a str, names: [&str; COUNT]) -> Option<[Option<&'a str>; COUNT]> {
    read_by(text, names, |known, name| known == name)
}

/// Like [`read`], with names in either case.
pub(crate) fn read_any_case<'a, const COUNT: usize>(
    text: &'a str,
    names: [&str; COUNT],
) -> Option<[Option<&'a str>; COUNT]> {
    read_by(text, names, str::eq_ignore_ascii_case)
}

fn read_by<'a, const COUNT: usize>(
    text: &'a str,
    names: [&str; COUNT],
    is_same: fn(&str, &str) -> bool,
) -> Option<[Option<&'a str>; COUNT]> {
    let mut values = [None; COUNT];
    for part in text.split(';').map(str::trim).filter(|part| !part.is_empty()) {
        let (name, value) = part.split_once('=')?;
        if let Some(place) = names.iter().position(|known| is_same(known, name.trim()))
            && values[place].replace(unquoted(value)).is_some()
        {
            return None;
        }
    }
    Some(values)
}

pub(crate) fn unquoted(value: &str) -> &str {
    let value = value.trim();
    value.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).unwrap_or(value)
}

/// Decimal digits and nothing else.
pub(crate) fn number(text: &str) -> Option<u64> {
    crate::header::decimal(text.as_bytes()).map(|(_, number)| number)
}
