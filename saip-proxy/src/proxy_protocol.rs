//! The PROXY protocol, versions 1 and 2, by which a trusted proxy names its client.

use std::net::IpAddr;

use ppp::{v1, v2};

const V1_START: &[u8] = b"PROXY ";
const V1_MAX_LEN: usize = 107;
const V2_START: &[u8] = b"\r\n\r\n\0\r";
const V2_FIXED_LEN: usize = 16;
/// The end of the signature, and then version 2 with the command LOCAL.
const V2_LOCAL: &[u8] = b"\nQUIT\n\x20";
/// In the first byte of an SSL TLV.
const CLIENT_SSL: u8 = 0x01;

#[derive(Debug, PartialEq, Eq)]
pub enum Preamble {
    /// This many bytes are needed to tell.
    Needs(usize),
    None,
    /// A health check, among others, names no client.
    Header {
        len: usize,
        client: Option<IpAddr>,
        /// Whether the client has used TLS to the proxy.
        is_tls: bool,
    },
    Broken,
}

/// Reads the first bytes of a connection.
pub fn parse(bytes: &[u8]) -> Preamble {
    if bytes.starts_with(V1_START) {
        parse_v1(bytes)
    } else if bytes.starts_with(V2_START) {
        parse_v2(bytes)
    } else if V1_START.starts_with(bytes) || V2_START.starts_with(bytes) {
        Preamble::Needs(bytes.len() + 1)
    } else {
        Preamble::None
    }
}

fn parse_v1(bytes: &[u8]) -> Preamble {
    let Some(end) = bytes.iter().take(V1_MAX_LEN).position(|byte| *byte == b'\n') else {
        return if bytes.len() < V1_MAX_LEN { Preamble::Needs(bytes.len() + 1) } else { Preamble::Broken };
    };
    let line = &bytes[..=end];
    let header = line
        .is_ascii()
        .then(|| v1::Header::try_from(line).ok())
        .flatten()
        .filter(|header| header.header.len() == line.len());
    let client = match header.map(|header| header.addresses) {
        Some(v1::Addresses::Tcp4(addresses)) => Some(addresses.source_address.into()),
        Some(v1::Addresses::Tcp6(addresses)) => Some(addresses.source_address.to_canonical()),
        Some(v1::Addresses::Unknown) => None,
        None => return Preamble::Broken,
    };
    Preamble::Header { len: line.len(), client, is_tls: false }
}

fn parse_v2(bytes: &[u8]) -> Preamble {
    let Some([.., high, low]) = bytes.first_chunk::<V2_FIXED_LEN>() else { return Preamble::Needs(V2_FIXED_LEN) };
    let len = V2_FIXED_LEN + usize::from(u16::from_be_bytes([*high, *low]));
    let Some(header) = bytes.get(..len) else { return Preamble::Needs(len) };
    // The rest of a LOCAL header means nothing, and some proxies name a family there but give no addresses.
    if header[V2_START.len()..].starts_with(V2_LOCAL) {
        return Preamble::Header { len, client: None, is_tls: false };
    }
    let Ok(header) = v2::Header::try_from(header) else { return Preamble::Broken };
    let client = match header.addresses {
        v2::Addresses::IPv4(addresses) => Some(addresses.source_address.into()),
        v2::Addresses::IPv6(addresses) => Some(addresses.source_address.to_canonical()),
        v2::Addresses::Unix(_) | v2::Addresses::Unspecified => None,
    };
    let says_tls = |tlv: v2::TypeLengthValue<'_>| {
        tlv.kind == u8::from(v2::Type::SSL) && tlv.value.first().is_some_and(|flags| flags & CLIENT_SSL != 0)
    };
    Preamble::Header { len, client, is_tls: header.tlvs().map_while(Result::ok).any(says_tls) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HEADERS: [&[u8]; 3] = [
        b"PROXY TCP4 192.0.2.1 192.0.2.2 5000 443\r\n",
        b"PROXY TCP6 ::ffff:192.0.2.1 2001:db8::2 5000 443\r\n",
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x01\xc0\0\x02\x02\x13\x88\x01\xbb",
    ];

    #[test]
    fn a_header_is_read_however_it_is_split() {
        for header in HEADERS {
            let client = Some(IpAddr::from([192, 0, 2, 1]));
            assert_eq!(
                parse(&[header, b"GET /"].concat()),
                Preamble::Header { len: header.len(), client, is_tls: false }
            );
            for len in 0..header.len() {
                assert!(
                    matches!(parse(&header[..len]), Preamble::Needs(needed) if needed > len && needed <= header.len())
                );
            }
        }
        assert_eq!(parse(b"PROXY UNKNOWN\r\n"), Preamble::Header { len: 15, client: None, is_tls: false });
        assert_eq!([parse(b"PROPFIND"), parse(b"\r\nGET")], [Preamble::None, Preamble::None]);
    }

    #[test]
    fn a_local_header_names_no_client_whatever_its_family() {
        for family in [0x00, 0x11, 0x21, 0x31, 0xff] {
            let header = [V2_START, V2_LOCAL, &[family, 0, 0]].concat();
            assert_eq!(parse(&header), Preamble::Header { len: 16, client: None, is_tls: false });
        }
        assert_eq!(parse(&[&HEADERS[2][..14], &[0, 0]].concat()), Preamble::Broken);
    }

    #[test]
    fn a_header_may_be_as_long_as_its_length_field_allows() {
        let padding = [&[0x04, 0xff, 0xf0][..], &[0; 0xfff0]].concat();
        let header = [&HEADERS[2][..14], &[0xff, 0xff], &HEADERS[2][16..], &padding].concat();
        assert_eq!(
            parse(&header),
            Preamble::Header { len: 65_551, client: Some([192, 0, 2, 1].into()), is_tls: false }
        );
    }

    proptest! {
        #![proptest_config(crate::seed::seeded(20_000))]

        #[test]
        fn a_damaged_header_never_asks_for_much_or_takes_more_than_there_is(
            which in 0..HEADERS.len(),
            edits in prop::collection::vec((6..60_usize, prop_oneof![any::<u8>(), Just(b'\r'), Just(b'\n'), Just(0xc3), Just(0xa9)]), 1..5),
        ) {
            let mut bytes = HEADERS[which].to_vec();
            edits.into_iter().for_each(|(place, byte)| bytes.insert(place.min(bytes.len()), byte));
            match parse(&bytes) {
                Preamble::Needs(len) => prop_assert!(len > bytes.len() && len <= V2_FIXED_LEN + usize::from(u16::MAX)),
                Preamble::Header { len, .. } => prop_assert!(len <= bytes.len()),
                Preamble::None | Preamble::Broken => {}
            }
        }
    }
}
