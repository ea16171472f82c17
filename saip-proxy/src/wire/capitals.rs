//! The capitals of HTTP/1 field names. They mean nothing, but some programs know a name in only one spelling.

use bytes::Bytes;
use http::{Extensions, HeaderName};
use httparse::Header;

/// Any more names get the usual capitals, so that finding a spelling stays cheap.
const MAX_SPELLINGS: usize = 64;

/// Those of a message's names that its sender did not write with the usual capitals, each with a colon after it.
#[derive(Clone, Default)]
pub struct Spellings(Bytes);

impl Spellings {
    /// Adds nothing to `extensions` if all the names are spelled as usual.
    pub fn note(fields: &[Header<'_>], extensions: &mut Extensions) {
        let mut names = Vec::new();
        for field in fields.iter().filter(|field| !is_title_case(field.name)).take(MAX_SPELLINGS) {
            if !is_respelled(field.name) {
                names.extend_from_slice(field.name.as_bytes());
                names.push(b':');
            }
        }
        if !names.is_empty() {
            extensions.insert(Self(names.into()));
        }
    }

    fn find(&self, name: &str) -> Option<&[u8]> {
        self.0.split(|byte| *byte == b':').find(|spelling| spelling.eq_ignore_ascii_case(name.as_bytes()))
    }
}

/// Writes a name as its sender spelled it, or else with the usual capitals.
pub fn write_name(bytes: &mut Vec<u8>, name: &HeaderName, spellings: Option<&Spellings>) {
    let name = name.as_str();
    if let Some(spelling) = fixed(name).map(str::as_bytes).or_else(|| spellings?.find(name)) {
        return bytes.extend_from_slice(spelling);
    }
    let mut starts_word = true;
    bytes.extend(
        name.bytes().map(|byte| {
            if std::mem::replace(&mut starts_word, byte == b'-') { byte.to_ascii_uppercase() } else { byte }
        }),
    );
}

/// The names that always get one spelling: those that the proxy writes itself, which a sender must not be able to
/// hide, and those whose usual capitals are irregular.
fn fixed(lower_case: &str) -> Option<&'static str> {
    Some(match lower_case {
        "host" => "Host",
        "connection" => "Connection",
        "content-length" => "Content-Length",
        "upgrade" => "Upgrade",
        "x-forwarded-for" => "X-Forwarded-For",
        "x-forwarded-host" => "X-Forwarded-Host",
        "x-forwarded-proto" => "X-Forwarded-Proto",
        "saip" => "SAIP",
        "saip-class" => "SAIP-Class",
        "saip-claimed-id" => "SAIP-Claimed-Id",
        "saip-next-seq" => "SAIP-Next-Seq",
        "saip-problem" => "SAIP-Problem",
        "saip-protocol" => "SAIP-Protocol",
        "saip-result" => "SAIP-Result",
        "saip-verified-id" => "SAIP-Verified-Id",
        "content-md5" => "Content-MD5",
        "dnt" => "DNT",
        "etag" => "ETag",
        "soapaction" => "SOAPAction",
        "te" => "TE",
        "www-authenticate" => "WWW-Authenticate",
        _ => return None,
    })
}

fn is_respelled(name: &str) -> bool {
    let mut room = [0; 20];
    let Some(lower_case) = room.get_mut(..name.len()) else { return false };
    lower_case.copy_from_slice(name.as_bytes());
    lower_case.make_ascii_lowercase();
    str::from_utf8(lower_case).is_ok_and(|name| fixed(name).is_some())
}

fn is_title_case(name: &str) -> bool {
    let (name, mut is_so) = (name.as_bytes(), true);
    for (before, byte) in name.iter().zip(&name[name.len().min(1)..]) {
        is_so &= if *before == b'-' { !byte.is_ascii_lowercase() } else { !byte.is_ascii_uppercase() };
    }
    is_so && !name.first().is_some_and(u8::is_ascii_lowercase)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passed_on(name: &str, is_from_http1: bool) -> String {
        let (mut extensions, mut bytes) = (Extensions::new(), Vec::new());
        if is_from_http1 {
            Spellings::note(&[Header { name: "x-first", value: b"" }, Header { name, value: b"" }], &mut extensions);
        }
        write_name(&mut bytes, &name.parse().unwrap(), extensions.get());
        String::from_utf8(bytes).unwrap()
    }

    #[test]
    fn a_name_keeps_its_senders_spelling() {
        for name in ["X-API-KEY", "x-api-key", "X-Api-Key", "Sec-WebSocket-Key", "x_a", "-a", "X-1a", "X-first-"] {
            assert_eq!(passed_on(name, true), name);
        }
    }

    #[test]
    fn a_name_that_has_no_spelling_gets_the_usual_one() {
        for name in ["Content-Type", "ETag", "WWW-Authenticate", "X-Api-Key"] {
            assert_eq!(passed_on(&name.to_lowercase(), false), name);
        }
    }

    #[test]
    fn a_sender_cannot_respell_the_proxys_own_names() {
        for name in ["SAIP-Verified-Id", "X-Forwarded-Proto", "Host", "Content-Length"] {
            assert_eq!([passed_on(&name.to_uppercase(), true), passed_on(&name.to_lowercase(), true)], [name; 2]);
        }
    }
}
