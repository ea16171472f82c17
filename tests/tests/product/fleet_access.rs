//! Stores that are locked down, or that are not there at the start.

use saip_tests::agent::{GOOD, signed};
use saip_tests::edge::{Edge, Setup};
use saip_tests::process::{free_address, run, system};
use saip_tests::redis::Redis;

use crate::assert_holds;

#[test]
fn a_user_without_info_has_no_outage() {
    let store = Redis::start("user edge on >sesame ~saip:* +@all -@dangerous");
    let edge = Edge::start(&format!("fleet = {{ redis = 'redis://edge:sesame@{}', timeout = '10s' }}", store.address));
    saip_tests::process::wait_until("INFO to be refused", || store.ask("acl log").contains("info"));
    assert_eq!(edge.verdict(signed(GOOD)), "200 pass");
    edge.command(&format!("block {GOOD}"));
    assert!(!edge.process.log().contains("store is down"), "{}", edge.process.log());
}

#[test]
fn a_store_that_comes_up_late_with_an_eviction_policy_draws_a_warning() {
    let address = free_address();
    let edge = Edge::start(&format!("fleet.redis = 'redis://{address}'"));
    let _store = Redis::at(address, "maxmemory-policy allkeys-lru");
    edge.process.logged("maxmemory-policy allkeys-lru");
}

#[test]
fn a_store_that_demands_a_client_certificate_gets_it() {
    let folder = tempfile::tempdir().unwrap();
    let make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=edge -keyout a.key -out a.crt";
    run(system("openssl", make).current_dir(&folder)).unwrap();
    let own = folder.path().join("a").display().to_string();
    let store = Redis::start(&format!(
        "port 0\ntls-port PORT\ntls-cert-file tls.crt\ntls-key-file tls.key\ntls-ca-cert-file {own}.crt"
    ));
    let settings = |scheme: &str, more: &str| {
        format!("fleet = {{ redis = '{scheme}://{}', ca_file = 'tls.crt', timeout = '10s' {more} }}", store.address)
    };
    let certificate = format!(", certificate_file = '{own}.crt'");
    let both = format!("{certificate}, key_file = '{own}.key'");
    let verdicts = [&*both, ""].map(|more| Edge::start(&settings("rediss", more)).verdict(signed(GOOD)));
    assert_eq!(verdicts, ["200 pass", "503 temperror"]);

    for (scheme, more, cause) in [("rediss", &certificate, "give both"), ("redis", &both, "needs TLS")] {
        assert_holds(&run(&mut Setup::new("http://127.0.0.1:9", &settings(scheme, more)).daemon()).unwrap_err(), cause);
    }
}

#[test]
fn a_store_that_is_named_wrongly_is_logged_once_with_the_likely_cause() {
    let (store, closed) = (Redis::start("rename-command SET ''"), free_address());
    for (url, cause) in [
        (format!("redis://{}", store.address), "for a Sentinel, set fleet.sentinel_master"),
        (format!("rediss://{}", store.address), "if that port has no TLS"),
        (format!("redis://{closed}"), &format!("cause=\"{closed}: Connection refused (os error 111)\"")),
    ] {
        Edge::start(&format!("fleet.redis = '{url}'")).process.logged(cause);
    }
}
