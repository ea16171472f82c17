//! Where state and the admin socket are when nobody says.

use std::env::var_os;
use std::path::PathBuf;

use super::error::Source;

/// The admin socket's name in the state folder.
pub const ADMIN_SOCKET: &str = "admin.sock";

/// The folder under which daemons without a configuration file keep their state, each by its address.
pub fn default_state_root() -> PathBuf {
    let from_environment = |name| var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    if let Some(folder) = from_environment("XDG_STATE_HOME") {
        return folder.join("saip-edge");
    }
    match from_environment("HOME") {
        Some(home) if !rustix::process::geteuid().is_root() => home.join(".local/state/saip-edge"),
        _ => "/var/lib/saip-edge".into(),
    }
}

pub(super) struct StatePaths {
    pub state_dir: PathBuf,
    pub admin_socket: PathBuf,
}

pub(super) fn resolve(source: &Source, state_dir: Option<PathBuf>, socket: Option<PathBuf>) -> StatePaths {
    let state_dir = source.resolve(&state_dir.unwrap_or_else(|| "state".into()));
    let admin_socket = socket.map_or_else(|| state_dir.join(ADMIN_SOCKET), |socket| source.resolve(&socket));
    StatePaths { state_dir, admin_socket }
}
