//! Which of our crates may depend on which.

use saip_tests::process::in_repository;
use toml::{Table, Value};

use crate::workspace::{self, Member};

const MAY_USE: &[(&str, &[&str])] = &[
    ("saip-common", &[]),
    ("saip-ebpf", &["saip-common"]),
    ("saip-ed25519", &[]),
    ("saip-proto", &["saip-common"]),
    ("saip-limits", &[]),
    ("saip-crawlers", &[]),
    ("saip-logs", &[]),
    ("saip-input", &["saip-proto"]),
    ("saip-traffic", &["saip-crawlers"]),
    ("saip-net", &["saip-proto", "saip-limits"]),
    ("saip-verify", &["saip-ed25519", "saip-proto", "saip-limits", "saip-net", "saip-crawlers"]),
    ("saip-policy", &["saip-verify", "saip-proto", "saip-limits", "saip-crawlers", "saip-input"]),
    ("saip-proxy", &["saip-limits"]),
    (
        "saip-edge",
        &[
            "saip-common",
            "saip-ebpf",
            "saip-ed25519",
            "saip-proto",
            "saip-limits",
            "saip-net",
            "saip-verify",
            "saip-policy",
            "saip-proxy",
            "saip-crawlers",
            "saip-logs",
            "saip-traffic",
            "saip-input",
        ],
    ),
    ("saip-agent", &["saip-proto", "saip-limits", "saip-net", "saip-input"]),
    ("saip-registry", &["saip-proto", "saip-limits", "saip-net", "saip-input"]),
];

/// The crates under these folders are the project's own tools, and may use any other.
const TOOLS: [&str; 4] = ["xtask", "bench", "tests", "fuzz"];

/// The packages that a crate is built with, on any platform. What only its tests need is left out.
fn dependencies(manifest: &Table) -> Vec<&str> {
    let platforms = manifest.get("target").and_then(Value::as_table).into_iter().flat_map(Table::values);
    std::iter::once(manifest)
        .chain(platforms.filter_map(Value::as_table))
        .flat_map(|section| ["dependencies", "build-dependencies"].map(|kind| section.get(kind)))
        .filter_map(|table| table?.as_table())
        .flatten()
        .map(|(name, entry)| entry.get("package").and_then(Value::as_str).unwrap_or(name))
        .collect()
}

#[test]
fn each_crate_depends_only_on_those_that_it_may_use() {
    let members = workspace::members();
    let is_ours = |name: &&str| members.iter().any(|member| member.name == *name);
    let mut faults = Vec::new();
    for Member { name, folder, manifest } in &members {
        if TOOLS.iter().any(|tool| folder.starts_with(in_repository(tool))) {
            continue;
        }
        let Some((_, allowed)) = MAY_USE.iter().find(|(listed, _)| listed == name) else {
            faults.push(format!("{name} is not in MAY_USE"));
            continue;
        };
        let forbidden = dependencies(manifest).into_iter().filter(is_ours).filter(|used| !allowed.contains(used));
        faults.extend(forbidden.map(|used| format!("{name} may not use {used}")));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn renamed_and_platform_dependencies_count_and_those_of_tests_do_not() {
    let manifest = "
        dependencies = { plain = '1', alias = { package = 'renamed' } }
        build-dependencies.built = '1'
        dev-dependencies.tested = '1'
        target.'cfg(unix)'.dependencies.unix.workspace = true";
    let manifest = manifest.parse().unwrap();
    let mut found = dependencies(&manifest);
    found.sort_unstable();
    assert_eq!(found, ["built", "plain", "renamed", "unix"]);
}
