//! The address at which a program listens.

use std::net::{Ipv4Addr, SocketAddr};

/// For a public service. A port alone stands for every IPv4 address, as it does in nginx.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    read(text, Ipv4Addr::UNSPECIFIED)
}

/// For a service that is private unless its address says otherwise. A port alone stands for loopback.
pub fn local_address(text: &str) -> Result<SocketAddr, String> {
    read(text, Ipv4Addr::LOCALHOST)
}

fn read(text: &str, default_host: Ipv4Addr) -> Result<SocketAddr, String> {
    let lower = text.trim().to_ascii_lowercase();
    let bare = lower.strip_prefix("http://").map_or(&*lower, |rest| rest.trim_end_matches('/'));
    let spelled = match bare.split_once(':') {
        None => format!("{default_host}:{bare}"),
        Some(("" | "*", port)) => format!("0.0.0.0:{port}"),
        Some(("localhost", port)) => format!("127.0.0.1:{port}"),
        Some(_) => bare.into(),
    };
    spelled.parse().map_err(|_| {
        format!("{text:?} is not an address and port; write one like 127.0.0.1:8080, 0.0.0.0:443 or [::]:443")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_alone_is_public_only_for_a_public_service() {
        assert_eq!(listen_address("8080"), Ok(([0, 0, 0, 0], 8080).into()));
        assert_eq!(local_address("8080"), Ok(([127, 0, 0, 1], 8080).into()));
    }

    #[test]
    fn a_host_is_read_as_other_servers_spell_it() {
        for (text, read) in [
            (":80", "0.0.0.0:80"),
            ("*:80", "0.0.0.0:80"),
            ("LocalHost:80", "127.0.0.1:80"),
            ("http://192.0.2.1:80/", "192.0.2.1:80"),
            (" [::1]:80 ", "[::1]:80"),
        ] {
            assert_eq!(local_address(text).unwrap().to_string(), read);
        }
        for text in ["", "65536", "192.0.2.1", "::1", "https://192.0.2.1:443", "site.example:80"] {
            assert!(listen_address(text).is_err(), "{text}");
        }
    }
}
