//! The settings of a layer.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;
use saip_proto::web_bot_auth::WebKey;
use saip_proto::{AgentId, Pattern};

use super::nonce_store::{Adapter, NonceStore};
use super::thread::{self, Options};
use super::verify_layer::VerifyLayer;
use crate::crawlers::{CatalogueMode, Crawler, CrawlerSpec, Crawlers};
use crate::keys::{Candidate, DnsConfig, Dnssec, MAX_KEYS, PinnedKey};
use crate::replay::SharedStore;
use crate::settings::Settings;

/// Makes a [`VerifyLayer`]. A value that cannot be read is reported by [`Self::build`].
///
/// By default it finds keys through the system's resolver, with DNSSEC, and in the key directories of public hosts.
/// It remembers nonces in memory.
#[must_use]
pub struct Builder {
    options: Options,
    keys: Vec<(Pattern, WebKey)>,
    crawlers: Vec<Crawler>,
    store: Option<Box<dyn SharedStore + Send>>,
    mistake: Option<BuildError>,
}

/// Why a layer cannot be made.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BuildError(String);

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl Builder {
    /// The defaults.
    pub fn new() -> Self {
        let options = Options {
            settings: Settings::default(),
            dns: DnsConfig { servers: Vec::new(), dnssec: Dnssec::Validate, trust_anchor: None },
            trusted_proxies: Vec::new(),
            assumes_https: false,
            max_body_bytes: 2 << 20,
        };
        Self { options, keys: Vec::new(), crawlers: Vec::new(), store: None, mistake: None }
    }

    /// Says that clients reach the service over HTTPS, which a layer cannot see. Web Bot Auth and ApertoID fail
    /// with `insecure_transport` unless this is set, or a trusted proxy sends `X-Forwarded-Proto: https`.
    pub fn assume_https(mut self) -> Self {
        self.options.assumes_https = true;
        self
    }

    /// Adds a host of the site, such as `site.example` or `*.site.example`. If there are any, a Web Bot Auth
    /// signature that was made for another site fails. If there are none, it passes when `Host` names that site.
    pub fn host(self, host: &str) -> Self {
        self.apply("host", host, |builder| {
            let host = name(host, host.strip_prefix("*.").unwrap_or(host))?;
            builder.options.settings.web_bot_auth.hosts.push(host);
            Ok(())
        })
    }

    /// Believes the `X-Forwarded-For`, `-Host`, `-Proto` and `-Uri` of peers at this address or in this network,
    /// such as `10.0.0.0/8`.
    pub fn trusted_proxy(self, network: &str) -> Self {
        self.apply("trusted_proxy", network, |builder| {
            let read = network.parse::<IpNet>().or_else(|_| network.parse::<IpAddr>().map(IpNet::from));
            builder.options.trusted_proxies.push(read.map_err(|_| "write one like 10.0.0.0/8 or 192.0.2.7")?);
            Ok(())
        })
    }

    /// Pins a public key, in base64, PEM or JWK form, for the agents that match a pattern such as
    /// `acme.example.crawler.*`. DNS is then not asked for their keys.
    pub fn key(self, subject: &str, public_key: &str) -> Self {
        self.apply("key", subject, |builder| {
            let pattern = subject.parse::<Pattern>().map_err(|error| error.to_string())?;
            builder.keys.push((pattern, public_key.parse::<WebKey>().map_err(|error| error.to_string())?));
            Ok(())
        })
    }

    /// Gives a short vendor name its domain, so that `acme.crawler.x` is `acme.example.crawler.x`.
    pub fn vendor(self, short: &str, domain: &str) -> Self {
        self.apply("vendor", short, |builder| {
            let (short, domain, vendors) =
                (name(short, short)?, name(domain, domain)?, &mut builder.options.settings.vendors);
            if short.contains('.') || !domain.contains('.') || vendors.knows(&short) {
                return Err("give each short name once, with its domain, as in (\"acme\", \"acme.example\")".into());
            }
            vendors.insert(short, domain);
            Ok(())
        })
    }

    /// Adds a crawler that does not sign. A request whose `User-Agent` holds this text claims to be it, and is
    /// confirmed if reverse DNS names its address under one of these domains.
    pub fn crawler(self, user_agent: &str, domains: &[&str]) -> Self {
        self.apply("crawler", user_agent, |builder| {
            let domains = domains.iter().map(|domain| name(domain, domain)).collect::<Result<_, _>>()?;
            builder.crawlers.push(Crawler::own(CrawlerSpec {
                user_agent: user_agent.into(),
                domains,
                ..Default::default()
            })?);
            Ok(())
        })
    }

    /// Adds a resolver to ask in place of the system's.
    pub fn dns_server(mut self, server: SocketAddr) -> Self {
        self.options.dns.servers.push(server);
        self
    }

    /// Believes the resolver's answers without validating them, as a network that cannot reach the DNS root must.
    pub fn without_dnssec(mut self) -> Self {
        self.options.dns.dnssec = Dnssec::Off;
        self
    }

    /// The longest body that is held in memory to check a signature that covers it. The default is 2 MiB.
    /// With a longer one the caller has the outcome `body_too_large`, and the service still gets the whole body.
    pub fn max_body_bytes(mut self, bytes: usize) -> Self {
        self.options.max_body_bytes = bytes;
        self
    }

    /// Shares used nonces. Without a store, another server accepts a replay, and so does this one after a restart.
    pub fn nonce_store(mut self, store: impl NonceStore) -> Self {
        self.store = Some(Box::new(Adapter(store)));
        self
    }

    /// Starts the verifier, on a thread of its own that ends when the layer and its services are dropped.
    pub fn build(self) -> Result<VerifyLayer, BuildError> {
        let Self { mut options, keys, crawlers, store, mistake } = self;
        mistake.map_or(Ok(()), Err)?;
        options.settings.crawlers = Crawlers::new(crawlers, CatalogueMode::Off).into();
        let Settings { vendors, pinned, .. } = &mut options.settings;
        for (pattern, key) in keys {
            let pattern = vendors.resolve_pattern(&pattern);
            pinned.insert_thumbprint(pattern.clone(), key.clone());
            if let WebKey::Ed25519(key) = key
                && !pinned.insert(pattern.clone(), PinnedKey::Public(Candidate { key, expires: None, terms: None }))
            {
                return Err(BuildError(format!("{pattern} has more than {MAX_KEYS} keys")));
            }
        }
        let options = Arc::new(options);
        let jobs = thread::start(options.clone(), store)
            .map_err(|error| BuildError(format!("cannot start the verifier: {error}")))?;
        Ok(VerifyLayer { options, jobs })
    }

    fn apply(mut self, method: &str, value: &str, change: impl FnOnce(&mut Self) -> Result<(), String>) -> Self {
        if let Err(cause) = change(&mut self) {
            self.mistake.get_or_insert(BuildError(format!("{method}({value:?}): {cause}")));
        }
        self
    }
}

/// `text` in lower case, if `labels`, its part without a wildcard, is spelled like a domain name.
fn name(text: &str, labels: &str) -> Result<String, String> {
    let tidy = |text: &str| text.trim_end_matches('.').to_ascii_lowercase();
    AgentId::parse(&tidy(labels)).map(|_| tidy(text)).map_err(|_| format!("{text:?} is not a name like site.example"))
}
