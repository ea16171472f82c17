//! `saip-edge run`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use crate::config::{self, Config, ListenAddress, LocalAddress, UpstreamUrl};
use crate::daemon::{Daemon, local_runtime};
use crate::output::{LogFormat, start_log};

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
    /// Replace the daemon that is running with this state, if there is one, and lose no request
    #[arg(long)]
    take_over: bool,
    /// Serve a read-only page there that shows who is calling, such as 127.0.0.1:9465
    #[arg(long, value_name = "ADDR")]
    dashboard: Option<LocalAddress>,
    /// error, warn, info, debug (also served requests and the kernel's diagnostics) or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
    /// How the log is written
    #[arg(long, value_enum, ignore_case = true, value_name = "FORMAT", default_value_t)]
    log_format: LogFormat,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let mut config = match arguments.upstream {
        Some(upstream) => config::for_upstream(arguments.listen.0, upstream, arguments.state_dir)?,
        None => config::load(arguments.config.as_deref().unwrap_or(Path::new("")))?,
    };
    config.dashboard_option = arguments.dashboard.map(|address| address.0);
    let _log = start_log(arguments.log_level, arguments.log_format);
    local_runtime()?.block_on(serve(config, arguments.take_over))
}

async fn serve(config: Config, takes_over: bool) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut daemon = tokio::select! {
        biased;
        _ = async { tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} } }, if takes_over => {
            bail!("it has been stopped before it could take over");
        }
        daemon = Daemon::start(&config, takes_over) => daemon?,
    };

    drop(config);
    loop {
        tokio::select! {
            _ = terminate.recv() => break tokio::select! { () = daemon.withdraw() => {}, _ = interrupt.recv() => {} },
            _ = interrupt.recv() => break,
            _ = hangup.recv() => daemon.control.reloader.reload_soon(),
            replaced = daemon.replaced() => break replaced?,
        }
    }
    tracing::info!("draining; interrupt to stop at once");
    tokio::select! {
        stopped = daemon.stop() => stopped,
        _ = interrupt.recv() => Ok(()),
    }
}
