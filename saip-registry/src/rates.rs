//! The rate limit for each address.
//!
//! An edge asks on behalf of every agent that calls it. So an address has a bucket for each [`Topic`], and what one
//! vendor or forger makes an edge ask does not use up what the edge needs for the others.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use saip_limits::clock::{SECOND, monotonic};
use saip_limits::{Buckets, ClientNetwork, KeyedHash, Lack, Party, Quota, registered_domain};
use saip_proto::registry::{Action, Envelope, Request};

use crate::database::Queries;
use crate::directory::Instance;
use crate::problem::{Answer, Problem, refuse};
use crate::registry::Registry;

const BURST: u32 = 500;
/// An address has this many times its rate for all vendors together.
const VENDORS_AT_FULL_RATE: u32 = 8;
const MAX_BUCKETS: usize = 1 << 18;
/// No request of an edge is longer.
pub const EDGE_REQUEST_LEN: usize = 2048;

pub struct Rates {
    buckets: Buckets,
    hash: KeyedHash,
}

/// What a request is about.
pub enum Topic {
    /// The feed, the log and the votes.
    Following,
    /// The keys of an enrolled instance of this vendor.
    Keys(String),
    /// A report on a registered vendor.
    Report(String),
    Other,
}

impl Default for Rates {
    fn default() -> Self {
        Self { buckets: Buckets::new(MAX_BUCKETS), hash: KeyedHash::random() }
    }
}

impl Topic {
    pub fn of_get(registry: &Registry, path: &str) -> Self {
        match path.split_once('/').unwrap_or((path, "")) {
            ("feed" | "log" | "votes", _) => Self::Following,
            ("keys", id) => Self::of_instance(registry, id, false),
            _ => Self::Other,
        }
    }

    /// The signature is not checked, since a sender can only choose among its own buckets.
    pub fn of_post(registry: &Registry, body: &[u8]) -> Self {
        let request =
            serde_json::from_slice(body).and_then(|it: Envelope| serde_json::from_str::<Request>(&it.payload));
        match request.map(|request| request.action) {
            Ok(Action::Seed { id, .. }) => Self::of_instance(registry, &id, false),
            Ok(Action::Violation { id, .. } | Action::Anomaly { id, .. }) => Self::of_instance(registry, &id, true),
            _ => Self::Other,
        }
    }

    fn of_instance(registry: &Registry, id: &str, is_report: bool) -> Self {
        let topic = registry.database.read(|database| {
            let Instance { id, vendor } = Instance::named(database, id)?;
            Ok(match is_report {
                true if database.has("SELECT 1 FROM vendors WHERE domain = ?", [&vendor])? => Self::Report(vendor),
                false if database.has("SELECT 1 FROM instances WHERE id = ?", [id])? => Self::Keys(vendor),
                _ => Self::Other,
            })
        });
        topic.unwrap_or(Self::Other)
    }
}

impl Registry {
    /// Counts a request, or fails with 429.
    pub fn admit(&self, sender: IpAddr, topic: impl FnOnce() -> Topic) -> Answer<()> {
        if self.settings.unlimited.iter().any(|network| network.contains(&sender.to_canonical())) {
            return Ok(());
        }
        let (Rates { buckets, hash }, client, now) = (&self.rates, ClientNetwork::of(sender), monotonic());
        let take = |kind: &str, vendor: &str, times: u32| {
            let key = hash.of(&[&client.0, kind.as_bytes(), registered_domain(vendor).as_bytes()]);
            let quota = Quota { burst: BURST * times, ..Quota::per_second(self.settings.rate * times) };
            buckets.take(key, Party::Client(client), quota, now).map(drop)
        };
        let of_vendor = |kind, vendor| take(kind, vendor, 1).and_then(|()| take("vendors", "", VENDORS_AT_FULL_RATE));
        let taken = match &topic() {
            Topic::Following => take("following", "", 1),
            Topic::Keys(vendor) => of_vendor("keys", vendor),
            Topic::Report(vendor) => of_vendor("report", vendor),
            Topic::Other => take("other", "", 1),
        };
        taken.map_err(|lack| Problem {
            retry_after: Some(if let Lack::Until(time) = lack { (time - now).div_ceil(SECOND) } else { 1 }),
            ..refuse(429, format!("an address may make {} requests a second here", self.settings.rate))
        })
    }
}

pub async fn keep_sweeping(registry: Arc<Registry>) {
    loop {
        tokio::time::sleep(Duration::from_secs(5)).await;
        registry.rates.buckets.sweep(monotonic());
    }
}
