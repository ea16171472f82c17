//! Finds the admin socket of the daemon that a command is for.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::admin;
use crate::config::{self, ADMIN_SOCKET, default_state_root};

#[derive(clap::Args)]
pub struct DaemonAddress {
    /// The daemon's configuration file [default: the one daemon that runs without a file]
    #[arg(long, short, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The daemon's admin socket
    #[arg(long, value_name = "PATH", conflicts_with = "config")]
    socket: Option<PathBuf>,
}

impl DaemonAddress {
    /// `None` if no daemon is running, unless its socket has been named.
    pub fn socket_if_running(self) -> Result<Option<PathBuf>> {
        let is_absent = match (&self.config, &self.socket) {
            (Some(config), _) => admin::connect(&config::admin_socket_of(config)?)
                .is_err_and(|error| error.kind() != ErrorKind::PermissionDenied),
            (None, Some(_)) => false,
            (None, None) => running_under(&default_state_root()).is_empty(),
        };
        if is_absent { Ok(None) } else { self.socket().map(Some) }
    }

    /// Without a configuration file, it is taken to be the socket's folder.
    pub fn state_dir(self) -> Result<PathBuf> {
        match &self.config {
            Some(config) => Ok(config::state_dir_of(config)?),
            None => self.socket().map(|socket| socket.with_file_name("")),
        }
    }

    pub fn socket(self) -> Result<PathBuf> {
        if let Some(config) = self.config {
            return Ok(config::admin_socket_of(&config)?);
        }
        if let Some(socket) = self.socket {
            return Ok(socket);
        }
        let root = default_state_root();
        match &running_under(&root)[..] {
            [] => {
                bail!("no saip-edge is running with its state under {}; give its --config or --socket", root.display())
            }
            [socket] => Ok(socket.clone()),
            several => {
                let choices: Vec<_> =
                    several.iter().map(|socket| format!("  --socket '{}'", socket.display())).collect();
                bail!("several daemons are running; choose one:\n{}", choices.join("\n"))
            }
        }
    }
}

fn running_under(root: &Path) -> Vec<PathBuf> {
    let folders = root.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).chain([root.into()]);
    let mut running: Vec<_> =
        folders.map(|folder| folder.join(ADMIN_SOCKET)).filter(|socket| admin::connect(socket).is_ok()).collect();
    running.sort();
    running
}
