//! Reads the system's resolvers from resolv.conf(5).
//!
//! As in the C library, a line that cannot be read spoils no other. The search list plays no part, since only absolute
//! names are asked.

use std::io::ErrorKind;
use std::net::{SocketAddr, SocketAddrV6};
use std::os::unix::net::UnixDatagram;

use super::exchange::Endpoint;

pub const PATH: &str = "/etc/resolv.conf";
const PORT: u16 = 53;

/// Those that the file names now. `None` if it cannot be read for a reason that may pass.
pub fn read() -> Option<Vec<Endpoint>> {
    match std::fs::read(PATH) {
        Ok(bytes) => Some(parse(&String::from_utf8_lossy(&bytes))),
        Err(error) => matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied).then(Vec::new),
    }
}

fn parse(text: &str) -> Vec<Endpoint> {
    let (mut addresses, mut is_tcp_only) = (Vec::new(), false);
    for line in text.trim_start_matches('\u{feff}').lines() {
        let mut words = line.split(['#', ';']).next().unwrap_or_default().split_whitespace();
        match words.next() {
            Some("nameserver") => addresses.extend(words.next().and_then(address)),
            Some("options") => is_tcp_only |= words.any(|option| option == "use-vc"),
            _ => {}
        }
    }
    addresses.into_iter().map(|address| Endpoint { address, is_tcp_only }).collect()
}

fn address(text: &str) -> Option<SocketAddr> {
    let Some((address, interface)) = text.split_once('%') else {
        return Some(SocketAddr::new(text.parse().ok()?, PORT));
    };
    let by_name = || rustix::net::netdevice::name_to_index(UnixDatagram::unbound().ok()?, interface).ok();
    let index = by_name().or_else(|| interface.parse().ok()).unwrap_or_default();
    Some(SocketAddrV6::new(address.parse().ok()?, PORT, 0, index).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_readable_nameserver_line_counts_whatever_surrounds_it() {
        for (text, expected) in [
            ("search a..b -\ndomain\nsortlist ?\noptions ndots:x new\nnameserver 192.0.2.1", "192.0.2.1:53"),
            ("\u{feff}nameserver\t192.0.2.1\r\nnameserver 192.0.2.2# second\r\n", "192.0.2.1:53 192.0.2.2:53"),
            ("nameserver\nnameserver dns.example\nnameserver 192.0.2.1 192.0.2.2", "192.0.2.1:53"),
            ("#nameserver 192.0.2.1\n; nameserver 192.0.2.2\nnameservers 192.0.2.3", ""),
            ("nameserver fe80::1%lo\nnameserver fe80::2%7\nnameserver ::1", "[fe80::1%1]:53 [fe80::2%7]:53 [::1]:53"),
        ] {
            let addresses: Vec<_> = parse(text).iter().map(|resolver| resolver.address.to_string()).collect();
            assert_eq!(addresses.join(" "), expected, "{text}");
        }
    }
}
