//! The measurements that `docs/reference/performance.md` reports. Their plots go to `target/plots`.

use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;

use crate::command::{command, run};
use crate::{install, peers};

/// The same each time, so that cargo does not build their dependencies twice.
const PACKAGES: &str = "--package saip-edge --package saip-bench --package saip-registry --package saip-agent";
/// ed25519-simd picks its instructions when it is compiled.
const SIMD_FLAGS: &str = "-Ctarget-feature=+avx512f,+avx512bw,+avx512dq,+avx512ifma";
const SIMD_TARGET: &str = "x86_64-unknown-linux-gnu";

#[derive(Clone, Copy, ValueEnum)]
pub enum Benchmark {
    /// Signature checks, beside verify_strict and ed25519-simd
    Signatures,
    /// The processor time of a request, for eleven kinds of traffic, beside HAProxy and nginx
    Throughput,
    /// Added latency at half load, beside HAProxy and nginx
    Latency,
    /// What floods over TLS cost, beside the same edge without its kernel programs, HAProxy and nginx
    Flood,
    /// Throughput and memory with up to a million identities
    Identities,
    /// The instructions of a request, for the same kinds of traffic as throughput
    Instructions,
    /// What two workers verify, beside one
    Cores,
    /// What light callers get while 10,000 addresses overload the server, beside HAProxy and nginx
    Overload,
    /// Rolling keys, a letter of intent and the audit log, beside plain Ed25519
    Features,
    /// Naming crawlers, the access log and the dashboard, beside the same without them
    Crawlers,
    /// `saip-edge report` on a large log, beside GoAccess
    Report,
    /// A fleet's node with its store, and a node that reloads, beside a plain one
    Fleet,
    /// What one vendor's agents lose while another vendor fills each table in turn
    FairShares,
    /// Starting, reloading and joining a fleet with 200,000 rules or keys, beside 20,000
    Growth,
    /// This build, beside the saip-edge that BASELINE names
    Baseline,
    /// Web Bot Auth from headers to verdict, beside the web-bot-auth crate
    WebBotAuth,
    /// A registry's lookups and memory with a million instances, beside a thousand
    Registry,
    /// The XDP program's time for a packet, beside nginx's for a refusal
    XdpCost,
    /// The memory of ten million live nonces, beside a hash map
    NonceMemory,
    /// The kernel's memory for a million blocked subjects
    MapMemory,
    /// Ten minutes of mixed flood beside an honest agent
    Soak,
}

fn prepare() -> Result<()> {
    install::programs(&install::PEERS)?;
    install::programs(&[("ethtool", "ethtool")])?;
    run(&mut command("cargo", &format!("build --release {PACKAGES}")))
}

/// Sends each kind of traffic to an instrumented saip-edge.
pub fn train(program: &Path) -> Result<()> {
    prepare()?;
    run(command("cargo", &format!("bench {PACKAGES} --bench proxies -- training")).env("BASELINE", program))
}

/// With none named, it runs the comparisons with other verifiers and proxies.
pub fn run_all(named: &[Benchmark]) -> Result<()> {
    prepare()?;
    install::programs(&[("goaccess", "goaccess"), ("time", "time"), ("valgrind", "valgrind")])?;
    peers::install_from_conda_forge()?;
    for benchmark in if named.is_empty() { &Benchmark::value_variants()[..5] } else { named } {
        let target = match benchmark {
            Benchmark::Signatures => "signatures",
            Benchmark::Throughput => "proxies -- throughput",
            Benchmark::Instructions => "proxies -- instructions",
            Benchmark::Cores => "cores",
            Benchmark::Latency => "proxies -- latency",
            Benchmark::Flood => "proxies -- flood",
            Benchmark::Overload => "proxies -- overload",
            Benchmark::Identities => "proxies -- identities",
            Benchmark::Features => "proxies -- features",
            Benchmark::Crawlers => "proxies -- crawlers",
            Benchmark::Report => "report",
            Benchmark::Fleet => "proxies -- fleet",
            Benchmark::FairShares => "fair_shares",
            Benchmark::Growth => "growth",
            Benchmark::Baseline => "proxies -- baseline",
            Benchmark::WebBotAuth => "web_bot_auth",
            Benchmark::Registry => "registry",
            Benchmark::XdpCost => "xdp_cost",
            Benchmark::NonceMemory => "nonce_memory",
            Benchmark::MapMemory => "map_memory",
            Benchmark::Soak => "soak",
        };
        let mut bench = command("cargo", &format!("bench {PACKAGES} --bench {target}"));
        if matches!(benchmark, Benchmark::Signatures)
            && std::fs::read_to_string("/proc/cpuinfo")?.contains("avx512ifma")
        {
            // With the settings that its authors ask for.
            let flags = format!("{SIMD_FLAGS} -Ctarget-cpu=native");
            run(simd_peer("build --release").env("RUSTFLAGS", flags).env("CARGO_PROFILE_RELEASE_LTO", "fat"))?;
            bench.env("SIMD_PEER", std::path::absolute(format!("target/simd/{SIMD_TARGET}/release/simd-peer"))?);
        }
        run(&mut bench)?;
    }
    Ok(())
}

/// A cargo command for the program that times ed25519-simd. Naming the target keeps its flags from build scripts.
pub fn simd_peer(words: &str) -> std::process::Command {
    let mut cargo = command(
        "cargo",
        &format!("{words} --locked --package simd-peer --target {SIMD_TARGET} --target-dir target/simd"),
    );
    cargo.env("RUSTFLAGS", SIMD_FLAGS);
    cargo
}
