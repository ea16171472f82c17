//! The manual, where it names things in the code.

use std::path::Path;

use saip_tests::process::{run, system};

#[test]
fn every_test_that_the_conformance_page_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let page = std::fs::read_to_string(root.join("docs/reference/conformance.md")).unwrap();
    let functions =
        run(system("grep", "-rhoE --include=*.rs --exclude-dir=target").args(["fn [a-z0-9_]+", "."]).current_dir(root))
            .unwrap();
    let names: Vec<_> = page.split('`').skip(1).step_by(2).filter(|name| name.matches('_').count() >= 3).collect();
    let missing: Vec<_> = names.iter().filter(|name| !functions.contains(&format!("fn {name}\n"))).collect();
    assert!(names.len() > 40 && missing.is_empty(), "{missing:?}");
}
