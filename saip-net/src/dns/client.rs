//! Looks up records: follows their aliases, and has each step validated as far as the settings ask.
//!
//! This uses hickory's messages and validator without its `Resolver`, whose search list, cache and million-entry
//! validation table do not fit here. Only absolute names are ever asked.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use hickory_resolver::proto::op::{Message, Query};
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use parking_lot::Mutex;
use serde::Deserialize;

use super::anchors::Anchors;
use super::exchange::Signatures;
use super::resolvers::{Resolvers, has_signatures};
use super::validator::Validator;
use super::{DnsError, links};

const MAX_ALIASES: usize = 8;
/// For "no such record" without an SOA to give its lifetime, in seconds.
const DEFAULT_NEGATIVE_TTL: u32 = 5;
/// The pause between two probes of the resolvers doubles from the first of these to the second.
const FIRST_RECHECK: Duration = Duration::from_secs(1);
const RECHECK: Duration = Duration::from_secs(60);

#[derive(Clone, Default)]
pub struct DnsConfig {
    /// Empty for the system's.
    pub servers: Vec<SocketAddr>,
    pub dnssec: Dnssec,
    /// `None` for the root's keys alone.
    pub trust_anchor: Option<Anchors>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Dnssec {
    #[default]
    Validate,
    Require,
    Off,
}

/// Whether any resolver passes DNSSEC records on.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Support {
    Unknown,
    Strips,
    /// This is final, so that nobody on the path can switch validation off later.
    Passes,
}

pub struct Client {
    resolvers: Arc<Resolvers>,
    validator: Validator,
    dnssec: Dnssec,
    support: Mutex<Support>,
}

impl Client {
    pub fn new(config: &DnsConfig) -> Self {
        let anchors = config.trust_anchor.clone().unwrap_or_default();
        let resolvers = Arc::new(Resolvers::new(&config.servers, anchors.0.keys().cloned().collect()));
        let validator = Validator::new(anchors, resolvers.clone());
        Self { resolvers, validator, dnssec: config.dnssec, support: Mutex::new(Support::Unknown) }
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

    /// Asks the resolver now, and then again until it is seen to support DNSSEC.
    pub async fn watch_support(&self) {
        if self.dnssec != Dnssec::Validate {
            return;
        }
        let mut pause = FIRST_RECHECK;
        loop {
            match self.probe().await {
                Ok(Support::Passes) => return,
                Err(error) if [FIRST_RECHECK, RECHECK].contains(&pause) && !self.is_stripped() => tracing::warn!(
                    "cannot tell whether the resolver supports DNSSEC, so lookups fail for now: {error}; \
                     if it can never reach the root, set dns.dnssec = \"off\""
                ),
                _ => {}
            }
            tokio::time::sleep(pause).await;
            pause = RECHECK.min(pause * 2);
        }
    }

    async fn probe(&self) -> Result<Support, DnsError> {
        let is_signed = self.resolvers.pass_signatures().await?;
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

    /// A zone with an anchor of its own is known to be signed, whatever the resolvers do to its answers.
    async fn signatures(&self, name: &Name) -> Result<Signatures, DnsError> {
        let known = *self.support.lock();
        let support = match (self.dnssec, known) {
            (Dnssec::Off, _) => return Ok(Signatures::Unwanted),
            (Dnssec::Require, _) => return Ok(Signatures::Needed),
            (Dnssec::Validate, _) if self.validator.has_own_anchor(name) => return Ok(Signatures::Needed),
            (Dnssec::Validate, Support::Unknown) => self.probe().await?,
            (Dnssec::Validate, known) => known,
        };
        Ok(if support == Support::Passes { Signatures::Needed } else { Signatures::Wanted })
    }

    /// The records of one kind at a name, and their lifetime in seconds.
    pub async fn records(&self, name: &str, kind: RecordType) -> Result<(Vec<RData>, u32), DnsError> {
        let labels = name.split_terminator('.').map(str::as_bytes);
        let mut name = Name::from_labels(labels).map_err(|error| DnsError::Failed(error.to_string().into()))?;
        let (mut ttl, mut hops) = (u32::MAX, 0);
        loop {
            let signatures = self.signatures(&name).await?;
            let response = self.resolvers.ask(&Query::query(name.clone(), kind), signatures).await?;
            // A signature shows that the probe was wrong about the resolver, or is out of date.
            let validates =
                signatures == Signatures::Needed || signatures == Signatures::Wanted && has_signatures(&response);
            let hops_before = hops;
            while let Some(link) = links::at(&response, &name, kind) {
                if validates {
                    ttl = ttl.min(self.validate(&name, link.clone()).await?);
                }
                let mut records = link.answers;
                records.retain(|record| record.record_type() != RecordType::RRSIG);
                ttl = records.iter().map(|record| record.ttl).fold(ttl, u32::min);
                let Some(target) = links::target(&records[0], &name)? else {
                    return Ok((records.into_iter().map(|record| record.data).collect(), ttl));
                };
                (name, hops) = (target, hops + 1);
                if hops > MAX_ALIASES {
                    return Err(DnsError::Failed("its CNAME records loop or run too deep".into()));
                }
                if !validates && self.signatures(&name).await? == Signatures::Needed {
                    break;
                }
            }
            // The end of a chain of aliases is asked for itself, so that its absence is proved too.
            if hops == hops_before {
                if validates {
                    ttl = ttl.min(self.validate(&name, links::denial(&response, &name, kind)).await?);
                }
                return Ok((Vec::new(), ttl.min(response.negative_ttl().unwrap_or(DEFAULT_NEGATIVE_TTL))));
            }
        }
    }

    /// Gives the seconds for which the proof lasts.
    async fn validate(&self, name: &Name, link: Message) -> Result<u32, DnsError> {
        let validated = self.validator.validate(name, link).await?;
        if self.dnssec == Dnssec::Require && !validated.is_secure {
            return Err(DnsError::Unsigned);
        }
        Ok(validated.ttl)
    }
}
