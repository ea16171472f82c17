//! The PROXY protocol's header, read as its bytes trickle in against all at once, and against what it says plainly.

use std::net::IpAddr;

use saip_proxy::fuzzing::{Preamble, proxy_header};

/// The input is the start of a connection.
pub fn check(input: &[u8]) -> bool {
    let (mut have, whole) = (0, proxy_header(input));
    let trickled = loop {
        match proxy_header(&input[..have]) {
            Preamble::Needs(needed) if needed <= input.len() => {
                assert!(needed > have);
                have = needed;
            }
            Preamble::Needs(_) => break None,
            decided => break Some(decided),
        }
    };
    assert_eq!(trickled.as_ref(), Some(&whole).filter(|whole| !matches!(whole, Preamble::Needs(_))));
    let Preamble::Header { len, client, .. } = whole else { return false };
    assert_eq!(len, have, "bytes after the header are waited for, or taken");
    if let Some(client) = client {
        assert_eq!(Some(client), source(&input[..len]).map(|source| source.to_canonical()));
    }
    true
}

fn source(header: &[u8]) -> Option<IpAddr> {
    match header {
        [b'P', ..] => str::from_utf8(header).ok()?.split(' ').nth(2)?.parse().ok(),
        _ if header[13] >> 4 == 1 => Some((*header[16..].first_chunk::<4>()?).into()),
        _ => Some((*header[16..].first_chunk::<16>()?).into()),
    }
}

/// Both versions.
pub fn seeds() -> Vec<&'static [u8]> {
    vec![
        b"PROXY TCP4 192.0.2.1 192.0.2.2 5000 443\r\nGET",
        b"PROXY TCP6 ::ffff:192.0.2.1 2001:db8::2 5000 443\r\n",
        b"PROXY UNKNOWN\r\n",
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x14\xc0\0\x02\x01\xc0\0\x02\x02\x13\x88\x01\xbb\x20\0\x05\x01\0\0\0\0GET",
    ]
}
