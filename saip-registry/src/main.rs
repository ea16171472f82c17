//! A Registration Entity for SAIP. `docs/bot-authors/running-a-registry.md` is its manual.
#![forbid(unsafe_code)]

mod api;
mod call;
mod database;
mod directory;
mod membership;
mod peers;
mod problem;
mod proofs;
mod rates;
mod registry;
mod relayed;
mod reports;
mod requests;
mod seeds;
mod server;
mod settings;
mod topics;
mod vendors;
mod webhooks;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Result;
use clap::Parser;
use database::Database;
use registry::Registry;
use saip_limits::{Bounds, WorkQueue};
use saip_net::dns::{self, DnsConfig};
use saip_net::fetch::{FetchConfig, Fetcher};
use saip_net::web;
use settings::Settings;
use tokio::signal::unix::{SignalKind, signal};

/// A registry of SAIP vendors, their instances' keys, and revocations
#[derive(Parser)]
#[command(name = "saip-registry", version)]
enum Command {
    /// Serve
    Run(Box<Settings>),
    /// Print the registry's public key, which is made if there is none
    Key {
        /// The registry's folder
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
    },
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run(settings) => {
            tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| runtime.block_on(run(*settings)))
        }
        Command::Key { data } => {
            database::key(&data).and_then(|key| Ok(writeln!(std::io::stdout(), "{}", key.public_key())?))
        }
    };
    result.inspect_err(|error| eprintln!("saip-registry: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

async fn run(settings: Settings) -> Result<()> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
    let (server, roots) = (server::Server::bind(&settings).await?, web::certificates(settings.ca_file.as_deref())?);
    let registry = Arc::new(Registry {
        key: database::key(&settings.data)?,
        database: Database::open(&settings.data)?,
        dns: dns::Client::new(&DnsConfig {
            servers: settings.dns.clone(),
            dnssec: settings.dnssec,
            trust_anchor: None,
        }),
        proofs: proofs::Proofs::default(),
        fetcher: Fetcher::new(FetchConfig {
            roots: roots.clone(),
            allow_networks: settings.allow_network.clone(),
            setting: "--allow-network",
        }),
        registrations: WorkQueue::new(Bounds::of(32), Bounds { total: 256, each: 32 }),
        rates: rates::Rates::default(),
        settings,
    });
    let url = server.url()?;
    registry.database.write(|database| membership::found(database, &registry, &url))?;
    tokio::spawn(peers::follow_all(registry.clone(), web::client(&roots)));
    tokio::spawn(relayed::keep_settling(registry.clone()));
    let swept = registry.clone();
    tokio::spawn(async move { swept.rates.keep_sweeping().await });
    tokio::spawn(webhooks::deliver(registry.clone()));
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    tracing::info!("listening on {url}, with the key {}", registry.key.public_key());
    // All that has been acknowledged is on disk already.
    tokio::select! { () = server.serve(registry) => {}, _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    Ok(())
}
