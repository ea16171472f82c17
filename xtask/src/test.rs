//! Everything that CI runs.

use anyhow::Result;

use crate::command::{command, is_root, run};
use crate::toolchain::Toolchain;
use crate::{bench, ebpf, install, peers};

const FOR_DEPLOYMENT: [(&str, &str); 7] = [
    ("caddy", "caddy"),
    ("crun", "crun"),
    ("kubectl", "kubernetes-client"),
    ("pebble", "pebble"),
    ("promtool", "prometheus"),
    ("systemd-analyze", "systemd"),
    ("tmux", "tmux"),
];
const FOR_VIEWS: [(&str, &str); 3] =
    [("chromium", "chromium"), ("chromedriver", "chromium-driver"), ("goaccess", "goaccess")];
const SHARED_VECTORS: &str = "../shared/vectors/web-bot-auth.json";

pub fn run_all() -> Result<()> {
    run(&mut command("cargo", "fmt --all --check"))?;
    install::programs(&install::PEERS)?;
    install::programs(&FOR_DEPLOYMENT)?;
    install::programs(&FOR_VIEWS)?;
    install::packages(&["faketime", "libmaxmind-db-writer-perl", "postfix"])?;
    install::packages(&["libtss2-dev", "opensc", "pkg-config", "softhsm2", "swtpm"])?;
    peers::install()?;
    if peers::has_micromamba() {
        peers::install_from_conda_forge()?;
    }
    let toolchain = Toolchain::find()?;
    run(&mut command("cargo", "clippy --locked --workspace --all-features --all-targets -- --deny warnings"))?;
    run(toolchain.cargo("clippy")?.args(["--", "--deny", "warnings"]))?;
    if cfg!(target_arch = "x86_64") {
        run(bench::simd_peer("clippy").args(["--", "--deny", "warnings"]))?;
    }
    ebpf::check(&toolchain)?;

    let mut tests = command("cargo", "test --locked --workspace --all-features --no-fail-fast");
    // A test fails without what it needs. Only outside CI may it be left out.
    let needs = [
        (is_root(), "as_root::", "load kernel programs and make network namespaces"),
        (std::path::Path::new(SHARED_VECTORS).exists(), "shared_vectors::", "read vectors that are not ours to copy"),
        (peers::has_micromamba(), "front_proxies::traefik", "need micromamba to install Traefik"),
        (peers::has_micromamba(), "kubernetes::helm", "need micromamba to install Helm"),
        (peers::has_micromamba(), "front_proxies::caddy_2", "need micromamba to install newer versions of Caddy"),
        (peers::has_micromamba(), "front_proxies::nginx_1", "need micromamba to install a newer version of nginx"),
    ];
    let skipped: Vec<_> = needs.iter().filter(|(is_met, ..)| !is_met && std::env::var_os("CI").is_none()).collect();
    run(tests.arg("--").args(skipped.iter().flat_map(|(_, name, _)| ["--skip", name])))?;
    skipped.iter().for_each(|(_, name, why)| eprintln!("SKIPPED: the tests under `{name}`, which {why}"));
    Ok(())
}
