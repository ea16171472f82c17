//! Crawlers' range lists. Every format gives the same list, and the search agrees with trying each network.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use saip_crawlers::ranges::RangeList;
use serde_json::json;

/// The input is a list.
pub fn check(input: &[u8]) -> bool {
    let list = match RangeList::parse(input) {
        Ok(list) => list,
        Err(error) => {
            assert!(!error.to_string().contains(char::is_control), "{error:?} cannot go into a log");
            return false;
        }
    };
    let networks = list.networks();
    assert!(networks.iter().all(|network| network.prefix_len() >= if network.addr().is_ipv4() { 8 } else { 19 }));
    let texts: Vec<_> = networks.iter().rev().map(IpNet::to_string).collect();
    let entries: Vec<_> = texts.iter().map(|text| json!({ "ip_address": text })).collect();
    for written in [texts.join("\r\n"), json!(texts).to_string(), json!({ "ips": entries }).to_string()] {
        assert_eq!(RangeList::parse(written.as_bytes()).ok().as_ref(), Some(&list), "{written}");
    }
    for address in networks.iter().take(32).flat_map(around) {
        let is_listed = networks.iter().any(|network| network.contains(&address.to_canonical()));
        assert_eq!(list.contains(address), is_listed, "{address}");
    }
    // A list that is only partly read would make impostors of real crawlers.
    let text = String::from_utf8_lossy(input);
    if !text.contains(['{', '#', '\\']) {
        let words = text.split(|c: char| !c.is_ascii_hexdigit() && !".:/".contains(c));
        for address in words.filter_map(|word| word.split('/').next()?.parse::<IpAddr>().ok()) {
            let is_in_wider_ipv6 = networks.iter().any(|network| network.contains(&address));
            assert!(list.contains(address) || is_in_wider_ipv6, "{address} is left out");
        }
    }
    true
}

/// The first and last address of a network, and their neighbours outside it.
fn around(network: &IpNet) -> Vec<IpAddr> {
    match network {
        IpNet::V4(network) => {
            let (first, last) = (network.network().to_bits(), network.broadcast().to_bits());
            let addresses = [first.wrapping_sub(1), first, last, last.wrapping_add(1)].map(Ipv4Addr::from_bits);
            addresses.iter().flat_map(|address| [(*address).into(), address.to_ipv6_mapped().into()]).collect()
        }
        IpNet::V6(network) => {
            let (first, last) = (network.network().to_bits(), network.broadcast().to_bits());
            [first.wrapping_sub(1), first, last, last.wrapping_add(1)]
                .map(|bits| Ipv6Addr::from_bits(bits).into())
                .into()
        }
    }
}

/// A list in each format.
pub fn seeds() -> Vec<&'static str> {
    vec![
        r#"{"creationTime":"x","prefixes":[{"ipv4Prefix":"192.0.2.0/25"},{"ipv6Prefix":"2001:db8::/32"}]}"#,
        r#"{"ips":[{"ip_address":"198.51.100.7","ipv4Prefix":""}]}"#,
        r#"["192.0.2.128/25", "192.0.2.0/24", "::ffff:203.0.113.0/120"]"#,
        "\u{feff}# ours\r\n192.0.2.1 # one\r'10.0.0.0/8',\n\n\"2001:db8::1/64\"",
        "10.0.0.0/8\n11.0.0.0/8\n12.0.0.0/8\n255.0.0.0/8\nffff::/19\n",
    ]
}
