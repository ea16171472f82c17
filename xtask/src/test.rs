//! Everything that CI runs.

use anyhow::Result;

use crate::command::{command, is_root, run};
use crate::toolchain::Toolchain;
use crate::{bench, ebpf, install};

/// The real peers of the tests, and their Debian packages.
pub const PEERS: [(&str, &str); 7] = [
    ("bpftool", "bpftool"),
    ("curl", "curl"),
    ("haproxy", "haproxy"),
    ("ip", "iproute2"),
    ("knotd", "knot"),
    ("setpriv", "util-linux"),
    ("unbound", "unbound"),
];

pub fn run_all() -> Result<()> {
    run(&mut command("cargo", "fmt --all --check"))?;
    install::programs(&PEERS)?;
    install::packages(&["libmaxmind-db-writer-perl", "postfix"])?;
    let toolchain = Toolchain::find()?;
    run(&mut command("cargo", "clippy --locked --workspace --all-targets -- --deny warnings"))?;
    run(toolchain.cargo("clippy")?.args(["--", "--deny", "warnings"]))?;
    if cfg!(target_arch = "x86_64") {
        run(bench::simd_peer("clippy").args(["--", "--deny", "warnings"]))?;
    }
    ebpf::check(&toolchain)?;

    let mut tests = command("cargo", "test --locked --workspace --no-fail-fast");
    // A test that needs root fails without it. Only outside CI may those be left out.
    let skips = !is_root() && std::env::var_os("CI").is_none();
    if skips {
        tests.args(["--", "--skip", "as_root::"]);
    }
    run(&mut tests)?;
    if skips {
        eprintln!("SKIPPED: the tests under `as_root::`, which load kernel programs and make network namespaces");
    }
    Ok(())
}
