//! A client's address, in the spellings that proxies give it.

use std::net::{IpAddr, Ipv6Addr};

/// It may have brackets, a zone and a port. `unknown`, `unix:` and the like are `None`.
pub fn read_address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?;
    text.parse().ok().or_else(|| decorated(text)).map(|address: IpAddr| address.to_canonical())
}

fn decorated(text: &str) -> Option<IpAddr> {
    if let Some(rest) = text.strip_prefix('[') {
        let (address, port) = rest.split_once(']')?;
        return zoned(address).filter(|_| port.is_empty() || port.strip_prefix(':').is_some_and(is_port));
    }
    // Some proxies put a port after an IPv6 address without brackets. That shows only if the whole is no address.
    zoned(text).or_else(|| text.rsplit_once(':').filter(|(_, port)| is_port(port))?.0.parse().ok())
}

fn zoned(text: &str) -> Option<IpAddr> {
    match text.split_once('%') {
        Some((address, _zone)) => address.parse::<Ipv6Addr>().ok().map(IpAddr::V6),
        None => text.parse().ok(),
    }
}

/// RFC 7239 lets a proxy hide the port behind a word that begins with `_`.
fn is_port(text: &str) -> bool {
    text.parse::<u16>().is_ok() || text.starts_with('_')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_is_read_as_its_address() {
        let spellings: [(&str, &[&str]); 3] = [
            ("192.0.2.1", &["192.0.2.1", "192.0.2.1:80", "192.0.2.1:_a", "::ffff:192.0.2.1", "[::FFFF:c000:201]:80"]),
            ("2001:db8::1", &["[2001:DB8::1]", "[2001:db8::1]:443", "2001:db8::1:54321", "2001:db8:0:0:0:0:0:1:80"]),
            ("fe80::1", &["fe80::1%eth0", "fe80::1%2", "[fe80::1%25eth0]:80", "[fe80::1%vEthernet (Switch)]:80"]),
        ];
        for (address, texts) in spellings {
            for text in texts {
                assert_eq!(read_address(text.as_bytes()), Some(address.parse().unwrap()), "{text}");
            }
        }
    }

    #[test]
    fn anything_else_is_no_address() {
        for text in ["", "unknown", "unix:", "_hidden", "192.0.2.1:x", "192.0.2.1%eth0", "[::1]x", "[::1", "1.2.3"] {
            assert_eq!(read_address(text.as_bytes()), None, "{text}");
        }
    }
}
