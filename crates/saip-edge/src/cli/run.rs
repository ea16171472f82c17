//! `saip-edge run`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use crate::config::{Config, ListenAddress, UpstreamUrl};
use crate::daemon::{Daemon, local_runtime};
use crate::output::start_log;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["config", "upstream"]))]
pub struct Arguments {
    /// The site to stand in front of: http://HOST:PORT, https://HOST, h2c://HOST:PORT or unix:PATH
    #[arg(long, value_name = "URL")]
    upstream: Option<UpstreamUrl>,
    /// Where to listen, with --upstream
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", conflicts_with = "config")]
    listen: ListenAddress,
    /// Where to keep state, with --upstream [default: under ~/.local/state/saip-edge, or /var/lib/saip-edge for root]
    #[arg(long, value_name = "DIR", conflicts_with = "config")]
    state_dir: Option<PathBuf>,
    /// The configuration file
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// error, warn, info, debug (also served requests and the kernel's diagnostics) or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let config = match arguments.upstream {
        Some(upstream) => Config::for_upstream(arguments.listen.0, upstream, arguments.state_dir)?,
        None => Config::load(arguments.config.as_deref().unwrap_or(Path::new("")))?,
    };
    let _log = start_log(arguments.log_level);
    local_runtime()?.block_on(serve(config, arguments.config.as_deref()))
}

async fn serve(config: Config, path: Option<&Path>) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut daemon = Daemon::start(&config).await?;
    let fixed_part = config.fixed_part();
    drop(config);
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => match path {
                Some(path) => match reload(&daemon, path, &fixed_part).await {
                    Ok(()) => tracing::info!("reloaded the configuration"),
                    Err(error) => tracing::error!("keeping the old configuration: {error:#}"),
                },
                None => tracing::info!("there is no configuration file to reload"),
            },
            error = daemon.failure() => return Err(error),
        }
    }
    tracing::info!("draining; interrupt to stop at once");
    tokio::select! {
        stopped = daemon.stop() => stopped,
        _ = interrupt.recv() => Ok(()),
    }
}

async fn reload(daemon: &Daemon, path: &Path, fixed_part: &str) -> Result<()> {
    let config = Config::load(path)?;
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    if config.fixed_part() != fixed_part {
        tracing::warn!(
            "a reload changes only rules, keys, vendors, classes, crawlers, `asn_file` and `stateless`; the other changes need a restart"
        );
    }
    daemon.control.reload(&config).await
}
