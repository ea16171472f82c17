//! The key sources, caches and stores that the verifiers of all threads share.

use std::net::IpAddr;
use std::sync::Arc;

use saip_limits::{Ledger, LogLimiter};
use saip_proto::PublicKey;

use crate::batch::{Reputation, SignatureCache, Suspects};
use crate::crawlers::{Confirmer, Crawler, Finding};
use crate::keys::{Directories, Dns, FirstUse, LastKeys, Registries};
use crate::replay::{Nonces, SequenceState};
use crate::request::Request;

pub struct Resources {
    pub dns: Dns,
    pub directories: Directories,
    pub crawlers: Confirmer,
    pub registries: Registries,
    pub first_use: Arc<FirstUse>,
    pub ed25519: Arc<saip_ed25519::Verifier>,
    pub nonces: Arc<Nonces>,
    /// By vendor, type and instance. Whoever owns them writes them to disk.
    pub sequences: Arc<Ledger<SequenceState>>,
    pub recent: Recent,
}

/// What is learnt from requests, and may be lost at any time.
#[derive(Default)]
pub struct Recent {
    pub suspects: Suspects,
    pub(crate) last_keys: LastKeys,
    pub(crate) signatures: SignatureCache,
    /// For the lines that anyone can cause, and for those that only a key's holder can.
    pub(crate) sender_log: LogLimiter,
    pub(crate) signer_log: LogLimiter,
    pub(crate) attester_log: LogLimiter,
    pub(crate) unchecked_log: LogLimiter,
}

impl Resources {
    /// Trusts a key that has signed as `name`, unless another came first or there is no room. Gives the one that is trusted.
    pub async fn trust(&self, name: &str, key: PublicKey, sender: IpAddr) -> anyhow::Result<Option<PublicKey>> {
        if self.nonces.successor.get().is_none() {
            let trusted = self.first_use.trust(name, key, sender).await;
            // The hand-over may have come meanwhile.
            if trusted.is_ok() || self.nonces.successor.get().is_none() {
                return trusted;
            }
        }
        self.nonces.successor.wait().trust(name, key, sender).await
    }

    /// The sender's.
    pub(crate) fn reputation(&self, request: &Request<'_>) -> Reputation {
        self.recent.suspects.reputation(request.client, request.connection, request.arrived.monotonic)
    }

    /// A sender whose lookups confirm nothing is charged for them, so that a flood of claims cannot take them all.
    pub(crate) async fn check_crawler(&self, crawler: &Crawler, request: &Request<'_>) -> Finding {
        let finding = self.crawlers.check(crawler, request.client, self.reputation(request)).await;
        if finding != Finding::True && crawler.has_host_names() {
            self.recent.suspects.charge(request.client, request.connection, request.arrived.monotonic);
        }
        finding
    }
}

impl Recent {
    /// Logs how many lines were held back since the last call.
    pub fn summarize_log(&self) {
        self.sender_log.summarize("lines about self-asserted keys");
        self.signer_log.summarize("broken forward-only rules");
        self.attester_log.summarize("lines about attesters that cannot be used");
        self.unchecked_log.summarize("lines about crawlers' signatures that cannot be checked");
    }
}
