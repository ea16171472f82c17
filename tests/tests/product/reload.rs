//! Reloading, and what a listener chooses by name.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use saip_tests::agent::{GOOD, ROGUE, anonymous, signed};
use saip_tests::edge::{Edge, Setup, TLS};
use saip_tests::origin::{self, answering};
use saip_tests::process::wait_until;
use saip_tests::redis::Redis;

use crate::assert_holds;

fn certify(setup: &Setup, file: &str, name: &str) {
    let identity = rcgen::generate_simple_self_signed([name.into()]).unwrap();
    fs::write(setup.path(&format!("{file}.crt")), identity.cert.pem()).unwrap();
    fs::write(setup.path(&format!("{file}.key")), identity.signing_key.serialize_pem()).unwrap();
}

/// Whether a client that asks for `name` gets the certificate in `file`.
fn presents(edge: &Edge, name: &str, file: &str) -> bool {
    edge.serves_as(name, &edge.setup.path(file))
}

#[test]
fn no_request_is_lost_to_a_reload_and_a_bad_file_changes_nothing() {
    let (edge, is_done) = (Edge::start(TLS), AtomicBool::new(false));
    let block = format!("{TLS}rule = [{{ subject = '{ROGUE}', action = 'block' }}]");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut kept = edge.client();
            while !is_done.load(Relaxed) {
                assert_eq!([kept.ask(signed(GOOD)).status, edge.ask(signed(GOOD)).status], [200; 2]);
            }
        });
        let statuses = [TLS, &block].repeat(5).into_iter().map(|settings| {
            edge.setup.configure(settings);
            edge.try_command("reload").map(|_| edge.ask(signed(ROGUE)).status)
        });
        let statuses: Vec<_> = statuses.collect();
        is_done.store(true, Relaxed);
        assert_eq!(statuses, [200, 403].repeat(5).into_iter().map(Ok).collect::<Vec<_>>());
    });
    fs::write(edge.setup.path("tls.key"), "").unwrap();
    assert_holds(&edge.try_command("reload").unwrap_err(), "tls.key");
    assert_eq!(
        ([GOOD, ROGUE].map(|id| edge.ask(signed(id)).status), &edge.status()["last_reload_failed"]),
        ([200, 403], &true.into())
    );
}

#[test]
fn certificates_are_chosen_by_name_and_changed_files_are_picked_up() {
    let settings = "watch = true\nlisten.tls = { certificate = 'tls.crt', key = 'tls.key', more = [{ certificate = 'b.crt', key = 'b.key' }] }\n";
    let setup = Setup::new(&origin::echo(), settings);
    certify(&setup, "b", "*.b.example");
    let edge = setup.start();
    assert!(presents(&edge, "localhost", "tls.crt") && presents(&edge, "www.b.example", "b.crt"));
    certify(&edge.setup, "b", "c.example");
    wait_until("the new certificate", || presents(&edge, "c.example", "b.crt"));

    // As Kubernetes does it: a link to the new file takes the old one's place.
    let [file, new, link] = ["edge.toml", "new.toml", "link"].map(|name| edge.setup.path(name));
    fs::write(&new, fs::read_to_string(&file).unwrap() + &format!("[[rule]]\nsubject = '{ROGUE}'\naction = 'block'"))
        .unwrap();
    std::os::unix::fs::symlink(new, &link).and_then(|()| fs::rename(link, file)).unwrap();
    wait_until("the new rule", || edge.ask(signed(ROGUE)).status == 403);
}

#[test]
fn upstreams_are_chosen_by_host() {
    let edge = Edge::before(
        "",
        &format!(
            "listen.upstreams = {{ '*.site.example' = '{}', 'api.site.example' = '{}' }}",
            answering(201),
            answering(202)
        ),
    );
    let statuses = ["www.site.example", "API.site.example:443", "other.example"]
        .map(|host| edge.ask(anonymous().replace("site.example", host)).status);
    assert_eq!(statuses, [201, 202, 421]);
}

#[test]
fn a_change_that_needs_a_restart_is_named() {
    let store = Redis::start("requirepass old");
    let settings = |password, more| format!("fleet.redis = 'redis://:{password}@{}'\n{more}", store.address);
    let edge = Edge::start(&settings("old", ""));
    edge.setup.configure(&settings("old", "classes.anonymous = '9/s'"));
    edge.command("reload");
    edge.process.logged("reloaded the configuration");
    assert!(!edge.process.log().contains("needs a restart"));

    edge.setup.configure(&settings("new", "workers = 3"));
    edge.command("reload");
    for part in ["[fleet]", "workers"] {
        edge.process.logged(&format!("the change to {part} needs a restart"));
    }
    assert_eq!(edge.status()["needs_restart"], serde_json::json!(["workers", "[fleet]"]));
    edge.reload(&settings("old", "workers = 3"));
    assert_holds(&edge.command("status"), "NEEDED for the change to workers");
    edge.reload(&settings("old", ""));
    assert_eq!(edge.status()["needs_restart"], serde_json::json!([]));
    store.ask("-a old config set requirepass new");
    store.ask("-a new client kill type normal");
    wait_until("the true cause", || edge.process.log().to_lowercase().contains("password"));
}

#[test]
fn a_take_over_is_offered_and_tried_only_if_it_can_apply_every_change() {
    let probes = saip_tests::process::free_address();
    let (same, wider) = (format!("admin.http = '{probes}'"), format!("admin.http = '0.0.0.0:{}'", probes.port()));
    let edge = Edge::start(&same);
    assert!(edge.status()["remedy"].is_null());
    let command = |words: &str| {
        let mut command = std::process::Command::new(saip_tests::process::built("saip-edge"));
        saip_tests::process::run(
            command.args(words.split(' ')).arg("--socket").arg(edge.setup.path("state/admin.sock")),
        )
    };
    for (settings, name) in [
        (format!("{same}\nadmin.socket = 'other.sock'"), "admin.socket"),
        (format!("{same}\nstate_dir = 'other'"), "state_dir"),
        (wider, "[admin]"),
        (format!("listen.address = '{probes}'"), &format!("[[listen]] on {probes}")),
    ] {
        edge.setup.configure(&format!("workers = 3\n{settings}"));
        assert_eq!(command("reload --or-take-over").as_deref(), Ok("reloaded the configuration\n"));
        assert_eq!(edge.process.logged(&format!("the change to {name} needs ")), "a restart");
        assert_holds(&command("status").unwrap(), "NEEDED for the change to workers\n");
    }
    edge.setup.configure(&format!("{same}\nlisten.address = '{probes}'"));
    assert_holds(&command("reload").unwrap_err(), "the old configuration is kept");
    edge.reload("");
    assert_holds(&edge.command("status"), "NEEDED for the change to [admin]; a take-over does too\n");
}
