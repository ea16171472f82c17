use std::net::{Ipv4Addr, Ipv6Addr};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn parse(text: &str) -> Result<RangeList, RangeError> {
    RangeList::parse(text.as_bytes())
}

fn listed(text: &str) -> Vec<String> {
    parse(text).unwrap().networks().iter().map(IpNet::to_string).collect()
}

#[test]
fn every_format_gives_the_same_networks() {
    for text in [
        r#"{"creationTime":"x","prefixes":[{"ipv6Prefix":"2001:db8::/32","more":[1]},{"ipv4Prefix":"192.0.2.1"}]}"#,
        r#"{"prefixes":[{"ipv4Prefix":"192.0.2.1/32","ipv6Prefix":""},{"ipv6Prefix":"2001:db8::/32"}]}"#,
        r#"{"ips":[{"ip_address":"192.0.2.1"},{"ip_address":"2001:db8::/32"}]}"#,
        "\u{feff} [\"192.0.2.1\", \"2001:db8::/32\"]",
        "\u{feff}# probes\r\n\r\n 192.0.2.1 # one\r\n2001:db8::/32",
        "\"192.0.2.1\",\r'2001:db8::/32' ,\r",
        "2001:db8::1/32\n::ffff:192.0.2.1\n192.0.2.1\n",
    ] {
        assert_eq!(listed(text), ["192.0.2.1/32", "2001:db8::/32"], "{text}");
    }
}

#[test]
fn an_empty_list_is_refused() {
    for text in ["", " \n# none\n", "[]", r#"{"prefixes":[]}"#] {
        assert_eq!(parse(text), Err(RangeError::Empty), "{text}");
    }
}

#[test]
fn a_broken_list_is_refused_with_its_cause() {
    for (text, cause) in [
        ("\n<!doctype html>", "HTML"),
        ("{\"prefixes\":[\n{\"ipv4Prefix\":\"192.0.2.0/24\"},", "cut off at line 2"),
        ("[\"192.0.2.1\"] x", "broken at line 1"),
        (r#"{"prefixes":"none"}"#, "unexpected kind"),
        (r#"{"error":"busy"}"#, "neither"),
        (r#"{"prefixes":[{"ipv4Prefix":"192.0.2.1"},{"cidr":"192.0.2.2"}]}"#, "entry 2 of the list has no"),
        (r#"["192.0.2.1","192.0.2.0/33"]"#, "entry 2 of the list is no address"),
        ("192.0.2.1\r\n\r\n192.0.2", "line 3 of the list is no address or prefix: \"192.0.2\""),
        ("010.0.2.0/24", "line 1"),
    ] {
        let message = parse(text).unwrap_err().to_string();
        assert!(message.contains(cause), "{text}: {message}");
    }
}

#[test]
fn an_error_quotes_little_and_nothing_that_steers_a_terminal() {
    for text in ["\x1b[2J".repeat(999), format!(r#"{{"prefixes":"{}"}}"#, "é".repeat(999))] {
        let message = parse(&text).unwrap_err().to_string();
        assert!(message.len() < 200 && message.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{message}");
    }
}

#[test]
fn a_wide_prefix_is_refused_however_it_is_spelled() {
    for text in ["0.0.0.0/0", "10.0.0.0/7", "::/0", "2001::/18", "::ffff:0:0/96", "::ffff:10.0.0.0/103"] {
        assert!(matches!(parse(text), Err(RangeError::WidePrefix { .. })), "{text}");
    }
}

#[test]
fn narrow_prefixes_count_together_and_overlaps_count_once() {
    let v4: String = (1..=4).map(|n| format!("{n}.0.0.0/8\n{n}.0.0.0/9\n{n}.128.0.0/9\n")).collect();
    assert_eq!(parse(&v4).unwrap().len(), 12);
    assert_eq!(parse(&(v4 + "::ffff:192.0.2.1")), Err(RangeError::WideIpv4));
    let v6: String = (0..8).map(|n| format!("2001:{:x}::/19\n", n << 13)).collect();
    assert_eq!(parse(&v6).unwrap().len(), 8);
    assert_eq!(parse(&(v6 + "2002::1")), Err(RangeError::WideIpv6));
}

#[test]
fn a_mapped_address_is_its_ipv4_address() {
    assert!(parse("192.0.2.0/24").unwrap().contains("::ffff:192.0.2.9".parse().unwrap()));
    assert!(!RangeList::of(["::/0".parse().unwrap()]).contains("::ffff:192.0.2.9".parse().unwrap()));
}

/// Addresses that differ in few bits, so that networks often nest and touch.
fn address() -> impl Strategy<Value = IpAddr> {
    prop_oneof![
        any::<u32>().prop_map(|bits| Ipv4Addr::from_bits(bits & 0xc000_001f).into()),
        any::<u128>().prop_map(|bits| Ipv6Addr::from_bits(bits & (3 << 126 | 0x1f)).into()),
    ]
}

fn network() -> impl Strategy<Value = IpNet> {
    (address(), prop_oneof![20 => 0..5u8, 1 => 0..=128u8]).prop_map(|(address, host_bits)| {
        IpNet::new(address, IpNet::from(address).max_prefix_len().saturating_sub(host_bits)).unwrap()
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000, rng_seed: RngSeed::Fixed(0x5a19), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn the_search_agrees_with_a_scan(
        networks in prop::collection::vec(network(), 0..24),
        addresses in prop::collection::vec(address(), 32),
    ) {
        let list = RangeList::of(networks.clone());
        for address in addresses {
            prop_assert_eq!(list.contains(address), networks.iter().any(|network| network.contains(&address)));
        }
    }

    #[test]
    fn no_input_panics(text in r#"([\[\]{}"',:#/.\r\n0-9fé]|::|1\.2\.3\.4|"prefixes"){0,20}"#) {
        let _ = parse(&text);
    }
}

mod shared_vectors {
    use super::*;

    #[test]
    fn googles_lists_are_read_in_full() {
        for name in ["google-common-crawlers.json", "google-user-triggered-fetchers.json"] {
            let path = format!("{}/../../shared/crawlers/{name}", env!("CARGO_MANIFEST_DIR"));
            let text = std::fs::read_to_string(path).expect("this test needs ../shared");
            let list = parse(&text).unwrap();
            let prefixes: Vec<IpNet> = text.split('"').filter_map(|word| word.parse().ok()).collect();
            assert!(prefixes.len() > 100);
            assert_eq!(list.len(), prefixes.len());
            assert!(prefixes.iter().all(|prefix| list.contains(prefix.network()) && list.contains(prefix.broadcast())));
            assert!(!list.contains("192.0.2.1".parse().unwrap()));
        }
    }
}
