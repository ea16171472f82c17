//! `saip-edge score`.

use std::time::Duration;

use anyhow::{Result, bail};
use saip_limits::clock::Now;
use saip_proto::Pattern;

use super::{DaemonAddress, rules};
use crate::admin::protocol::{Command, Reply};
use crate::admin::{self, ScoreStatus};
use crate::output::say;

#[derive(clap::Args)]
pub struct Arguments {
    /// VENDOR.TYPE.INSTANCE, with * for any [default: every agent]
    subject: Option<Pattern>,
    /// Take these scores back to nothing, which ends their sanctions
    #[arg(long, requires = "subject")]
    reset: bool,
    /// Print JSON
    #[arg(long, conflicts_with = "reset")]
    json: bool,
    #[command(flatten)]
    daemon: DaemonAddress,
}

pub fn run(Arguments { subject, reset, json, daemon }: Arguments) -> Result<()> {
    let subject = subject.map_or(Pattern::ANY.into(), |subject| subject.to_string());
    if reset {
        return rules::order(&daemon.socket()?, &Command::ResetScores { subject });
    }
    let Reply::Scores(scores) = admin::ask(&daemon.socket()?, &Command::Scores { subject })? else {
        bail!("the daemon answered another question");
    };
    if json {
        return say(serde_json::to_string_pretty(&scores)?);
    }
    if scores.is_empty() {
        return say("no such agent has any points");
    }
    scores.iter().try_for_each(|ScoreStatus { subject, points, reported, penalty, next_decay }| {
        let wait =
            next_decay.map(|due| Duration::from_secs(due.saturating_sub(Now::read().unix()).next_multiple_of(60)));
        let decay = wait.map(|wait| format!("; one less in {}", humantime::format_duration(wait))).unwrap_or_default();
        say(format_args!("{subject}: score {points} ({reported} self-reported), penalty {penalty}{decay}"))
    })
}
