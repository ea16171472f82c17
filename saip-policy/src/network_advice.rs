//! Says how to write, as networks, the other ways in which people name addresses.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::{IpNet, IpSubnets, Ipv4Net, Ipv4Subnets, Ipv6Subnets};

/// The most networks of a range that are listed.
const MAX_LISTED: usize = 16;

/// What to type in place of a text that is not a network, if it is clear what that stands for.
pub fn advice(text: &str) -> Option<String> {
    if let Some(subnets) = range(text) {
        let networks: Vec<_> = subnets.map(|network| network.to_string()).collect();
        return Some(match &networks[..] {
            [] => "this range ends before it begins".into(),
            [network] => format!("write this range as {network}"),
            _ if networks.len() > MAX_LISTED => "write this range as networks, each like 10.0.0.0/8".into(),
            _ => format!("write this range as networks, one at a time: {}", networks.join(" ")),
        });
    }
    if let Some(network) = wildcard(text).or_else(|| masked(text)).or_else(|| host(text)) {
        return Some(format!("write it as {network}"));
    }
    let items: Vec<_> = text.split([',', ';', ' ']).filter(|item| !item.is_empty()).collect();
    let is_network = |item: &&str| item.parse::<IpNet>().is_ok() || item.parse::<IpAddr>().is_ok();
    (items.len() > 1 && items.iter().all(is_network)).then(|| "give each network by itself".into())
}

/// `192.0.2.30-192.0.2.39`, or `192.0.2.30-39`.
fn range(text: &str) -> Option<IpSubnets> {
    let (first, last) = text.split_once(['-', '–']).map(|(first, last)| (first.trim(), last.trim()))?;
    let last = last.parse().or_else(|_| format!("{}.{last}", first.rsplit_once('.').unwrap_or_default().0).parse());
    match (first.parse().ok()?, last.ok()?) {
        (IpAddr::V4(first), IpAddr::V4(last)) => Some(Ipv4Subnets::new(first, last, 0).into()),
        (IpAddr::V6(first), IpAddr::V6(last)) => Some(Ipv6Subnets::new(first, last, 0).into()),
        _ => None,
    }
}

/// `192.0.2.*`, `192.0.x.x` or `192.0.2.`.
fn wildcard(text: &str) -> Option<IpNet> {
    let known = text.trim_end_matches(['.', '*', 'x', 'X']);
    let count = Some(known.split('.').count()).filter(|count| *count < 4 && text[known.len()..].starts_with('.'))?;
    format!("{known}{}/{}", ".0".repeat(4 - count), 8 * count).parse().ok()
}

/// `192.0.2.0/255.255.255.0`.
fn masked(text: &str) -> Option<IpNet> {
    let (address, mask) = text.split_once(['/', ' '])?;
    let mask = mask.trim().parse().ok().filter(|mask: &Ipv4Addr| mask.octets()[0] == 255)?;
    Some(Ipv4Net::with_netmask(address.parse().ok()?, mask).ok()?.trunc().into())
}

/// An address as logs and URLs have it, with a port or in brackets.
fn host(text: &str) -> Option<IpNet> {
    let address: SocketAddr = text.parse().or_else(|_| format!("{text}:0").parse()).ok()?;
    Some(address.ip().into())
}
