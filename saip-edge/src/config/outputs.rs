//! Warns of the paths at which the daemon could not make its files.

use std::path::Path;

use super::error::Source;
use super::settings::Config;

/// These are no errors, since a service manager may make a folder between the check and the start.
pub fn check(config: &Config, source: &Source) {
    let state_dir = &config.state_dir;
    if let Some(file) = state_dir.ancestors().find(|path| path.exists()).filter(|path| !path.is_dir()) {
        let warning = format!("{} is not a folder, so the daemon cannot keep its state there", file.display());
        source.warn(source.span_of("state_dir"), warning);
    }
    let outputs = [
        ("audit", "open this log", config.audit_file.as_deref()),
        ("access_log", "open this log", config.access_log.as_ref().and_then(|log| log.file.as_deref())),
        ("admin", "make its admin socket", Some(&config.admin_socket)),
    ];
    for (table, task, path) in outputs {
        if let Some(obstacle) = path.and_then(|path| obstacle(path, state_dir)) {
            source.warn(source.span_of(table), format!("{obstacle}, so the daemon cannot {task}"));
        }
    }
    if config.audit_file.as_ref().is_some_and(|path| path.ends_with("-")) {
        source.warn(source.span_of("audit"), "this is a file named `-`; for standard output, write \"/dev/stdout\"");
    }
}

fn obstacle(path: &Path, state_dir: &Path) -> Option<String> {
    if path.is_dir() || path.to_string_lossy().ends_with('/') {
        return Some(format!("{} is a folder and not a file", path.display()));
    }
    // The daemon makes its state folder itself, and those above it.
    let folder = path.parent().filter(|folder| !state_dir.starts_with(folder) && !folder.is_dir())?;
    Some(format!("there is no folder {}", folder.display()))
}
