//! The addresses of a name, and the confirmed name of an address.

use std::net::IpAddr;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hickory_resolver::proto::rr::{Name, RecordType};
use ipnet::IpNet;

use super::{Dns, DnsError, Question, Unproven};
use crate::batch::Reputation;

/// The most wanted names that are looked up for one address, as in SPF (RFC 7208 section 4.6.4).
const MAX_HOSTS: usize = 10;

/// Of both families. It fails only if it has none. A name that `is_proven` takes the known agents' share.
pub async fn addresses(dns: &Dns, host: &str, is_proven: bool) -> Result<Vec<IpAddr>, DnsError> {
    let name = format!("{host}.");
    let ask = |kind| dns.ask(Question { name: &name, kind, owner: host }, Reputation::Good);
    let (mut addresses, mut failure, (v4, v6)) =
        (Vec::new(), None, tokio::join!(ask(RecordType::A), ask(RecordType::AAAA)));
    for answer in [v4, v6] {
        match answer {
            Ok((answer, unproven)) => {
                addresses.extend(answer.addresses());
                dns.prove(unproven.into_iter().filter(|_| is_proven).collect());
            }
            Err(error) => failure = Some(error),
        }
    }
    failure.filter(|_| addresses.is_empty()).map_or(Ok(addresses), Err)
}

/// A name of the address that `is_wanted`, and that has the address in turn. It comes with the answers
/// that showed this. The names are looked up together, so that one that fails or is slow hides no other.
pub async fn confirmed_host(
    dns: &Dns,
    address: IpAddr,
    is_wanted: impl Fn(&str) -> bool,
    reputation: Reputation,
) -> Result<Option<(String, Vec<Unproven>)>, DnsError> {
    let (kind, zone_len) = if address.is_ipv4() { (RecordType::A, 24) } else { (RecordType::AAAA, 32) };
    let zone = IpNet::new_assert(address, zone_len).trunc().to_string().replace('.', "-");
    let name = Name::from(address).to_ascii();
    let (names, first) = dns.ask(Question { name: &name, kind: RecordType::PTR, owner: &zone }, reputation).await?;
    let (mut lookups, mut failure) = (FuturesUnordered::new(), None);
    for host in names.hosts().iter().filter(|host| is_wanted(host)).take(MAX_HOSTS) {
        lookups.push(async move {
            (host, dns.ask(Question { name: &format!("{host}."), kind, owner: host }, reputation).await)
        });
    }
    while let Some((host, answer)) = lookups.next().await {
        match answer {
            Ok((addresses, second)) if addresses.addresses().contains(&address) => {
                return Ok(Some((host.clone(), first.into_iter().chain(second).collect())));
            }
            Ok(_) => {}
            Err(error) => failure = Some(error),
        }
    }
    failure.map_or(Ok(None), Err)
}
