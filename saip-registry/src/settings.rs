//! The flags of `saip-registry run`.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::value_parser;
use saip_net::dns::Dnssec;
use saip_net::web::base_url;
use saip_proto::registry::{MAX_TTL, MIN_TTL, Member};

#[derive(clap::Args)]
pub struct Settings {
    /// Such as [::]:8443
    #[arg(long, value_name = "ADDR")]
    pub listen: SocketAddr,
    /// The folder for the database and the registry's key
    #[arg(long, value_name = "DIR")]
    pub data: PathBuf,
    /// The certificate chain for TLS, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_certificate: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    pub tls_key: Option<PathBuf>,
    /// A founder of the federation; may repeat. Only the first start needs it [default: this registry alone]
    #[arg(long, value_name = "KEY@URL", value_parser = member, allow_hyphen_values = true)]
    pub founder: Vec<Member>,
    /// For a newcomer whose founders are gone: a member whose log tells who the members are now; may repeat
    #[arg(long, value_name = "KEY@URL", value_parser = member, allow_hyphen_values = true)]
    pub peer: Vec<Member>,
    /// For how many seconds an edge may keep a lookup
    #[arg(long, default_value_t = 300, value_parser = value_parser!(u64).range(MIN_TTL..=MAX_TTL))]
    pub ttl: u64,
    /// A resolver, such as 127.0.0.1:53; may repeat [default: the system's]
    #[arg(long, value_name = "ADDR")]
    pub dns: Vec<SocketAddr>,
    /// validate, require or off
    #[arg(long, default_value = "validate")]
    pub dnssec: Dnssec,
    /// Also trust these certificates, for peers and webhooks
    #[arg(long, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// Let webhooks reach this network although it is not public; may repeat
    #[arg(long, value_name = "NETWORK")]
    pub allow_network: Vec<ipnet::IpNet>,
    /// Revoke an instance that this many enrolled edges have revoked within a week [default: only its vendor can]
    #[arg(long, value_name = "EDGES", value_parser = value_parser!(u32).range(2..))]
    pub revoke_quorum: Option<u32>,
    /// The most vendors. One registered domain may have a hundred of them
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    pub max_vendors: u32,
    /// The most instances, and the most revocations of others, under one registered domain
    #[arg(long, value_name = "N", default_value_t = 2_000_000)]
    pub max_instances: u32,
    /// How many requests one address may make in a second, after a burst of 500
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub rate: u32,
    /// Set no rate for this network, such as your own edges or a proxy in front; may repeat
    #[arg(long, value_name = "NETWORK")]
    pub unlimited: Vec<ipnet::IpNet>,
}

fn member(text: &str) -> Result<Member> {
    let (key, url) = text.split_once('@').context("write it as KEY@URL")?;
    Ok(Member { key: key.parse()?, url: base_url(url)? })
}
