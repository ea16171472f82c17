//! Paths that are written as for a shell.

use std::path::{Path, PathBuf};

const HOME: [&str; 3] = ["~", "$HOME", "${HOME}"];

/// Where a path leads from `folder`, with a warning if that is probably not where it was meant to.
pub fn resolve(folder: &Path, path: &Path) -> (PathBuf, Option<String>) {
    let literal = folder.join(path);
    let Some((name, rest)) = HOME.iter().find_map(|name| Some((name, path.strip_prefix(name).ok()?))) else {
        let text = path.to_string_lossy();
        let warning = (text.starts_with('~') || text.contains('$'))
            .then(|| format!("{text:?} is taken as it stands, since only ~/ and $HOME/ are expanded"));
        return (literal, warning);
    };
    let cause = match std::env::home_dir().filter(|home| home.is_absolute()) {
        // It may hold the state of a release that expanded nothing.
        _ if folder.join(name).exists() => "a folder of that name exists; move what it holds, and remove it",
        None => "this user has no home folder; write the path in full",
        Some(home) => return (home.join(rest), None),
    };
    let warning = format!("{} is used, and `{name}` is not the home folder here, because {cause}", literal.display());
    (literal, Some(warning))
}
