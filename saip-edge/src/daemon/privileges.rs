//! Gives up the capabilities that binding and loading took. Updating a map needs none.

use std::path::Path;

use anyhow::{Context, Result};
use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::io::Errno;
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use crate::config::{Config, UpstreamUrl};

/// Capabilities belong to a thread, so this has to come before any other is started.
pub fn give_up(config: &Config) -> Result<()> {
    let failed = "cannot give up this process's capabilities";
    let held = thread::capabilities(None).context(failed)?;
    let set = |effective, permitted| {
        thread::set_capabilities(None, CapabilitySets { effective, permitted, inheritable: CapabilitySet::empty() })
            .context(failed)
    };
    // Or root would get them all back by running a program.
    thread::set_no_new_privs(true).context(failed)?;
    if held.effective.contains(CapabilitySet::SETPCAP) {
        // A kernel refuses those that it does not know.
        CapabilitySet::all().iter().for_each(|capability| _ = thread::remove_capability_from_bounding_set(capability));
    }

    set(CapabilitySet::empty(), held.permitted)?;
    let mut kept = CapabilitySet::empty();
    if let Some(path) = closed_path(config).filter(|_| held.effective.contains(CapabilitySet::DAC_OVERRIDE)) {
        tracing::warn!("keeping CAP_DAC_OVERRIDE, since this user may not use {} without it", path.display());
        kept = CapabilitySet::DAC_OVERRIDE;
    }
    set(kept, kept)
}

/// A path that the daemon goes on using, and that its user has no right to.
fn closed_path(config: &Config) -> Option<&Path> {
    let sockets = config
        .listeners
        .iter()
        .flat_map(|listener| &listener.upstreams)
        .flat_map(|upstream| &upstream.servers)
        .filter_map(|url| match url {
            UpstreamUrl::Unix(path) => Some((path.as_path(), Access::WRITE_OK)),
            _ => None,
        });
    let files = config.files.iter().map(|path| (path.as_path(), Access::READ_OK));
    let logs = config.audit_file.iter().chain(config.access_log.iter().flat_map(|log| &log.file));
    let logs = logs.filter_map(|path| path.parent()).filter(|folder| !folder.as_os_str().is_empty());
    let folders = logs.chain([config.state_dir.as_path()]).map(|path| (path, Access::WRITE_OK | Access::EXEC_OK));
    let mut paths = sockets.chain(files).chain(folders);
    // A socket that is not there yet may come to be anyone's.
    paths
        .find(|(path, access)| {
            matches!(accessat(CWD, *path, *access, AtFlags::EACCESS), Err(Errno::ACCESS | Errno::NOENT))
        })
        .map(|(path, _)| path)
}
