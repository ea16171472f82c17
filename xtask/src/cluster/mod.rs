//! Runs the packages under systemd, and the chart on a live Kubernetes node, in a QEMU guest.
//!
//! systemd, the kubelet and containerd would take over a host's cgroups and firewall, so they run only in the guest. All
//! else runs in namespaces whose one link leads there, and which end with this command.

mod chart;
mod control_plane;
mod disk;
mod images;
mod lab;
mod load;
mod package;

use std::fs;
use std::path::{Path, PathBuf, absolute};

use anyhow::{Result, ensure};
use lab::{FOLDER, Lab};

use crate::command::{as_root, command, is_root, run, shell};
use crate::history::export;
use crate::{install, peers};

const FIRST_RELEASE: &str = "bbdb3ba";
const KUBERNETES: &str = "kubernetes-server=1.34.3 kubernetes-node=1.34.3 kubernetes-client=1.34.3 etcd coredns";
const TOOLS: [(&str, &str); 6] = [
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("mke2fs", "e2fsprogs"),
    ("pebble", "pebble"),
    ("ssh", "openssh-client"),
    ("unshare", "util-linux"),
    ("zstd", "zstd"),
];

#[derive(clap::Args)]
pub struct Arguments {
    /// Take the programs from this folder, and build none
    #[arg(long, value_name = "FOLDER")]
    from: Option<PathBuf>,
    /// Also upgrade from the first release, which is built for that
    #[arg(long)]
    released: bool,
    /// Only run one half
    #[arg(long, value_enum)]
    only: Option<Half>,
    /// Set for the copy of this command that runs in the namespaces
    #[arg(long, hide = true)]
    inside: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Half {
    Package,
    Chart,
}

pub fn test_all(arguments: Arguments) -> Result<()> {
    let programs = absolute(arguments.from.as_deref().unwrap_or(Path::new("target/release")))?;
    if arguments.inside {
        return test_inside(&programs, &arguments);
    }
    ensure!(is_root(), "this makes namespaces and a disk image, so it needs root");
    install::programs(&install::PEERS)?;
    install::programs(&TOOLS)?;
    run(&mut as_root("apt-get", "update"))?;
    for (name, packages) in [peers::HELM, ("kubernetes", KUBERNETES), ("valkey", "valkey-server")] {
        peers::conda_forge(name, packages)?;
    }
    if arguments.from.is_none() {
        let packages = "--package saip-edge --package saip-bench --package saip-registry --package saip-agent";
        run(&mut command("cargo", &format!("build --release --locked {packages}")))?;
    }
    shell(Path::new("."), &format!("rm -rf {FOLDER} && mkdir -p {FOLDER}"))?;
    crate::package::pack(&programs, &Path::new(FOLDER).join("packages"))?;
    if arguments.released {
        build_first_release()?;
    }
    let debs = disk::download()?;
    images::build(&debs, &programs)?;
    disk::build(&debs)?;
    // The first process of a namespace ignores an interrupt, so it is killed when this one ends.
    let mut inside = command("setpriv", "--pdeathsig KILL unshare --net --pid --mount-proc --kill-child");
    run(inside.arg(std::env::current_exe()?).args(std::env::args_os().skip(1)).arg("--inside"))
}

fn test_inside(programs: &Path, arguments: &Arguments) -> Result<()> {
    ensure!(std::process::id() == 1, "--inside is only for this command itself");
    let lab = Lab::start(programs)?;
    if arguments.only != Some(Half::Chart) {
        package::test(&lab, arguments.released)?;
    }
    if arguments.only != Some(Half::Package) {
        control_plane::start(&lab)?;
        chart::test(&lab)?;
    }
    eprintln!("every step has passed; the logs are in {FOLDER}");
    Ok(())
}

/// With its own way of packing, and without optimization, which takes a third of the time.
fn build_first_release() -> Result<()> {
    let folder = absolute("target/released")?;
    let (source, out) = (export(FIRST_RELEASE, &folder)?, absolute(FOLDER)?.join("released"));
    let cargo = |words| {
        let mut cargo = command("cargo", words);
        cargo.env("CARGO_TARGET_DIR", &folder).env("CARGO_PROFILE_DEV_DEBUG", "false").current_dir(&source);
        cargo
    };
    run(&mut cargo("build --locked --package saip-edge --package saip-agent"))?;
    fs::create_dir_all(&out)?;
    run(cargo("xtask package --from").arg(folder.join("debug")).arg("--out").arg(out))
}
