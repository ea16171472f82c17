//! The demo, as a newcomer runs it.

use std::process::Command;

#[test]
fn the_demo_shows_each_kind_of_request_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let mut demo = Command::new(env!("CARGO_BIN_EXE_saip-edge"));
    let output = demo.arg("demo").env_clear().env("TMPDIR", folder.path()).current_dir(folder.path()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let words = String::from_utf8(output.stdout).unwrap().split_whitespace().collect::<Vec<_>>().join(" ");
    for line in [
        "GPTBot 200 partial",
        "impostor 403 unproven_claim",
        "disallowed 403 blocked",
        "too fast 429 throttled",
        "The dashboard at http://127.0.0.1:",
        "anonymous 200 anonymous",
        "valid 200 pass",
        "rcert 200 pass",
        "forged 403 sig_invalid",
        "replayed 403 nonce_reused",
        "blocked 403 blocked",
        "throttled 429 throttled",
        "neighbour 200 pass",
    ] {
        assert!(words.contains(line), "{line} is not in {words}");
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}
