//! The commands that change a running daemon's rules.

use std::num::NonZeroU32;

use anyhow::{Result, bail};
use saip_policy::{ActionSpec, Limit, Mode, Verb};

use super::DaemonAddress;
use crate::admin::{self, protocol};
use crate::config::Span;
use crate::output::say;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Refuse a subject with 403, or drop a network's packets
    Block(Timed),
    /// Limit a subject's rate, and refuse the excess with 429
    Throttle {
        #[command(flatten)]
        timed: Timed,
        /// Such as 10/s, 60/min, 100/5min or 1000/day
        #[arg(long)]
        rate: Limit,
        /// How many requests may come at once [default: the rate's count]
        #[arg(long)]
        burst: Option<NonZeroU32>,
        /// Who shares a bucket
        #[arg(long, value_enum, ignore_case = true, default_value_t)]
        per: Per,
    },
    /// Serve a subject in a lower class, under that class's limit
    Degrade {
        #[command(flatten)]
        timed: Timed,
        /// 0, 1 or 2
        #[arg(long, default_value_t = 0, value_parser = 0..=2)]
        class: i64,
    },
    /// Exempt a verified agent or a confirmed crawler from broader blocks and throttles, and from its class's limit; or never drop a network
    Allow {
        #[command(flatten)]
        timed: Timed,
        /// Also exempt an address, a network or an AS number from rates
        #[arg(long)]
        unlimited: bool,
    },
    /// Refuse a subject whatever other rules say, until it is cleared
    Revoke(Target),
    /// Remove the live rules and the revocation of exactly this subject, or end an address's shut-out
    #[command(alias = "unblock")]
    Clear(Target),
    /// Print the sequence number that an id's next rolling key should have
    Sequence {
        /// The agent's id
        id: String,
        #[command(flatten)]
        daemon: DaemonAddress,
    },
    /// Forget the key that was trusted on first use for an id, and that the id has signed with ed25519
    Forget {
        /// The agent's id
        id: String,
        #[command(flatten)]
        daemon: DaemonAddress,
    },
}

#[derive(clap::Args)]
pub struct Target {
    /// A crawler (GPTBot or crawler:GPTBot), purpose:ai-training, user-agent:TEXT, asn:64496, an address or a network (192.0.2.0/24), or a signed agent's VENDOR.TYPE.INSTANCE with * for any ('acme.example.*.*')
    subject: saip_policy::Target,
    #[command(flatten)]
    daemon: DaemonAddress,
}

#[derive(clap::Args)]
pub struct Timed {
    #[command(flatten)]
    target: Target,
    /// End the rule after this long, such as 90s, 1h or 7d [default: never]
    #[arg(long = "for", value_name = "TIME")]
    lifetime: Option<Span>,
    /// Only report what the rule would refuse
    #[arg(long)]
    observe: bool,
}

pub fn run(command: Command) -> Result<()> {
    let add = |Timed { target, lifetime, observe }, rule: ActionSpec| {
        let rule = rule.with_mode(if observe { Mode::Observe } else { Mode::Enforce });
        let for_ms = lifetime.map(|lifetime| lifetime.0.as_millis() as u64);
        (target.daemon, protocol::Command::Add { subject: target.subject.to_string(), rule, for_ms })
    };
    let (daemon, command) = match command {
        Command::Block(timed) => add(timed, ActionSpec::plain(Verb::Block)),
        Command::Allow { timed, unlimited } => add(timed, ActionSpec { unlimited, ..ActionSpec::plain(Verb::Allow) }),
        Command::Revoke(target) => {
            add(Timed { target, lifetime: None, observe: false }, ActionSpec::plain(Verb::Revoke))
        }
        Command::Degrade { timed, class } => {
            add(timed, ActionSpec { class: Some(class as u8), ..ActionSpec::plain(Verb::Degrade) })
        }
        Command::Throttle { timed, rate: limit, burst, per } => add(
            timed,
            ActionSpec {
                rate: Some(limit.rate.to_string()),
                burst: burst.or(Some(limit.burst)),
                per: Some(per.into()),
                ..ActionSpec::plain(Verb::Throttle)
            },
        ),
        Command::Clear(target) => (target.daemon, protocol::Command::Clear { subject: target.subject.to_string() }),
        Command::Sequence { id, daemon } => (daemon, protocol::Command::Sequence { id }),
        Command::Forget { id, daemon } => (daemon, protocol::Command::Forget { id }),
    };
    order(&daemon.socket()?, &command)
}

/// Gives the daemon a command, and prints what it has done.
pub fn order(socket: &std::path::Path, command: &protocol::Command) -> Result<()> {
    let protocol::Reply::Done(protocol::Done { message, warnings }) = admin::ask(socket, command)? else {
        bail!("the daemon answered another question");
    };
    say(message)?;
    warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    Ok(())
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Per {
    /// One bucket for everything that the subject matches
    #[default]
    Subject,
    /// A bucket for each instance, for each crawler of a purpose, or for each address
    Instance,
}

impl From<Per> for saip_policy::Per {
    fn from(per: Per) -> Self {
        match per {
            Per::Subject => Self::Subject,
            Per::Instance => Self::Instance,
        }
    }
}
