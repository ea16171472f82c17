//! Asks the resolver for records, and validates its answers.
//!
//! This uses hickory-resolver's server pool and validator without its `Resolver`, whose search list,
//! cache and million-entry validation table do not fit here. Only absolute names are ever asked.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use hickory_resolver::config::{NameServerConfig, ResolverOpts};
use hickory_resolver::net::dnssec::DnssecDnsHandle;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::xfer::{DnsHandle, FirstAnswer};
use hickory_resolver::net::{self, NetError};

use hickory_resolver::proto::dnssec::{Proof, TrustAnchors};
use hickory_resolver::proto::op::{DnsRequestOptions, DnsResponse, Query, ResponseCode};
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use hickory_resolver::{NameServerPool, PoolContext, TlsConfig};
use parking_lot::Mutex;
use serde::Deserialize;

use super::chain_cache::ChainCache;
use super::{DnsError, own_records};

const QUERY_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_CNAMES: usize = 8;
const VALIDATED_SETS: usize = 4096;
/// For "no such record" without an SOA to give its lifetime, in seconds.
const DEFAULT_NEGATIVE_TTL: u32 = 5;
const RECHECK: Duration = Duration::from_secs(60);

#[derive(Clone, Default)]
pub struct DnsConfig {
    /// Empty for the system's.
    pub servers: Vec<SocketAddr>,
    pub dnssec: Dnssec,
    /// In place of the root's keys, with the zone that they sign.
    pub trust_anchor: Option<(Arc<TrustAnchors>, Name)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Dnssec {
    #[default]
    Validate,
    Require,
    Off,
}

/// Whether the resolver passes DNSSEC records on.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Support {
    Unknown,
    Strips,
    /// This is final, so that nobody on the path can switch validation off later.
    Passes,
}

type Pool = NameServerPool<TokioRuntimeProvider>;

pub struct Client {
    plain: Pool,
    validating: DnssecDnsHandle<ChainCache<Pool>>,
    dnssec: Dnssec,
    anchor_zone: Name,
    support: Mutex<Support>,
}

impl Client {
    pub fn new(config: &DnsConfig) -> anyhow::Result<Self> {
        let mut servers: Vec<_> = config.servers.iter().copied().map(server).collect();
        if servers.is_empty() {
            servers = match hickory_resolver::system_conf::read_system_conf() {
                Ok((system, _)) => system.name_servers,
                Err(error) => {
                    tracing::warn!("cannot use /etc/resolv.conf ({error}); asking 127.0.0.1, as the C library does");
                    vec![server(([127, 0, 0, 1], 53).into())]
                }
            };
        }
        let mut options = ResolverOpts::default();
        (options.timeout, options.max_active_requests) = (QUERY_TIMEOUT, 512);
        let context = Arc::new(PoolContext::new(options, TlsConfig::new().context("cannot set up DNS")?));
        let plain = Pool::from_config(servers, context, TokioRuntimeProvider::default());
        let (anchors, anchor_zone) = config.trust_anchor.clone().unwrap_or_else(|| (Arc::default(), Name::root()));
        let validating = DnssecDnsHandle::with_trust_anchor(ChainCache::new(plain.clone()), anchors)
            .validation_cache_size(VALIDATED_SETS)
            .negative_validation_ttl(Duration::ZERO..=Duration::from_secs(1));
        Ok(Self { plain, validating, dnssec: config.dnssec, anchor_zone, support: Mutex::new(Support::Unknown) })
    }

    /// Whether validation was asked for and cannot be done.
    pub fn is_stripped(&self) -> bool {
        *self.support.lock() == Support::Strips
    }

    pub fn describe(&self) -> &'static str {
        match (self.dnssec, *self.support.lock()) {
            (Dnssec::Off, _) => "off",
            (Dnssec::Require, _) => "required",
            (Dnssec::Validate, Support::Passes) => "validating",
            (Dnssec::Validate, Support::Strips) => "not validating: the resolver strips DNSSEC records",
            (Dnssec::Validate, Support::Unknown) => "unknown: the resolver has not answered yet",
        }
    }

    /// Fails if DNSSEC is required and the resolver is seen not to support it.
    pub async fn check_requirement(&self) -> anyhow::Result<()> {
        if self.dnssec == Dnssec::Require && self.probe().await == Ok(Support::Strips) {
            bail!(
                "the resolver strips DNSSEC records, and dns.dnssec is \"require\"; set dns.servers to one that keeps them"
            );
        }
        Ok(())
    }

    /// Asks the resolver now, and then each minute until it is seen to support DNSSEC.
    pub async fn watch_support(&self) {
        if self.dnssec != Dnssec::Validate {
            return;
        }
        loop {
            match self.probe().await {
                Ok(Support::Passes) => return,
                Ok(_) => {}
                Err(error) => tracing::warn!(
                    "cannot tell whether the resolver supports DNSSEC, so lookups fail for now: {error}; \
                     if it can never reach the root, set dns.dnssec = \"off\""
                ),
            }
            tokio::time::sleep(RECHECK).await;
        }
    }

    async fn probe(&self) -> Result<Support, DnsError> {
        let query = Query::query(self.anchor_zone.clone(), RecordType::DNSKEY);
        let is_signed = match self.plain.lookup(query, options(true)).first_answer().await {
            Ok(response) => response.answers.iter().any(|record| record.record_type() == RecordType::RRSIG),
            // That may pass, and says nothing of DNSSEC.
            Err(error @ NetError::Dns(net::DnsError::ResponseCode(ResponseCode::ServFail))) => {
                return Err(failure(error));
            }
            Err(NetError::Dns(_) | NetError::Truncated) => false,
            Err(error) => return Err(failure(error)),
        };
        let mut support = self.support.lock();
        if is_signed {
            *support = Support::Passes;
        } else if *support == Support::Unknown {
            *support = Support::Strips;
            if self.dnssec == Dnssec::Validate {
                tracing::warn!(
                    "the DNS resolver strips DNSSEC records, so keys from DNS are not validated; \
                     set dns.servers to one that keeps them"
                );
            }
        }
        Ok(*support)
    }

    async fn validates(&self) -> Result<bool, DnsError> {
        let support = *self.support.lock();
        Ok(match (self.dnssec, support) {
            (Dnssec::Off, _) => false,
            (Dnssec::Require, _) => true,
            (Dnssec::Validate, Support::Unknown) => self.probe().await? == Support::Passes,
            (Dnssec::Validate, support) => support == Support::Passes,
        })
    }

    /// The records of one kind at a name, and their lifetime in seconds.
    pub async fn records(&self, name: &str, kind: RecordType) -> Result<(Vec<RData>, u32), DnsError> {
        let labels = name.split_terminator('.').map(str::as_bytes);
        let mut name = Name::from_labels(labels).map_err(|error| DnsError::Failed(error.to_string().into()))?;
        let validates = self.validates().await?;
        let (mut ttl, mut hops) = (u32::MAX, 0);
        loop {
            let (answers, negative_ttl) = self.ask(Query::query(name.clone(), kind), validates).await?;
            let hops_before = hops;
            while let Some((record, target)) = answers.iter().filter(|record| record.name == name).find_map(cname) {
                self.trust(record, validates)?;
                (ttl, name, hops) = (ttl.min(record.ttl), target.clone(), hops + 1);
                if hops > MAX_CNAMES {
                    return Err(DnsError::Failed("its CNAME records loop or run too deep".into()));
                }
            }
            let mut found = Vec::new();
            for record in answers.iter().filter(|record| record.name == name && record.record_type() == kind) {
                self.trust(record, validates)?;
                ttl = ttl.min(record.ttl);
                found.push(record.data.clone());
            }
            if !found.is_empty() {
                return Ok((found, ttl));
            }
            // The end of a chain of CNAMEs is asked for itself, so that its absence is proved too.
            if hops == hops_before {
                return Ok((found, ttl.min(negative_ttl.unwrap_or(DEFAULT_NEGATIVE_TTL))));
            }
        }
    }

    /// The answer section, and the lifetime of "no such record".
    async fn ask(&self, query: Query, validates: bool) -> Result<(Vec<Record>, Option<u32>), DnsError> {
        let reply = if validates {
            self.validating.lookup(query.clone(), options(true)).first_answer().await
        } else {
            self.plain.lookup(query.clone(), options(false)).first_answer().await
        };
        let response: DnsResponse = match reply {
            Ok(response) => response,
            Err(NetError::Dns(net::DnsError::NoRecordsFound(none))) if !validates => {
                return Ok((Vec::new(), none.negative_ttl));
            }
            // An opt-out span proves only that the name is in no signed zone.
            Err(NetError::Dns(net::DnsError::Nsec { response, proof: Proof::Insecure, .. }))
                if self.dnssec != Dnssec::Require =>
            {
                *response
            }
            Err(NetError::Dns(net::DnsError::Nsec { proof: Proof::Insecure, .. })) => return Err(DnsError::Unsigned),
            Err(NetError::Dns(net::DnsError::Nsec { response, .. })) => {
                return Ok((
                    own_records::proved(&response, &query.name, query.query_type).ok_or(DnsError::Bogus)?,
                    None,
                ));
            }
            Err(error) => return Err(failure(error)),
        };
        if !matches!(response.response_code, ResponseCode::NoError | ResponseCode::NXDomain) {
            return Err(failure(net::DnsError::ResponseCode(response.response_code).into()));
        }
        if self.dnssec == Dnssec::Require
            && response.answers.is_empty()
            && !response.authorities.iter().any(|record| record.proof.is_secure())
        {
            return Err(DnsError::Unsigned);
        }
        let negative_ttl = response.negative_ttl();
        Ok((response.into_message().answers, negative_ttl))
    }

    fn trust(&self, record: &Record, validates: bool) -> Result<(), DnsError> {
        match record.proof {
            _ if !validates => Ok(()),
            Proof::Secure => Ok(()),
            Proof::Insecure if self.dnssec == Dnssec::Require => Err(DnsError::Unsigned),
            Proof::Insecure => Ok(()),
            Proof::Bogus | Proof::Indeterminate => Err(DnsError::Bogus),
        }
    }
}

fn server(address: SocketAddr) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    server.connections.iter_mut().for_each(|connection| connection.port = address.port());
    server
}

fn options(wants_dnssec: bool) -> DnsRequestOptions {
    let mut options = DnsRequestOptions::default();
    (options.use_edns, options.edns_set_dnssec_ok) = (true, wants_dnssec);
    options
}

fn cname(record: &Record) -> Option<(&Record, &Name)> {
    if let RData::CNAME(target) = &record.data { Some((record, &target.0)) } else { None }
}

/// The cause in words that are fit for the agent, so without the resolver's address.
fn failure(error: NetError) -> DnsError {
    let cause = match error {
        NetError::Timeout => return DnsError::Timeout,
        NetError::Busy => return DnsError::Busy,
        NetError::Dns(net::DnsError::Nsec { .. } | net::DnsError::DnssecBogus) => return DnsError::Bogus,
        NetError::Dns(net::DnsError::ResponseCode(code)) => format!("the resolver answered `{code}`"),
        NetError::Truncated => "the answer was truncated, and TCP failed".into(),
        NetError::Io(error) => format!("the resolver cannot be reached ({})", error.kind()),
        other => {
            tracing::debug!("a DNS lookup failed: {other}");
            "the resolver gave no usable answer".into()
        }
    };
    DnsError::Failed(cause.into())
}
