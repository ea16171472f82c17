//! `cargo xtask`: the project's own commands.

mod arm64;
mod bench;
mod chaos;
mod cluster;
mod command;
mod ebpf;
mod fuzz;
mod history;
mod install;
mod kernels;
mod package;
mod peers;
mod pgo;
mod test;
mod toolchain;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install what the tests need, then run rustfmt, clippy, the kernel object's check and every test
    Test,
    /// Boot Debian's 6.1 and 6.12 kernels in QEMU, and run the kernel tests in each
    TestKernels,
    /// Run the package under systemd, and the chart on a live node, in QEMU. It needs root
    TestCluster(cluster::Arguments),
    /// Build for arm64, and run the unit tests of verification under qemu-user
    TestArm64,
    /// Run benchmarks, by default those beside other verifiers and proxies. Most need root
    Bench { benchmarks: Vec<bench::Benchmark> },
    /// Make a fleet and its store fail under load, and check that the promises hold. It needs root
    Chaos(chaos::Arguments),
    /// Fuzz the parsers, one after another
    Fuzz(fuzz::Arguments),
    /// Build saip-edge with profile-guided optimization, and print its path. It needs root
    Pgo,
    /// Build the .debs of saip-edge and saip-registry
    Package(package::Arguments),
    /// Rebuild the committed kernel object from saip-ebpf
    Ebpf {
        /// Change nothing, and fail if the committed object does not match the source
        #[arg(long)]
        check: bool,
    },
}

fn main() -> anyhow::Result<()> {
    let task = Task::parse();
    std::env::set_current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))?;
    match task {
        Task::Test => test::run_all(),
        Task::Chaos(arguments) => chaos::run_all(arguments),
        Task::Fuzz(arguments) => fuzz::run_all(arguments),
        Task::Pgo => pgo::build().map(drop),
        Task::Package(arguments) => package::build(arguments),
        Task::TestKernels => kernels::test_all(),
        Task::TestCluster(arguments) => cluster::test_all(arguments),
        Task::TestArm64 => arm64::test_all(),
        Task::Bench { benchmarks } => bench::run_all(&benchmarks),
        Task::Ebpf { check: false } => ebpf::rebuild(&toolchain::Toolchain::find()?),
        Task::Ebpf { check: true } => ebpf::check(&toolchain::Toolchain::find()?),
    }
}
