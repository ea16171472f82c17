//! The workspace's crates, as their manifests describe them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use saip_tests::process::in_repository;
use toml::{Table, Value};

pub struct Member {
    pub name: String,
    pub folder: PathBuf,
    pub manifest: Table,
}

pub fn members() -> Vec<Member> {
    let root = manifest(&in_repository(""));
    let patterns = root["workspace"]["members"].as_array().unwrap().iter().map(|pattern| pattern.as_str().unwrap());
    patterns.flat_map(folders_matching).map(Member::read).collect()
}

/// The pattern may end in `*`.
fn folders_matching(pattern: &str) -> Vec<PathBuf> {
    let Some(start) = pattern.strip_suffix('*') else { return vec![in_repository(pattern)] };
    let (parent, prefix) = start.rsplit_once('/').unwrap_or(("", start));
    let mut folders = entries(&in_repository(parent));
    folders
        .retain(|it| it.file_name().unwrap().to_string_lossy().starts_with(prefix) && it.join("Cargo.toml").exists());
    assert!(!folders.is_empty(), "no crate matches {pattern}");
    folders
}

impl Member {
    fn read(folder: PathBuf) -> Self {
        let manifest = manifest(&folder);
        Self { name: manifest["package"]["name"].as_str().unwrap().into(), folder, manifest }
    }

    /// The first source file of its library, and of each program, example, test and benchmark.
    pub fn roots(&self) -> BTreeSet<PathBuf> {
        let usual = ["src/lib.rs", "src/main.rs", "build.rs"].map(|file| self.folder.join(file));
        let found = ["src/bin", "examples", "tests", "benches"]
            .into_iter()
            .flat_map(|folder| entries(&self.folder.join(folder)))
            .map(|entry| if entry.is_dir() { entry.join("main.rs") } else { entry });
        let declared = ["lib", "bin", "example", "test", "bench"]
            .into_iter()
            .filter_map(|kind| self.manifest.get(kind))
            .flat_map(|targets| targets.as_array().map_or(std::slice::from_ref(targets), Vec::as_slice))
            .filter_map(|target| target.get("path").and_then(Value::as_str))
            .map(|path| self.folder.join(path));
        let is_source = |file: &PathBuf| file.is_file() && file.extension().is_some_and(|end| end == "rs");
        usual.into_iter().chain(found).chain(declared).filter(is_source).collect()
    }
}

fn manifest(folder: &Path) -> Table {
    std::fs::read_to_string(folder.join("Cargo.toml")).unwrap().parse().unwrap()
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = folder.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}
