//! `saip registry` and `saip enrolment`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use saip_net::registry::Registry;
use saip_net::web;
use saip_proto::registry::{self, Action, Blob, Envelope, MAX_BATCH};
use saip_proto::{PublicKey, Record};
use serde_json::json;

use crate::moment::Moment;
use crate::output::say;
use crate::{federation, renegotiate, stores, submit};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    address: Address,
    /// The key that signs: the vendor's, the instance's, or for an operator the registry's own
    #[arg(long, global = true, value_name = "FILE")]
    key: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Args)]
pub struct Address {
    /// The registry, such as https://registry.example
    #[arg(long, global = true, value_name = "URL", value_parser = web::base_url)]
    pub registry: Option<String>,
    /// Believe only this key [default: the one that it presents over TLS, or on loopback]
    #[arg(long, global = true, value_name = "KEY", allow_hyphen_values = true)]
    registry_key: Option<PublicKey>,
    /// Also trust the certificates in this PEM file
    #[arg(long, global = true, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Register a vendor whose _saip record names --key, or replace its key or webhook
    Register {
        domain: String,
        /// Also ask for this short name
        #[arg(long, value_name = "NAME")]
        short: Option<String>,
        /// Where notices of renegotiations and reports go, or '' for nowhere [default: as before]
        #[arg(long, value_name = "URL")]
        webhook: Option<String>,
    },
    /// Enrol the instances in a file of lines from `saip enrolment`
    Enrol { file: PathBuf },
    /// Give each instance in such a file its new key version
    Rotate {
        file: PathBuf,
        /// When the old keys end: a date, or a time from now
        #[arg(long, value_name = "TIME", default_value = "1d")]
        old_until: Moment,
    },
    /// Revoke instances for good. Other members of a federation follow if the vendor's DNS names this key or registry
    Revoke {
        #[arg(required = true)]
        ids: Vec<String>,
    },
    /// Let the verifier or fleet with this key have seeds of the vendor's instances
    Authorize {
        domain: String,
        #[arg(allow_hyphen_values = true)]
        verifier: PublicKey,
        /// Stop that
        #[arg(long)]
        withdraw: bool,
    },
    /// Print what edges have reported of the vendor's instances
    Reports { domain: String },
    /// Print an instance's keys
    Lookup { id: String },
    /// As an instance: get a new seed for rolling keys
    Renegotiate(renegotiate::Arguments),
    /// As the operator: give a vendor the short name that it has asked for
    Approve { domain: String, short: String },
    /// As the operator: let the edge with this key report
    EnrolEdge {
        #[arg(allow_hyphen_values = true)]
        edge: PublicKey,
        /// Stop that
        #[arg(long)]
        withdraw: bool,
    },
    #[command(flatten)]
    Federation(federation::Command),
}

#[derive(clap::Args)]
pub struct Enrolment {
    /// The instances' key files
    #[arg(required = true, value_name = "FILE")]
    keys: Vec<PathBuf>,
}

impl Address {
    pub async fn connect(&self) -> Result<Registry> {
        let (url, http) = (
            self.registry.clone().context("give --registry URL")?,
            web::client(&crate::ca_file::read(self.ca_file.as_deref())?),
        );
        let mut registry = Registry { url, http, key: self.registry_key.unwrap_or(PublicKey::from_bytes([0; 32])) };
        if self.registry_key.is_none() {
            let url: http::Uri = registry.url.parse()?;
            let is_local = saip_net::fetch::host(&url)
                .parse()
                .map_or(url.host() == Some("localhost"), |address: std::net::IpAddr| address.is_loopback());
            ensure!(is_local || url.scheme_str() == Some("https"), "without TLS, give --registry-key");
            registry.key = registry.get::<Envelope>("info").await?.key;
        }
        Ok(registry)
    }
}

pub async fn run(Arguments { address, key, command }: &Arguments) -> Result<()> {
    let (registry, key) =
        (address.connect().await?, || key.as_deref().context("give the key that signs, with --key FILE"));
    let actions = match command {
        Command::Lookup { id } => return say(json!(registry.lookup(id).await?)),
        Command::Renegotiate(arguments) => {
            return renegotiate::run(&registry, &stores::open(key()?, None)?, arguments).await;
        }
        Command::Federation(command) => return federation::run(&registry, command, || stores::open_any(key()?)).await,
        Command::Register { domain, short, webhook } => vec![Action::Register {
            domain: domain.trim_end_matches('.').to_ascii_lowercase(),
            short: short.clone(),
            webhook: webhook.clone(),
        }],
        Command::Enrol { file } => {
            enrolments(file)?.chunks(MAX_BATCH).map(|batch| Action::Enrol { instances: batch.into() }).collect()
        }
        Command::Rotate { file, old_until } => {
            enrolments(file)?.into_iter().map(|instance| Action::Rotate { instance, old_until: old_until.0 }).collect()
        }
        Command::Revoke { ids } => ids.chunks(MAX_BATCH).map(|batch| Action::Revoke { ids: batch.into() }).collect(),
        Command::Authorize { domain, verifier, withdraw } => {
            vec![Action::Authorize { domain: domain.clone(), verifier: *verifier, is_allowed: !withdraw }]
        }
        Command::Reports { domain } => vec![Action::Reports { domain: domain.clone() }],
        Command::Approve { domain, short } => vec![Action::Approve { domain: domain.clone(), short: short.clone() }],
        Command::EnrolEdge { edge, withdraw } => vec![Action::EnrolEdge { edge: *edge, is_allowed: !withdraw }],
    };
    let signer = stores::open_any(key()?)?;
    for action in actions {
        submit::send(&registry, &signer, action).await?;
    }
    Ok(())
}

pub fn enrolment(Enrolment { keys }: &Enrolment) -> Result<()> {
    keys.iter().try_for_each(|path| {
        let agent = stores::open(path, None)?;
        let Record { expires, networks, asns, mac, letter, .. } = agent.record();
        ensure!(
            expires.is_none() && networks.is_empty() && asns.is_empty() && mac.is_none() && letter.is_none(),
            "{} has an expiry, networks, a MAC or a letter, which a registry does not hold; publish it in DNS, or make it without",
            path.display()
        );
        let hardware = agent.store().quote(&[0; 32])?.map(|quote| Blob(quote.key));
        say(json!(registry::Enrolment {
            id: agent.id().to_string(),
            key: agent.public_key(),
            version: agent.record().version.clone(),
            hardware
        }))
    })
}

fn enrolments(path: &Path) -> Result<Vec<registry::Enrolment>> {
    let text = stores::read(path)?;
    let lines = text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty());
    let read: Vec<_> = lines
        .map(|(line, number)| {
            serde_json::from_str(line)
                .with_context(|| format!("{}, line {number}, is not from `saip enrolment`", path.display()))
        })
        .collect::<Result<_>>()?;
    ensure!(!read.is_empty(), "{} names no instance", path.display());
    Ok(read)
}
