//! What the verifier goes by. All of it can be replaced between two requests.

use std::sync::Arc;

use crate::crawlers::Crawlers;
use crate::keys::{Asns, Pinned, Stateless};
use crate::protocols::privacy_pass::attester::Attester;
use crate::request::Host;
use crate::vendors::Vendors;

#[derive(Clone)]
pub struct Settings {
    pub vendors: Vendors,
    pub pinned: Pinned,
    pub stateless: Stateless,
    pub crawlers: Arc<Crawlers>,
    pub asns: Option<Arc<Asns>>,
    /// How many rolling keys ahead are accepted.
    pub sequence_window: u64,
    pub windows: Windows,
    pub web_bot_auth: WebBotAuth,
    pub attesters: Vec<Attester>,
    /// Whether Class 1 may be served. If so, a replay must not pass for a mere failure.
    pub serves_unverified: bool,
}

/// How far from now a signature may be dated, in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Windows {
    pub saip: u64,
    pub apertoid: u64,
}

#[derive(Clone, Debug)]
pub struct WebBotAuth {
    pub single_use: bool,
    /// In seconds.
    pub max_lifetime: u64,
    /// Empty for any.
    pub hosts: Vec<String>,
}

impl Settings {
    /// Whether a proof that was made for this host and port is meant for the site.
    pub(crate) fn is_own_host(&self, authority: &str) -> bool {
        let hosts = &self.web_bot_auth.hosts;
        hosts.is_empty() || Host::parse(authority).is_some_and(|host| hosts.iter().any(|own| host.matches(own)))
    }
}

impl Windows {
    /// For how long after its timestamp a nonce has to be remembered.
    pub fn longest(self) -> u64 {
        self.saip.max(self.apertoid)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            vendors: Vendors::default(),
            pinned: Pinned::default(),
            stateless: Stateless::default(),
            crawlers: Arc::default(),
            asns: None,
            sequence_window: 5,
            windows: Windows { saip: 300, apertoid: 300 },
            web_bot_auth: WebBotAuth { single_use: false, max_lifetime: 86_400, hosts: Vec::new() },
            attesters: Vec::new(),
            serves_unverified: true,
        }
    }
}
