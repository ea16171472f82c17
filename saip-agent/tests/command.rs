//! The `saip` command, as far as it needs no server.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use saip_proto::{Context, Header, KeyClaim, KeyFile};

/// Runs `saip` in `folder`. Gives what it printed on success, and its complaint on failure.
fn saip(folder: &Path, arguments: &str) -> Result<String, String> {
    let output =
        Command::new(env!("CARGO_BIN_EXE_saip")).args(arguments.split(' ')).current_dir(folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn keygen_writes_a_private_file_once_and_prints_its_record() {
    let folder = tempfile::tempdir().unwrap();
    let keygen = "keygen --id acme.example.crawler.nyc-042 --out agent.key";
    let record = saip(folder.path(), keygen).unwrap();
    let path = folder.path().join("agent.key");
    let text = fs::read_to_string(&path).unwrap();
    let key = text.parse::<KeyFile>().unwrap().key().public_key();
    assert_eq!(record, format!("crawler-nyc-042._saip.acme.example. 300 IN TXT \"v=saip1; pk={key}\"\n"));
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);

    assert!(saip(folder.path(), keygen).unwrap_err().contains("never overwritten"));
    assert_eq!(fs::read_to_string(&path).unwrap(), text);
}

#[test]
fn keygen_follows_no_link_and_leaves_no_file_after_a_bad_id() {
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink("elsewhere", folder.path().join("link")).unwrap();
    assert!(saip(folder.path(), "keygen --id a.b.c --out link").unwrap_err().contains("exists"));
    assert!(saip(folder.path(), "keygen --id Acme.b.c --out key").unwrap_err().contains("not 'A'"));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn keygen_names_the_record_of_a_short_vendor_and_of_a_whole_vendor() {
    let folder = tempfile::tempdir().unwrap();
    let short = saip(folder.path(), "keygen --id acme.agent-7 --domain Acme.Example. --out a").unwrap();
    assert!(short.starts_with("agent-7._saip.acme.example. "), "{short}");
    let whole = saip(folder.path(), "keygen --id acme.example.crawler.x --vendor-wide --out b").unwrap();
    assert!(whole.starts_with("_saip.acme.example. "), "{whole}");
}

#[test]
fn sign_prints_a_fresh_header_line() {
    let folder = tempfile::tempdir().unwrap();
    saip(folder.path(), "keygen --id acme.crawler.x --out key").unwrap();
    let [first, second] = ["--rcert", "--pk"].map(|flag| {
        let line = saip(folder.path(), &format!("sign --key key {flag} https://site.example?a#b")).unwrap();
        line.strip_prefix("SAIP: ").unwrap().trim_end().to_owned()
    });
    let [first, second] = [&first, &second].map(|value| Header::parse(value.as_bytes()).unwrap());
    assert!(matches!((first.key, second.key), (KeyClaim::OneTime { .. }, KeyClaim::Presented(_))));
    assert_ne!(first.nonce, second.nonce);
    assert!(first.signed_string(Context::Http { method: "GET", target: "/" }).starts_with("id=acme.crawler.x;"));
}

#[test]
fn a_bad_key_file_is_named_with_its_fix() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("seed"), "A".repeat(43)).unwrap();
    fs::write(folder.path().join("junk"), "{\n  oops\n").unwrap();
    assert!(saip(folder.path(), "sign --key seed /").unwrap_err().contains("seed holds a key but no id"));
    assert!(saip(folder.path(), "sign --key seed --id a.b.c /").is_ok());
    assert!(saip(folder.path(), "sign --key junk /").unwrap_err().contains("junk: line 2 is not valid JSON"));
}
