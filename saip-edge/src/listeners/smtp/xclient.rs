//! Postfix's XCLIENT command, which tells a mail server what it would have learnt from the client's own connection.

use std::cell::OnceCell;
use std::net::{IpAddr, SocketAddr};

use saip_limits::clock::monotonic;
use saip_verify::internal::confirmed_host;

use super::wire::Reply;
use crate::listeners::listener::ListenerContext;

const UNAVAILABLE: &str = "[UNAVAILABLE]";
const TEMPORARILY_UNAVAILABLE: &str = "[TEMPUNAVAIL]";
/// RFC 5321's limit on a command, less its ending.
const MAX_COMMAND: usize = 510;

/// A server that is given an address does not look these up. Each is a name, or says why there is none.
pub struct ClientNames {
    /// It has the client's address in turn.
    confirmed: String,
    /// From a PTR record alone.
    reverse: String,
}

impl ClientNames {
    pub async fn look_up(listener: &ListenerContext, client: IpAddr) -> Self {
        let both = |name: &str| Self { confirmed: name.into(), reverse: name.into() };
        if client.is_loopback() {
            return both("localhost");
        }
        let (node, first) = (listener.worker.pipeline.node(), OnceCell::new());
        let is_wanted = |host: &str| is_host_name(host).then(|| first.get_or_init(|| host.to_owned())).is_some();
        let reputation = node.verification.recent.suspects.reputation(client, None, monotonic());
        let missing = match confirmed_host(&node.verification.dns, client, is_wanted, reputation).await {
            Ok(Some((host, _))) => return both(&host),
            Ok(None) => UNAVAILABLE,
            Err(_) => TEMPORARILY_UNAVAILABLE,
        };
        Self { confirmed: missing.into(), reverse: first.into_inner().unwrap_or_else(|| missing.into()) }
    }
}

/// The command with the attributes that the reply to EHLO offers, or `None` if that has no way to give an address.
/// `HELO`, `PROTO` and `LOGIN` are left out, since the client's own EHLO and AUTH reach the server.
pub fn command(offer: &Reply, client: SocketAddr, local: SocketAddr, names: &ClientNames) -> Option<String> {
    let line = offer.texts().skip(1).map(str::to_ascii_uppercase).find(|line| line.starts_with("XCLIENT "))?;
    let is_offered = |attribute: &str| line.split(' ').any(|word| word == attribute);
    let address = |address: IpAddr| format!("{}{address}", if address.is_ipv6() { "IPV6:" } else { "" });
    let port = |port: u16| if port == 0 { UNAVAILABLE.into() } else { port.to_string() };
    // A load balancer can join the two families, and a server refuses the command for a family that it has turned off.
    let called = Some(local.ip().to_canonical()).filter(|called| called.is_ipv6() == client.is_ipv6());
    let attributes = [
        ("ADDR", address(client.ip())),
        ("PORT", port(client.port())),
        ("NAME", names.confirmed.clone()),
        ("DESTADDR", called.map_or(UNAVAILABLE.into(), address)),
        ("DESTPORT", port(local.port())),
        // Only this can find no room, and only after a long `NAME`, which Postfix then takes for both.
        ("REVERSE_NAME", names.reverse.clone()),
    ];
    let mut command = String::from("XCLIENT");
    for (attribute, value) in attributes.iter().filter(|(attribute, _)| is_offered(attribute)) {
        let pair = format!(" {attribute}={value}");
        if command.len() + pair.len() <= MAX_COMMAND {
            command += &pair;
        }
    }
    is_offered("ADDR").then_some(command)
}

/// Postfix refuses the whole command for any other name. None of these needs an xtext escape.
fn is_host_name(name: &str) -> bool {
    let is_label = |label: &str| {
        let is_plain = label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        is_plain && !label.is_empty() && !label.starts_with('-') && !label.ends_with('-')
    };
    name.split('.').all(is_label) && !name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn command_for(offered: &str, name: &str) -> Option<String> {
        let offer = Reply { code: 250, lines: vec!["250-mx.site.example".into(), format!("250 XCLIENT {offered}")] };
        let names = ClientNames { confirmed: name.into(), reverse: name.into() };
        command(&offer, "[2001:db8::9]:0".parse().unwrap(), "[::ffff:192.0.2.1]:25".parse().unwrap(), &names)
    }

    #[test]
    fn only_what_is_offered_is_sent() {
        assert_eq!(
            command_for("addr port destaddr helo", "a.example").unwrap(),
            "XCLIENT ADDR=IPV6:2001:db8::9 PORT=[UNAVAILABLE] DESTADDR=[UNAVAILABLE]"
        );
        assert_eq!(command_for("NAME DESTADDR", "a.example"), None);
    }

    #[test]
    fn the_longest_name_leaves_the_command_within_its_limit() {
        let name = "a.".repeat(126) + "a";
        let command = command_for("NAME ADDR PORT REVERSE_NAME DESTADDR DESTPORT", &name).unwrap();
        assert!(command.len() <= MAX_COMMAND && command.contains(&format!(" NAME={name} ")), "{command}");
    }
}
