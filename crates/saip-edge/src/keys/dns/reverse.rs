//! Forward-confirmed reverse DNS.

use std::net::IpAddr;

use hickory_resolver::proto::rr::{Name, RecordType};
use ipnet::IpNet;

use super::{Dns, DnsError, Question, Unproven};
use crate::verify::Standing;

impl Dns {
    /// A name of the address that `is_wanted`, and that has the address in turn. It comes with the answers
    /// that showed this.
    pub async fn confirmed_host(
        &self,
        address: IpAddr,
        is_wanted: impl Fn(&str) -> bool,
        standing: Standing,
    ) -> Result<Option<(String, Vec<Unproven>)>, DnsError> {
        let (kind, zone_len) = if address.is_ipv4() { (RecordType::A, 24) } else { (RecordType::AAAA, 32) };
        let zone = IpNet::new_assert(address, zone_len).trunc().to_string().replace('.', "-");
        let name = Name::from(address).to_ascii();
        let (names, first) = self.ask(Question { name: &name, kind: RecordType::PTR, payer: &zone }, standing).await?;
        for host in names.hosts().iter().filter(|host| is_wanted(host)) {
            let (addresses, second) =
                self.ask(Question { name: &format!("{host}."), kind, payer: host }, standing).await?;
            if addresses.has_address(address) {
                return Ok(Some((host.clone(), first.into_iter().chain(second).collect())));
            }
        }
        Ok(None)
    }
}
