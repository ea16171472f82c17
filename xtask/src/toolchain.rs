//! Finds, or installs, a Rust toolchain that can build for BPF.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::command::{command, output, run};
use crate::install;

const LINKER_VERSION: &str = "0.13.0";

pub struct Toolchain {
    /// The folder with its `cargo`, `rustc` and `cargo-clippy`.
    programs: PathBuf,
    /// A nightly compiles `core` itself. Debian ships it compiled.
    builds_core: bool,
}

impl Toolchain {
    /// A rustup nightly with `rust-src` if there is one, and otherwise Debian's `rustc-web`.
    pub fn find() -> Result<Self> {
        let nightly = output(command("rustup", "run nightly rustc --print sysroot").env("RUSTUP_AUTO_INSTALL", "0"));
        let toolchain = match nightly.map(PathBuf::from).filter(|root| root.join("lib/rustlib/src/rust").exists()) {
            Some(root) => Self { programs: root.join("bin"), builds_core: true },
            None => Self::debian().context("building for BPF needs Debian, or a rustup nightly with rust-src")?,
        };
        install_linker()?;
        Ok(toolchain)
    }

    pub fn debian() -> Result<Self> {
        install::packages(&["rustc-web", "cargo-web", "libstd-rust-web-dev-bpf", "rust-web-clippy"])?;
        let files = output(&mut command("dpkg", "--listfiles rustc-web")).unwrap_or_default();
        let rustc = files.lines().find(|file| file.ends_with("bin/rustc")).context("rustc-web has no rustc")?;
        Ok(Self { programs: Path::new(rustc).with_file_name(""), builds_core: false })
    }

    /// The versions that decide the object's bytes.
    pub fn versions(&self) -> Result<String> {
        let rustc = output(Command::new(self.programs.join("rustc")).arg("--version")).context("rustc does not run")?;
        let linker = output(&mut command("bpf-linker", "--version")).context("bpf-linker does not run")?;
        Ok(format!("{rustc}; {}", linker.lines().next().unwrap_or_default()))
    }

    /// A cargo `subcommand` for the kernel programs.
    pub fn cargo(&self, subcommand: &str) -> Result<Command> {
        // Cargo would look for clippy in its home first, and find another toolchain's.
        let program = if subcommand == "clippy" { "cargo-clippy" } else { "cargo" };
        let mut cargo = self.program(program);
        cargo.arg(subcommand);
        cargo.args("--locked --package saip-ebpf --profile ebpf --target bpfel-unknown-none".split(' '));
        cargo.args(["--target-dir", "target/bpf"]).args(self.builds_core.then_some("-Zbuild-std=core"));

        // The object's debug information must not depend on where it was built.
        let mut flags = vec!["-Clink-arg=--btf".to_owned(), "-Ctarget-cpu=v3".to_owned()];
        flags.push("-Clink-arg=--cpu-features=+allows-misaligned-mem-access".into());
        flags.push(format!("--remap-path-prefix={}=.", std::env::current_dir()?.display()));
        flags.extend(registries()?.iter().map(|folder| format!("--remap-path-prefix={}=crates.io", folder.display())));
        cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")).env("RUSTC_BOOTSTRAP", "1");
        Ok(cargo)
    }

    /// One of its programs, which then uses nothing of another toolchain.
    pub fn program(&self, name: &str) -> Command {
        let mut program = Command::new(self.programs.join(name));
        program.env("RUSTC", self.programs.join("rustc")).env("CARGO", self.programs.join("cargo"));
        program.env_remove("LD_LIBRARY_PATH").env_remove("RUSTUP_TOOLCHAIN").env_remove("RUSTUP_HOME");
        program
    }
}

/// The folders in which cargo unpacks crates.
fn registries() -> Result<Vec<PathBuf>> {
    let home =
        std::env::var_os("CARGO_HOME").map(PathBuf::from).or(std::env::home_dir().map(|home| home.join(".cargo")));
    let folders = home.context("cannot find cargo's home")?.join("registry/src").read_dir()?;
    Ok(folders.map(|folder| folder.map(|folder| folder.path())).collect::<Result<_, _>>()?)
}

fn install_linker() -> Result<()> {
    if output(&mut command("bpf-linker", "--version")).is_some() {
        return Ok(());
    }
    install::packages(&["llvm-22-dev", "libpolly-22-dev"])?;
    let llvm = output(&mut command("llvm-config-22", "--bindir")).context("llvm-config-22 does not run")?;
    // LLVM does its work, so optimizing it would only make a new machine wait.
    let arguments =
        format!("install bpf-linker --debug --version {LINKER_VERSION} --no-default-features --features llvm-22");
    run(command("cargo", &arguments).env("PATH", format!("{llvm}:{}", std::env::var("PATH")?)))
}
