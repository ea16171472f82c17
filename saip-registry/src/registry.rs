//! What every request and background task of a running registry shares.

use saip_limits::WorkQueue;
use saip_net::dns;
use saip_net::fetch::Fetcher;
use saip_proto::PrivateKey;
use saip_proto::registry::{Envelope, Payload};

use crate::database::Database;
use crate::proofs::Proofs;
use crate::rates::Rates;
use crate::settings::Settings;

pub struct Registry {
    pub settings: Settings,
    pub key: PrivateKey,
    pub database: Database,
    pub dns: dns::Client,
    pub proofs: Proofs,
    pub fetcher: Fetcher,
    /// Anyone can make a registration cost a lookup.
    pub registrations: WorkQueue,
    pub rates: Rates,
}

impl Registry {
    pub fn signed(&self, payload: &impl Payload) -> Envelope {
        Envelope::sign(payload, &self.key)
    }
}
