//! The two programs together, as the README uses them.

mod typed;

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;
use saip_tests::agent::GOOD;
use saip_tests::edge::{Edge, Setup, TLS};
use saip_tests::origin;
use saip_tests::process::{Process, built, run, system};

use crate::assert_holds;

/// Runs a shell command in the setup's folder, with the built programs on the path.
pub fn shell(setup: &Setup, line: &str) -> Result<String, String> {
    let path = format!("{}:{}", built("saip").parent().unwrap().display(), std::env::var("PATH").unwrap());
    run(system("sh", "-c").arg(line).env("PATH", path).env("no_proxy", "*").current_dir(setup.folder.path()))
}

#[test]
fn a_new_key_signs_for_saip_request_and_for_curl() {
    let setup = Setup::new(&origin::echo(), "");
    let record = shell(&setup, &format!("saip keygen --id {GOOD} --out agent.key")).unwrap();
    let public = record.split_once("pk=").unwrap().1.trim_end_matches(['"', '\n']);
    setup.configure(&format!("{TLS}key = [{{ subject = '{GOOD}', public = '{public}' }}]"));
    let edge = setup.start();
    let url = format!("'https://{}/a%20b?c'", edge.address);
    for line in [
        format!("saip request --key agent.key --ca-file tls.crt {url}"),
        format!("saip request --key agent.key --ca-file tls.crt --rcert -d body {url}"),
        format!("saip sign --key agent.key {url} | curl -sS --cacert tls.crt --http2 -H @- {url}"),
        format!(
            "saip sign --key agent.key --method PUT {url} | curl -sS --cacert tls.crt --http1.1 -X PUT -H @- {url}"
        ),
    ] {
        assert_holds(&shell(&edge.setup, &line).unwrap(), &format!(r#""saip-verified-id":"{GOOD}""#));
    }
    edge.command(&format!("block {GOOD}"));
    let refusal = shell(&edge.setup, &format!("saip request --key agent.key --ca-file tls.crt {url}")).unwrap_err();
    assert_holds(&refusal, "403 Forbidden (blocked)");
}

#[test]
fn the_commands_that_the_demo_suggests_work() {
    let setup = Setup::new("http://127.0.0.1:9", "");
    let mut demo = Process::start(Command::new(built("saip-edge")).args(["demo", "--stay"]));
    demo.logged(" clear ");
    let log = demo.log();
    let lines = log.split_once("another terminal.").unwrap().1.lines();
    let outputs: Vec<_> = lines
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(|line| shell(&setup, line).unwrap())
        .collect();
    let expected = ["anonymous", "pass", "pass", "pass", "block", "block (live", "cleared block"];
    assert_eq!(outputs.len(), expected.len());
    outputs.iter().zip(expected).for_each(|(output, part)| assert_holds(output, part));
    demo.signal(Signal::INT);
    assert!(demo.wait().success());
}

#[test]
fn check_reads_the_file_and_names_a_mistake() {
    let setup = Setup::new("http://127.0.0.1:9", "");
    assert_holds(&shell(&setup, "saip-edge check --config edge.toml").unwrap(), "the configuration is valid");
    setup.configure("listen.tls = { certificate = 'tls.key', key = 'tls.key' }");
    let error = shell(&setup, "saip-edge check --config edge.toml").unwrap_err();
    assert!(error.starts_with("saip-edge: edge.toml:") && error.lines().count() == 1, "{error}");
    assert_holds(&error, "tls.key holds no readable certificate");
}

#[test]
fn the_admin_socket_is_private_and_one_state_has_one_daemon() {
    let mut edge = Edge::start("");
    assert_eq!(edge.setup.path("state/admin.sock").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_holds(&run(&mut edge.setup.daemon()).unwrap_err(), "another saip-edge is using");
    let second = Setup::new("http://127.0.0.1:9", &format!("listen.address = '{}'", edge.address));
    assert_holds(&run(&mut second.daemon()).unwrap_err(), "choose another port");
    assert_holds(&edge.command("status"), &edge.address.to_string());

    edge.process.signal(Signal::KILL);
    edge.process.wait();
    assert_holds(&edge.try_command("status").unwrap_err(), "is it running?");
}
