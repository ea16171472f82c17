//! Builds the programs for arm64, and runs the unit tests of verification there under qemu-user.

use std::fs;
use std::path::{PathBuf, absolute};
use std::process::Command;

use anyhow::{Context, Result};

use crate::command::{command, output, run};
use crate::install;
use crate::toolchain::Toolchain;

const FOLDER: &str = "target/arm64";
const TARGET: &str = "aarch64-unknown-linux-gnu";
const QEMU: &str = "qemu-aarch64 -L /usr/aarch64-linux-gnu";
const VERIFICATION: &str = "--package saip-ed25519 --package saip-proto --package saip-verify";

pub fn test_all() -> Result<()> {
    install::packages(&["gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross", "qemu-user"])?;
    let (toolchain, sysroot) = (Toolchain::debian()?, fetch_library()?);
    let cargo = |words: &str| {
        let mut cargo = toolchain.program("cargo");
        cargo.args(format!("{words} --locked --target {TARGET} --target-dir {FOLDER}").split(' '));
        cargo.env("CARGO_ENCODED_RUSTFLAGS", format!("--sysroot={}", sysroot.display()));
        cargo.env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER", "aarch64-linux-gnu-gcc");
        cargo.env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER", QEMU);
        cargo
    };
    // What is left out only measures or tests the rest.
    run(&mut cargo("build --workspace --exclude simd-peer --exclude saip-fuzz --exclude saip-tests"))?;
    run(&mut cargo(&format!("test --lib {VERIFICATION}")))
}

/// Unpacks the standard library that fits Debian's compiler. It has package lists of its own, so the host's stay as they are.
fn fetch_library() -> Result<PathBuf> {
    let version =
        output(&mut command("dpkg-query", "--show --showformat=${Version} rustc-web")).context("no rustc-web")?;
    let folder = absolute(FOLDER)?.join(format!("std-{version}"));
    if !folder.join("usr").exists() {
        fs::create_dir_all(folder.join("lists/partial"))?;
        let apt = |words: &str| {
            let mut apt =
                command("apt-get", "-o APT::Architectures=arm64 -o APT::Architecture=arm64 -o Debug::NoLocking=1");
            apt.args(["-o", "Dir::Cache::pkgcache=", "-o", "Dir::Cache::srcpkgcache=", "-o"]);
            run(apt
                .arg(format!("Dir::State::Lists={}/lists", folder.display()))
                .args(words.split(' '))
                .current_dir(&folder))
        };
        apt("update")?;
        apt(&format!("download libstd-rust-web-dev:arm64={version}"))?;
        run(Command::new("sh").args(["-c", "dpkg-deb --extract *.deb ."]).current_dir(&folder))?;
    }
    Ok(folder.join("usr"))
}
