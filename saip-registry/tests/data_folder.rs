//! What `saip-registry` does with a data folder that it cannot use.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

fn registry(folder: &Path, words: &str) -> Result<String, String> {
    let output = Command::new(env!("CARGO_BIN_EXE_saip-registry"))
        .args(words.split(' '))
        .arg("--data")
        .arg(folder)
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn the_key_is_made_once_and_never_anew_for_a_database() {
    let folder = tempfile::tempdir().unwrap();
    let (key, file) = (registry(folder.path(), "key").unwrap(), folder.path().join("registry.key"));
    assert_eq!(
        (registry(folder.path(), "key").unwrap(), file.metadata().unwrap().permissions().mode() & 0o777),
        (key, 0o600)
    );
    fs::rename(file, folder.path().join("registry.db")).unwrap();
    assert!(registry(folder.path(), "key").unwrap_err().contains("restore it from a backup"));
}

#[test]
fn a_later_or_corrupt_database_is_refused_and_left_as_it_is() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("registry.db");
    registry(folder.path(), "key").unwrap();
    rusqlite::Connection::open(&file).unwrap().execute_batch("PRAGMA user_version = 3").unwrap();
    for (bytes, cause) in [(fs::read(&file).unwrap(), "format version 3"), (vec![b'x'; 5000], "not a database")] {
        fs::write(&file, &bytes).unwrap();
        let error = registry(folder.path(), "run --listen 127.0.0.1:0 --dns 127.0.0.1:9 --dnssec off").unwrap_err();
        assert!(error.contains("registry.db") && error.contains(cause), "{error}");
        assert_eq!(fs::read(&file).unwrap(), bytes);
    }
}
