//! `saip-edge report`.

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::config;
use crate::daemon::local_runtime;
use crate::log_report::{self, Options};
use crate::output::say;

#[derive(clap::Args)]
pub struct Arguments {
    /// Logs in nginx's or Apache's combined format, Caddy's JSON or saip-edge's own, plain or gzipped [default: standard input]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Use this configuration's crawlers and resolvers, and count what its rules would have refused
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Also write the report as a page, with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Fetch no ranges and ask no resolver, which leaves every crawler unchecked
    #[arg(long)]
    no_checks: bool,
}

pub fn run(Arguments { mut files, config: path, html, no_checks }: Arguments) -> Result<()> {
    if files.is_empty() {
        ensure!(!std::io::stdin().is_terminal(), "name a log, as in `saip-edge report /var/log/nginx/access.log*`");
        files.push("-".into());
    }
    let config = path.as_deref().map_or_else(config::without_file, config::load)?;
    config.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    let options =
        Options { files, config, tries_rules: path.is_some(), makes_checks: !no_checks, html: html.as_deref() };
    let runtime = local_runtime()?;
    let lines = runtime.block_on(log_report::run(options));
    // A fetch or a lookup may still be hanging, and must not hold up the exit.
    runtime.shutdown_background();
    lines?.iter().try_for_each(say)
}
