//! Builds the kernel object, and checks the committed one against the source.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::command::{command, output, run};
use crate::toolchain::Toolchain;

const OBJECT: &str = "saip-ebpf/object/saip.bpf.o";
/// The toolchain that built the object, then the checksums of the object and of its sources.
const PROVENANCE: &str = "saip-ebpf/object/provenance.txt";
const SOURCES: [&str; 2] = ["saip-common/src", "saip-ebpf/src"];

pub fn rebuild(toolchain: &Toolchain) -> Result<()> {
    fs::write(OBJECT, build(toolchain)?)?;
    fs::write(PROVENANCE, format!("{}\n{}\n", toolchain.versions()?, checksums()?))?;
    eprintln!("wrote {OBJECT}");
    Ok(())
}

/// Another compiler makes other bytes from the same source. So the checksums always have to match,
/// and the bytes too whenever the toolchain is the recorded one.
pub fn check(toolchain: &Toolchain) -> Result<()> {
    let stale = "the committed kernel object does not match its source; run `cargo xtask ebpf` and commit the result";
    let provenance = fs::read_to_string(PROVENANCE).context(stale)?;
    let (built_by, recorded) = provenance.split_once('\n').context(stale)?;
    ensure!(recorded.trim_end() == checksums()?, stale);

    let built = build(toolchain)?;
    if built_by == toolchain.versions()? {
        ensure!(built == fs::read(OBJECT)?, stale);
        eprintln!("the kernel object matches its source, byte for byte");
    } else {
        eprintln!("the kernel object's checksums match its source; comparing bytes needs {built_by}");
    }
    Ok(())
}

fn build(toolchain: &Toolchain) -> Result<Vec<u8>> {
    run(toolchain.cargo("rustc")?.args(["--crate-type", "cdylib"]))?;
    Ok(fs::read("target/bpf/bpfel-unknown-none/ebpf/libsaip_ebpf.so")?)
}

fn checksums() -> Result<String> {
    let mut files = vec![OBJECT.to_owned()];
    SOURCES.iter().try_for_each(|folder| list(Path::new(folder), &mut files))?;
    files.sort();
    output(command("sha256sum", "").args(files)).context("sha256sum does not run")
}

fn list(folder: &Path, files: &mut Vec<String>) -> Result<()> {
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.is_dir() {
            list(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path.display().to_string());
        }
    }
    Ok(())
}
