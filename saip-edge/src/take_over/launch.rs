//! Starts this program as the successor of a running daemon, for `reload --or-take-over`.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::messages::explain;
use crate::admin::protocol::{Command, Reply};
use crate::admin::{self, Process};

const FLAG: &str = "--take-over";
const POLL: Duration = Duration::from_millis(20);

/// Whether the daemon runs another program file than this command does.
pub fn outdated_program(admin_socket: &Path) -> Result<bool> {
    Ok(running(admin_socket)?.is_another_program()?)
}

/// Does nothing if the daemon is up to date. Otherwise gives the id of the new one, once that is serving.
pub fn replace_daemon(admin_socket: &Path) -> Result<Option<u32>> {
    let old = running(admin_socket)?;
    if !old.is_outdated && !old.is_another_program()? {
        return Ok(None);
    }
    admin::connect_as_same_user(admin_socket)?;
    let mut command = std::process::Command::new(std::env::current_exe()?);
    command.args(old.arguments.iter().filter(|word| *word != FLAG)).arg(FLAG).envs(old.variables);
    command.current_dir(old.folder).stdin(Stdio::null()).process_group(0);
    let mut new = command.spawn().context("cannot start a new daemon")?;
    while !running(admin_socket).is_ok_and(|daemon| daemon.id == new.id()) {
        ensure!(new.try_wait()?.is_none(), "the new daemon has not started, and the running one carries on");
        std::thread::sleep(POLL);
    }
    Ok(Some(new.id()))
}

fn running(admin_socket: &Path) -> Result<Process> {
    match admin::ask(admin_socket, &Command::Process).map_err(explain)? {
        Reply::Process(process) => Ok(process),
        _ => bail!("the daemon answered another question"),
    }
}
