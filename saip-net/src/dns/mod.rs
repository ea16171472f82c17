//! Validated answers from DNS.

mod anchors;
mod chain_cache;
mod client;
mod error;
mod exchange;
mod links;
mod own_records;
mod resolv_conf;
mod resolvers;
mod validator;

use std::net::IpAddr;

pub use anchors::{AnchorError, Anchors};
pub use client::{Client, DnsConfig, Dnssec};
pub use error::DnsError;
use hickory_resolver::proto::rr::{RData, RecordType};

impl Client {
    /// The TXT records at a name, each with its strings joined, and their lifetime in seconds.
    pub async fn texts(&self, name: &str) -> Result<(Vec<Vec<u8>>, u32), DnsError> {
        let (records, ttl) = self.records(name, RecordType::TXT).await?;
        Ok((
            records
                .iter()
                .filter_map(|record| if let RData::TXT(text) = record { Some(text.txt_data.concat()) } else { None })
                .collect(),
            ttl,
        ))
    }

    /// Of both families. It fails only if both lookups do.
    pub async fn addresses(&self, host: &str) -> Result<Vec<IpAddr>, DnsError> {
        match tokio::join!(self.records(host, RecordType::A), self.records(host, RecordType::AAAA)) {
            (Err(error), Err(_)) => Err(error),
            (v4, v6) => {
                Ok([v4, v6].iter().flatten().flat_map(|(records, _)| records).filter_map(RData::ip_addr).collect())
            }
        }
    }
}

impl std::str::FromStr for Dnssec {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        serde_json::from_value(text.into()).map_err(|_| "it can be validate, require or off")
    }
}
