//! The configuration file's shape, and its defaults.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use saip_crawlers::Purpose;
use saip_policy::{ClassLimit, Limit, Mode, Network, PathPer, Per, RobotsSettings, Target, Verb};
use saip_proto::{KeyVersion, Pattern};
use saip_proxy::UpstreamUrl;
use saip_verify::internal::{CatalogueMode, Dnssec, Stateless};
use serde::Deserialize;
use toml::Spanned;

use super::values::{
    Bytes, ConnectionLimit, Delay, DnsServer, Domain, Host, ListenAddress, LocalAddress, Mebibytes, Span, Text,
};
use crate::fleet::{NonceLayout, WhenDown};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    pub mode: Mode,
    pub watch: Option<bool>,
    pub fleet: Option<Fleet>,
    pub registry: Vec<Spanned<Registry>>,
    pub state_dir: Option<PathBuf>,
    pub workers: Option<Spanned<usize>>,
    pub backend: Option<Spanned<String>>,
    pub stateless: Stateless,
    pub asn_file: Option<Spanned<PathBuf>>,
    pub audit: Audit,
    pub access_log: Option<AccessLog>,
    pub apertoid: ApertoId,
    pub web_bot_auth: WebBotAuth,
    pub attester: Vec<Spanned<Attester>>,
    pub directories: Directories,
    pub path: Vec<Spanned<PathRule>>,
    pub crawler: Vec<Spanned<Crawler>>,
    pub crawlers: Crawlers,
    pub robots: RobotsSettings,
    pub listen: Vec<Spanned<Listen>>,
    pub acme: Acme,
    pub admin: Admin,
    pub kernel: Kernel,
    pub dns: Dns,
    pub replay: Replay,
    pub limits: Limits,
    pub timeouts: Timeouts,
    pub vendors: BTreeMap<Spanned<String>, Text<Domain>>,
    pub key: Vec<Spanned<Key>>,
    pub classes: Classes,
    pub rule: Vec<Spanned<Rule>>,
}

/// Just enough of the file to find a running daemon.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Places {
    pub state_dir: Option<PathBuf>,
    pub admin: Admin,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Registry {
    pub url: Spanned<String>,
    pub public: Text<saip_proto::PublicKey>,
    pub ca_file: Option<Spanned<PathBuf>>,
    pub key_file: Option<Spanned<PathBuf>>,
    #[serde(default)]
    pub vendors: Vec<Text<Host>>,
    pub follow: Option<bool>,
    #[serde(default)]
    pub report: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fleet {
    pub redis: Vec<String>,
    #[serde(default)]
    pub cluster: bool,
    pub sentinel_master: Option<String>,
    pub password_file: Option<Spanned<PathBuf>>,
    pub ca_file: Option<Spanned<PathBuf>>,
    pub certificate_file: Option<Spanned<PathBuf>>,
    pub key_file: Option<Spanned<PathBuf>>,
    pub prefix: Option<String>,
    #[serde(default)]
    pub nonces: NonceLayout,
    #[serde(default)]
    pub when_down: WhenDown,
    pub timeout: Option<Text<Span>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Identity {
    pub certificate: Spanned<PathBuf>,
    pub key: Spanned<PathBuf>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Proxy,
    Auth,
    Envoy,
    Smtp,
    Redirect,
}

/// How a mail server is told who the client is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClientAddress {
    Xclient,
    Proxy,
    None,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    pub file: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AccessLog {
    pub file: PathBuf,
    #[serde(default)]
    pub format: saip_logs::Format,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Crawler {
    pub user_agent: Vec<String>,
    #[serde(default)]
    pub domains: Vec<Text<Domain>>,
    #[serde(default)]
    pub ranges: Vec<Spanned<String>>,
    pub purpose: Option<Text<Purpose>>,
    pub id: Option<String>,
    #[serde(default)]
    pub proof: CrawlerProof,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Crawlers {
    pub catalogue: CatalogueMode,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CrawlerProof {
    #[default]
    ReverseDns,
    Apertoid,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ApertoId {
    pub window: Option<Spanned<Text<Span>>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct WebBotAuth {
    pub single_use: bool,
    pub max_lifetime: Option<Text<Span>>,
    pub hosts: Vec<Text<Host>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Attester {
    pub issuer: Text<saip_verify::internal::Attester>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Directories {
    pub ca_file: Option<Spanned<PathBuf>>,
    pub allow_networks: Vec<Text<Network>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PathRule {
    pub path: Option<Vec<String>>,
    pub host: Option<Vec<Text<Host>>>,
    pub class: Option<u8>,
    pub subjects: Option<Vec<Text<Pattern>>>,
    pub rate: Option<Text<Limit>>,
    pub burst: Option<NonZeroU32>,
    pub per: Option<PathPer>,
    pub mode: Mode,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listen {
    pub address: Text<ListenAddress>,
    pub role: Option<Role>,
    pub upstream: Option<Vec<Text<UpstreamUrl>>>,
    #[serde(default)]
    pub upstreams: BTreeMap<Spanned<String>, Vec<Text<UpstreamUrl>>>,
    pub request_id_header: Option<Text<http::HeaderName>>,
    pub upstream_ca_file: Option<Spanned<PathBuf>>,
    pub tls: Option<Tls>,
    #[serde(default)]
    pub trusted_proxies: Vec<Text<Network>>,
    pub proxy_protocol: Option<Spanned<bool>>,
    pub hostname: Option<Text<Domain>>,
    pub client_address: Option<ClientAddress>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    #[serde(default)]
    pub acme: Vec<Spanned<String>>,
    pub certificate: Option<Spanned<PathBuf>>,
    pub key: Option<Spanned<PathBuf>>,
    pub client_ca_file: Option<Spanned<PathBuf>>,
    #[serde(default)]
    pub more: Vec<Identity>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Acme {
    pub directory: Option<Spanned<String>>,
    pub email: Option<Spanned<String>>,
    pub ca_file: Option<Spanned<PathBuf>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    pub socket: Option<PathBuf>,
    pub http: Option<Text<LocalAddress>>,
    pub dashboard: Option<Text<LocalAddress>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KernelMode {
    #[default]
    Auto,
    Require,
    Off,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Kernel {
    pub mode: KernelMode,
    pub interfaces: Vec<Spanned<String>>,
    pub answers_per_second: Option<Spanned<usize>>,
    pub max_subjects: Option<Spanned<usize>>,
    pub shut_out: Option<bool>,
    pub new_connections: Option<Text<ConnectionLimit>>,
    pub never_drop: Vec<Text<Network>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dns {
    pub servers: Vec<Text<DnsServer>>,
    pub dnssec: Dnssec,
    pub trust_anchor_file: Option<Spanned<PathBuf>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Replay {
    pub window: Option<Spanned<Text<Span>>>,
    pub max_nonces: Option<Spanned<usize>>,
    pub sequence_window: Option<Spanned<usize>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub connections: Option<NonZeroUsize>,
    pub requests: Option<NonZeroUsize>,
    pub header_bytes: Option<Spanned<Text<Bytes>>>,
    pub header_count: Option<Spanned<usize>>,
    pub key_table_mib: Option<Spanned<Text<Mebibytes>>>,
    pub signed_body_mib: Option<Spanned<Text<Mebibytes>>>,
    pub held_bodies_mib: Option<Spanned<Text<Mebibytes>>>,
}

/// `docs/reference/configuration.md` says what each one bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    #[serde(deserialize_with = "span")]
    pub header: Duration,
    #[serde(deserialize_with = "span")]
    pub idle: Duration,
    #[serde(deserialize_with = "span")]
    pub body: Duration,
    #[serde(deserialize_with = "span")]
    pub send: Duration,
    #[serde(deserialize_with = "span")]
    pub connect: Duration,
    #[serde(deserialize_with = "span")]
    pub response: Duration,
    #[serde(deserialize_with = "span")]
    pub stream: Duration,
    #[serde(deserialize_with = "span")]
    pub drain: Duration,
    #[serde(deserialize_with = "span")]
    pub queue: Duration,
    #[serde(deserialize_with = "span_or_zero")]
    pub unready: Duration,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Key {
    pub subject: Text<Pattern>,
    pub public: Option<Spanned<String>>,
    pub public_file: Option<Spanned<PathBuf>>,
    pub secret_file: Option<Spanned<PathBuf>>,
    pub rolling: Option<bool>,
    pub version: Option<Text<KeyVersion>>,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Classes {
    pub anonymous: Text<ClassLimit>,
    pub unverified: Text<ClassLimit>,
    pub partial: Text<ClassLimit>,
    pub verified: Text<ClassLimit>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub subject: Vec<Text<Target>>,
    pub action: Verb,
    pub rate: Option<Text<Limit>>,
    pub burst: Option<NonZeroU32>,
    pub per: Option<Per>,
    #[serde(default)]
    pub mode: Mode,
    pub class: Option<u8>,
    #[serde(default)]
    pub unlimited: bool,
}

impl File {
    pub fn for_upstream(address: SocketAddr, upstream: UpstreamUrl, state_dir: PathBuf) -> Self {
        let listen = Listen {
            address: Text(ListenAddress(address)),
            role: None,
            hostname: None,
            client_address: None,
            upstream: Some(vec![Text(upstream)]),
            upstreams: BTreeMap::new(),
            request_id_header: None,
            upstream_ca_file: None,
            tls: None,
            trusted_proxies: Vec::new(),
            proxy_protocol: None,
        };
        Self { state_dir: Some(state_dir), listen: vec![Spanned::new(0..0, listen)], ..Self::default() }
    }
}

impl From<Timeouts> for saip_proxy::Timeouts {
    fn from(Timeouts { header, idle, body, send, connect, response, stream, .. }: Timeouts) -> Self {
        Self { header, idle, body, send, connect, response, stream }
    }
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            header: Duration::from_secs(10),
            idle: Duration::from_secs(75),
            body: Duration::from_secs(60),
            send: Duration::from_secs(60),
            connect: Duration::from_secs(5),
            response: Duration::from_mins(5),
            stream: Duration::from_hours(1),
            drain: Duration::from_secs(25),
            queue: Duration::from_secs(5),
            unready: Duration::ZERO,
        }
    }
}

impl Default for Classes {
    fn default() -> Self {
        let unlimited = Text(ClassLimit::Unlimited);
        Self { anonymous: unlimited, unverified: Text(ClassLimit::Reject), partial: unlimited, verified: unlimited }
    }
}

fn span<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Text::<Span>::deserialize(deserializer).map(|span| span.0.into())
}

fn span_or_zero<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Text::<Delay>::deserialize(deserializer).map(|delay| delay.0.0)
}
