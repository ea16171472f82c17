//! The ways to get a configuration: from a file, or from the defaults.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use saip_proxy::UpstreamUrl;

use super::error::{self, ConfigError};
use super::settings::Config;
use super::stamps::stamps;
use super::state_dir::{self, StatePaths, default_state_root};
use super::{check, file};

pub fn load(path: &Path) -> Result<Config, ConfigError> {
    // A change during the reading has to show as one.
    let own = stamps(&[path]);
    let source = error::Source::read(path)?;
    let config = check::check(source.parse()?, &source)?;
    Ok(Config { stamps: [own, stamps(config.files.get(1..).unwrap_or_default())].concat(), ..config })
}

/// The defaults, for one listener and no file.
pub fn for_upstream(
    address: SocketAddr,
    upstream: UpstreamUrl,
    state_dir: Option<PathBuf>,
) -> Result<Config, ConfigError> {
    let source = error::Source::command_line();
    let state_dir = state_dir.unwrap_or_else(|| default_state_root().join(address.to_string()));
    check::check(file::File::for_upstream(address, upstream, state_dir), &source)
}

/// The defaults, for a command that serves nothing.
pub fn without_file() -> Result<Config, ConfigError> {
    for_upstream(([127, 0, 0, 1], 8080).into(), UpstreamUrl::Unix("upstream".into()), None)
}

pub fn admin_socket_of(path: &Path) -> Result<PathBuf, ConfigError> {
    state_paths_of(path).map(|paths| paths.admin_socket)
}

pub fn state_dir_of(path: &Path) -> Result<PathBuf, ConfigError> {
    state_paths_of(path).map(|paths| paths.state_dir)
}

/// Reads nothing else, so that a command works while the rest is being edited.
fn state_paths_of(path: &Path) -> Result<StatePaths, ConfigError> {
    let source = error::Source::read(path)?;
    let places: file::Places = source.parse()?;
    Ok(state_dir::resolve(&source, places.state_dir, places.admin.socket))
}
