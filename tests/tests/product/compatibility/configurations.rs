//! Configurations that the release accepted.

use std::process::Command;

use saip_tests::edge::Setup;
use saip_tests::process::{built, run};

use super::site::copy;
use crate::assert_holds;

#[test]
fn each_is_still_valid() {
    let setup = Setup::new("", "");
    copy("keys", setup.folder.path());
    copy("configurations", setup.folder.path());
    let folder = setup.path("configurations");
    for name in ["tls.crt", "tls.key"] {
        std::fs::copy(setup.path(name), folder.join(name)).unwrap();
    }
    let check = |name: &str| {
        run(Command::new(built("saip-edge")).args(["check", "--config"]).arg(folder.join(name).with_extension("toml")))
    };
    for name in ["every-key", "other-values", "smallest", "utf-16", "crawlers", "tiers", "beside-proxies"] {
        check(name).unwrap();
    }

    // That shows each key to be known only as long as an unknown one is an error.
    let every_key = std::fs::read_to_string(folder.join("every-key.toml")).unwrap();
    std::fs::write(folder.join("unknown.toml"), every_key.replace("max_nonces", "most_nonces")).unwrap();
    assert_holds(&check("unknown").unwrap_err(), "most_nonces");
}
