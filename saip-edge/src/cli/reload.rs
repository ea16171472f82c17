//! `saip-edge reload`.

use anyhow::Result;

use super::daemon_address::DaemonAddress;
use super::rules::order;
use crate::admin::protocol::Command;
use crate::output::say;
use crate::take_over::{outdated_program, replace_daemon};

#[derive(clap::Args)]
pub struct Arguments {
    /// Start a new daemon that takes over, if the program has been upgraded or a change needs that
    #[arg(long)]
    or_take_over: bool,
    #[command(flatten)]
    daemon: DaemonAddress,
}

pub fn run(Arguments { or_take_over, daemon }: Arguments) -> Result<()> {
    let socket = daemon.socket()?;
    // An older program may not know all of the configuration.
    if !(or_take_over && outdated_program(&socket)?) {
        order(&socket, &Command::Reload)?;
    }
    if or_take_over && let Some(id) = replace_daemon(&socket)? {
        say(format_args!("process {id} has taken over"))?;
    }
    Ok(())
}
