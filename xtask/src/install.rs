//! Installs Debian packages that are missing.

use anyhow::{Result, bail};

use crate::command::{as_root, command, output, run};

/// The real peers of the tests, and their Debian packages.
pub const PEERS: [(&str, &str); 11] = [
    ("h2load", "nghttp2-client"),
    ("nginx", "nginx-light"),
    ("redis-server", "redis-server"),
    ("bpftool", "bpftool"),
    ("curl", "curl"),
    ("haproxy", "haproxy"),
    ("ip", "iproute2"),
    ("knotd", "knot"),
    ("openssl", "openssl"),
    ("setpriv", "util-linux"),
    ("unbound", "unbound"),
];

pub fn packages(names: &[&str]) -> Result<()> {
    let is_installed = |name: &str| {
        output(command("dpkg-query", "--show --showformat=${db:Status-Status}").arg(name))
            .is_some_and(|status| status == "installed")
    };
    let missing = names.iter().copied().filter(|name| !is_installed(name)).collect::<Vec<_>>().join(" ");
    if missing.is_empty() {
        return Ok(());
    }
    if output(&mut command("apt-get", "--version")).is_none() {
        bail!("this system has no apt-get; install what these Debian packages hold, and try again: {missing}");
    }
    run(&mut as_root("apt-get", "update"))?;
    run(&mut as_root(
        "env",
        &format!("DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends {missing}"),
    ))
}

/// Installs the package of each `(program, package)` whose program is not on the path.
pub fn programs(wanted: &[(&str, &str)]) -> Result<()> {
    packages(
        &wanted.iter().filter(|(program, _)| find(program).is_none()).map(|(_, package)| *package).collect::<Vec<_>>(),
    )
}

pub fn find(program: &str) -> Option<std::path::PathBuf> {
    let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
    std::env::split_paths(&path).map(|folder| folder.join(program)).find(|path| path.exists())
}
