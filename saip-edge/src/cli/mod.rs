//! The command line.

mod crawlers;
mod daemon_address;
mod doctor;
mod explain;
mod reload;
mod report;
mod rules;
mod run;
mod score;
mod status;
mod top;

use std::path::PathBuf;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use clap_complete::Shell;
use daemon_address::DaemonAddress;

use crate::output::say;
use crate::{config, state};

/// Shows which bots visit a site, checks who they are, and blocks or throttles them
#[derive(Parser)]
#[command(name = "saip-edge", version)]
enum Command {
    /// Show it working: an origin, a DNS server, agents and the edge, in one process
    Demo {
        /// Keep running afterwards, and print commands to try
        #[arg(long)]
        stay: bool,
    },
    /// Show the bots in the access logs that a site already has
    Report(report::Arguments),
    /// Run the daemon
    Run(run::Arguments),
    /// Check a configuration file, and the files that it names
    Check {
        /// The configuration file
        #[arg(long, short, value_name = "FILE")]
        config: PathBuf,
    },
    /// Say what this host supports, and how to get the rest
    Doctor(doctor::Arguments),
    /// Show a running daemon's counters and rules
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        daemon: DaemonAddress,
    },
    /// Watch who is calling, their verdicts and rates, and the kernel's drops
    Top(top::Arguments),
    /// List the crawlers that are known by name, how each is confirmed, and the state of their range lists
    Crawlers(crawlers::Arguments),
    /// Have a running daemon read its configuration again
    Reload(reload::Arguments),
    /// Copy the live rules, revocations, sequences and scores to one file, even while the daemon runs
    Backup {
        /// The file to write. It gets mode 0600, and replaces any of that name
        file: PathBuf,
        #[command(flatten)]
        daemon: DaemonAddress,
    },
    /// Write the manual pages and the shell completions to a folder
    #[command(hide = true)]
    Manual { folder: PathBuf },
    /// Show each step by which a request passes or fails, and the likely mistake
    Explain(explain::Arguments),
    /// Show or reset the points that agents have for breaking their letters of intent
    Score(score::Arguments),
    #[command(flatten)]
    Rule(rules::Command),
}

pub fn run() -> Result<()> {
    match Command::parse() {
        Command::Demo { stay } => crate::demo::run(stay),
        Command::Report(arguments) => report::run(arguments),
        Command::Run(arguments) => run::run(arguments),
        Command::Check { config: path } => {
            let config = config::load(&path)?;
            config.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
            for listener in &config.listeners {
                say(format_args!("listen {} in front of {}", listener.address, listener.describe()))?;
            }
            for (pattern, action, mode) in &config.rules.subjects {
                say(format_args!("rule {pattern} ({}): {action}{}", pattern.describe(), mode.remark()))?;
            }
            for rule in &config.rules.selectors {
                say(format_args!("rule {} ({}): {rule}", rule.selector, rule.selector.describe()))?;
            }
            for rule in &config.rules.networks {
                say(format_args!("rule {} (addresses): {}", rule.network, rule.access))?;
            }
            match config.warnings.len() {
                0 => say("the configuration is valid"),
                1 => say("the configuration is valid, with 1 warning"),
                count => say(format_args!("the configuration is valid, with {count} warnings")),
            }
        }
        Command::Status { json, daemon } => status::run(&daemon.socket()?, json),
        Command::Crawlers(arguments) => crawlers::run(arguments),
        Command::Top(arguments) => top::run(arguments),
        Command::Reload(arguments) => reload::run(arguments),
        Command::Backup { file, daemon } => {
            let database = daemon.state_dir()?.join(state::DATABASE);
            state::back_up(&database, &file)?;
            say(format_args!("copied {} to {}", database.display(), file.display()))
        }
        Command::Manual { folder } => {
            for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
                clap_complete::generate_to(shell, &mut Command::command(), "saip-edge", &folder)?;
            }
            Ok(clap_mangen::generate_to(Command::command(), folder)?)
        }
        Command::Explain(arguments) => explain::run(arguments),
        Command::Score(arguments) => score::run(arguments),
        Command::Doctor(arguments) => doctor::run(arguments),
        Command::Rule(command) => rules::run(command),
    }
}
