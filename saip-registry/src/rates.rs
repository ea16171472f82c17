//! The rate limit for each address.
//!
//! An edge asks on behalf of every agent that calls it. So an address has a bucket for each [`Topic`], and what one
//! vendor or forger makes an edge ask does not use up what the edge needs for the others.

use std::net::IpAddr;
use std::time::Duration;

use saip_limits::clock::{SECOND, monotonic};
use saip_limits::{Buckets, ClientNetwork, KeyedHash, Lack, Party, Quota, registered_domain};

use crate::problem::{Answer, Problem, refuse};
use crate::settings::Settings;

const BURST: u32 = 500;
/// An address has this many times its rate for all vendors together.
const VENDORS_AT_FULL_RATE: u32 = 8;
const MAX_BUCKETS: usize = 1 << 18;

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

impl Rates {
    /// Counts a request, or fails with 429.
    pub fn admit(&self, settings: &Settings, sender: IpAddr, topic: impl FnOnce() -> Topic) -> Answer<()> {
        if settings.unlimited.iter().any(|network| network.contains(&sender.to_canonical())) {
            return Ok(());
        }
        let (Self { buckets, hash }, client, now) = (self, ClientNetwork::of(sender), monotonic());
        let take = |kind: &str, vendor: &str, times: u32| {
            let key = hash.of(&[&client.0, kind.as_bytes(), registered_domain(vendor).as_bytes()]);
            let quota = Quota { burst: BURST * times, ..Quota::per_second(settings.rate * times) };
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
            ..refuse(429, format!("an address may make {} requests a second here", settings.rate))
        })
    }

    pub async fn keep_sweeping(&self) {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            self.buckets.sweep(monotonic());
        }
    }
}
