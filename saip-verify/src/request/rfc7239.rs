//! The syntax of the `Forwarded` header.

use http::{HeaderMap, header};

/// What one proxy has added, such as `for=192.0.2.1;proto=https`.
#[derive(Clone, Copy)]
pub struct Element<'a>(&'a [u8]);

impl<'a> Element<'a> {
    /// A parameter's value, without its quotes. No address, host or scheme needs an escape, so those stay.
    pub fn get(self, name: &str) -> Option<&'a [u8]> {
        split_from_right(self.0, b';').find_map(|pair| value_of(pair, name))
    }
}

/// The last comes first. They are found from the right, so a quote that a client leaves open swallows no proxy's.
pub fn elements(headers: &HeaderMap) -> impl Iterator<Item = Element<'_>> {
    let lines = headers.get_all(header::FORWARDED).into_iter().rev();
    lines.flat_map(|line| split_from_right(line.as_bytes(), b',')).map(Element)
}

/// Whatever an origin might take for a `host`, even one that pays no heed to quotes.
pub fn possible_hosts(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(header::FORWARDED).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|byte| b",;".contains(byte))).filter_map(|pair| value_of(pair, "host"))
}

fn value_of<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let (found, rest) = pair.trim_ascii().split_at_checked(name.len())?;
    let value = rest.strip_prefix(b"=").filter(|_| found.eq_ignore_ascii_case(name.as_bytes()))?;
    let value = value.strip_prefix(b"\"").unwrap_or(value);
    Some(value.strip_suffix(b"\"").unwrap_or(value))
}

/// The parts that are not empty. A `separator` between quotes separates nothing.
fn split_from_right(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    let next = move || {
        let (text, mut is_quoted) = (rest?, false);
        let found = (0..text.len()).rfind(|&at| {
            let is_escaped = || text[..at].iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 1;
            is_quoted ^= text[at] == b'"' && !is_escaped();
            text[at] == separator && !is_quoted
        });
        rest = found.map(|at| &text[..at]);
        Some(text[found.map_or(0, |at| at + 1)..].trim_ascii())
    };
    std::iter::from_fn(next).filter(|part| !part.is_empty())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn clients(line: &str) -> Vec<String> {
        let headers = HeaderMap::from_iter([(header::FORWARDED, line.parse().unwrap())]);
        let client = |element: Element<'_>| String::from_utf8_lossy(element.get("for").unwrap_or(b"-")).into_owned();
        elements(&headers).map(client).collect()
    }

    #[test]
    fn elements_are_read_from_the_last() {
        assert_eq!(clients(r#"for=a;by=x, proto=http,, By=y; For="[::1]:80""#), ["[::1]:80", "-", "a"]);
    }

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn neither_a_clients_own_header_nor_its_host_changes_what_the_proxy_says(
            sent in r#"(for=b|[,;"\\ ]){0,12}"#,
            host in r#"(for=b|[,;"\\ ]){0,12}"#,
        ) {
            let host = host.replace('\\', r"\\").replace('"', r#"\""#);
            prop_assert_eq!(&clients(&format!(r#"{sent}, for=a;host="{host}""#))[0], "a");
        }
    }
}
