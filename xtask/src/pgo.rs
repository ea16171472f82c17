//! Builds the daemon with profile-guided optimization, from a profile of the throughput benchmark's traffic.

use std::fs;
use std::path::{Path, PathBuf, absolute};
use std::process::Command;

use anyhow::{Context, Result};

use crate::command::{command, output, run};
use crate::{bench, install};

const FOLDER: &str = "target/pgo";

/// Gives the program's path.
pub fn build() -> Result<PathBuf> {
    let (counts, profile) = (absolute(FOLDER)?.join("counts"), absolute(FOLDER)?.join("saip-edge.profdata"));
    let mut merge = Command::new(llvm_profdata()?);
    if counts.exists() {
        fs::remove_dir_all(&counts)?;
    }
    bench::train(&compile("profile-generate", &counts)?)?;
    // This leaves out the functions that never ran, such as another processor's back end. They would be built for size.
    run(merge.args(["merge", "--sparse", "--output"]).args([&profile, &counts]))?;
    let program = compile("profile-use", &profile)?;
    println!("{}", program.display());
    Ok(program)
}

fn compile(option: &str, path: &Path) -> Result<PathBuf> {
    // Naming the target keeps the option from build scripts.
    let host = rustc_says("host")?;
    let words = format!("build --release --locked --package saip-edge --target {host} --target-dir {FOLDER}");
    run(command("cargo", &words).env("CARGO_ENCODED_RUSTFLAGS", format!("-C{option}={}", path.display())))?;
    Ok(absolute(FOLDER)?.join(host).join("release/saip-edge"))
}

/// Only that of the compiler's own LLVM reads its counts.
fn llvm_profdata() -> Result<PathBuf> {
    let libraries = output(&mut command("rustc", "--print target-libdir")).context("rustc does not run")?;
    let rustups = Path::new(&libraries).with_file_name("bin/llvm-profdata");
    if rustups.exists() {
        return Ok(rustups);
    }
    let version = rustc_says("LLVM version")?;
    let major = version.split('.').next().unwrap_or_default();
    let program = format!("llvm-profdata-{major}");
    install::programs(&[(&program, &format!("llvm-{major}"))]).context("try `rustup component add llvm-tools`")?;
    Ok(program.into())
}

fn rustc_says(field: &str) -> Result<String> {
    let fields = output(&mut command("rustc", "--version --verbose")).context("rustc does not run")?;
    let value = fields.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(": "));
    value.map(String::from).with_context(|| format!("rustc does not give its {field}"))
}
