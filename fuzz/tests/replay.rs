//! Runs each target on its seeds, and on the inputs that once failed.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

fn in_package(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn entries(folder: &str) -> Vec<PathBuf> {
    in_package(folder).read_dir().into_iter().flatten().map(|entry| entry.unwrap().path()).collect()
}

fn stem(path: &Path) -> String {
    path.file_stem().unwrap().to_string_lossy().into()
}

fn targets() -> BTreeSet<String> {
    entries("fuzz_targets").iter().map(|file| stem(file)).collect()
}

/// What the target printed, if it failed.
fn replay(name: &str) -> Option<String> {
    let scratch = tempfile::tempdir().unwrap();
    // Without any file to read, libFuzzer would start to fuzz.
    let empty = scratch.path().join("empty");
    std::fs::write(&empty, "").unwrap();
    let output = Command::new(Path::new(env!("CARGO_BIN_EXE_saip_header")).with_file_name(name))
        .args(["-timeout=30".into(), empty])
        .args(entries(&format!("regressions/{name}")))
        .env(saip_fuzz::SEEDS_FOLDER, scratch.path())
        .current_dir(&scratch)
        .output()
        .unwrap_or_else(|error| panic!("is {name} listed in fuzz/Cargo.toml? {error}"));
    let has_passed = output.status.success() && scratch.path().join("seed-0").exists();
    (!has_passed).then(|| format!("{name}:\n{}", String::from_utf8_lossy(&output.stderr)))
}

#[test]
fn every_target_accepts_its_seeds_and_passes_what_once_failed() {
    let failures: Vec<_> = targets().iter().filter_map(|name| replay(name)).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn every_folder_of_regressions_has_a_target() {
    let folders: BTreeSet<_> = entries("regressions").iter().filter(|it| it.is_dir()).map(|it| stem(it)).collect();
    assert_eq!(folders.difference(&targets()).collect::<Vec<_>>(), [""; 0]);
}
