//! New seeds for rolling keys (SAIP 7.3 and 7.5), and the vendor's webhook.

use saip_proto::registry::{Blob, Envelope, Request};
use saip_tests::agent::{key, now};
use saip_tests::directory::Directory;
use saip_tests::edge::Edge;
use saip_tests::process::{wait_for, wait_until};
use saip_tests::registry::Registrant;
use saip_tests::vendor::{ID, Vendor, ZONE};
use serde_json::{Value, json};

use crate::assert_holds;

/// Waits for the edge to learn of a seed, and gives the number that it then expects. Every try has
/// the same number, since `saip sign` would otherwise count its way out of the window.
fn once_served(edge: &Edge, vendor: &Vendor, seed: &str) -> u64 {
    let sequence: Value = serde_json::from_slice(&std::fs::read(vendor.path(&format!("{seed}.seq"))).unwrap()).unwrap();
    let words = format!("{seed} --seq {}", sequence["next"]);
    let reply = wait_for(seed, || Some(edge.ask(vendor.get("/", &words))).filter(|reply| reply.status == 200));
    reply.header("saip-next-seq").parse().unwrap()
}

#[test]
fn a_new_seed_reaches_only_its_verifier_and_ends_the_old_range() {
    let acme = Registrant::default();
    let (vendor, registry) = (&acme.vendor, acme.registry("", ""));
    acme.enrol(&registry, &["one"], "");
    let [ours, theirs] = ["ours", "theirs"].map(|name| {
        vendor.keygen(name, "");
        let own_key = format!(", key_file = '{}'", vendor.path(name).display());
        (vendor.private_key(name).public_key(), Edge::start(&acme.settings(&registry, &own_key)))
    });
    let renegotiate = |words: &str| {
        vendor.try_saip(&format!("{} --key one renegotiate --verifier {} --reason {words}", registry.words(), ours.0))
    };
    assert_holds(&renegotiate("corruption --out first").unwrap_err(), "the vendor has not authorized the verifier");
    for (verifier, _) in [&ours, &theirs] {
        acme.at(&registry, &format!("authorize {ZONE} {verifier}")).unwrap();
    }
    assert_holds(&renegotiate("boredom --out first").unwrap_err(), "system-restart");

    let number = |seed| once_served(&ours.1, vendor, seed);
    renegotiate("system-restart --out first --alg hmac-sha256").unwrap();
    let first = number("first");
    assert_eq!(number("first"), first + 1);
    assert_eq!(theirs.1.ask(vendor.get("/", "first")).status, 403);

    renegotiate("backup-restore --out second").unwrap();
    let second = number("second");
    assert!(second > first + 1_000_000);
    let old = [format!("first --seq {}", first + 1), format!("second --alg ed25519 --seq {first}")];
    let edge = ours.1.restart_after(rustix::process::Signal::KILL);
    assert_eq!(old.map(|words| edge.verdict(vendor.get("/", &words))), ["403 sequence_invalid"; 2]);
    assert_eq!(edge.ask(vendor.get("/", &format!("first --seq {second}"))).status, 403);

    assert_holds(&renegotiate("corruption --out third --alg hmac-sha256").unwrap_err(), "may not turn to hmac-sha256");
    renegotiate("corruption --out third --alg ed25519").unwrap();
    assert_holds(
        &renegotiate("corruption --out fourth --alg ed25519").unwrap_err(),
        "429: an instance may renegotiate three times",
    );
    assert!(!vendor.path("fourth").exists());
}

#[test]
fn a_seed_moves_with_its_sequence_and_ends_with_its_master_key_or_its_verifier() {
    let acme = Registrant::default();
    let (vendor, registry) = (&acme.vendor, acme.registry("", ""));
    acme.enrol(&registry, &["one"], "--key-version 1");
    vendor.keygen("edge", "");
    let verifier = vendor.private_key("edge").public_key();
    let own_key = format!(", key_file = '{}'", vendor.path("edge").display());
    let edge = Edge::start(&(acme.settings(&registry, &own_key) + "kernel.mode = 'off'"));
    let wait_for_status = |file, status| wait_until(file, || edge.ask(vendor.get("/", file)).status == status);
    let renegotiate = |master, out| {
        acme.at(&registry, &format!("authorize {ZONE} {verifier}")).unwrap();
        let words = format!("--key {master} renegotiate --verifier {verifier} --reason corruption --out {out}");
        vendor.saip(&format!("{} {words}", registry.words()));
        once_served(&edge, vendor, out);
    };
    wait_for_status("one", 200);
    renegotiate("one", "plain");
    std::fs::write(vendor.path("passphrase"), "correct horse").unwrap();
    vendor.saip("protect --key plain --out locked --store encrypted");
    assert_eq!(edge.verdict(vendor.get("/", "locked")), "200 pass");

    vendor.keygen("new", "--key-version 2");
    acme.write_enrolments("new");
    acme.at(&registry, &format!("rotate lines --old-until {}", now() - 1)).unwrap();
    wait_for_status("plain", 403);

    renegotiate("new", "second");
    assert_holds(&acme.at(&registry, &format!("authorize {ZONE} {verifier} --withdraw")).unwrap(), "the 1 that it had");
    acme.at(&registry, &format!("authorize {ZONE} {verifier}")).unwrap();
    wait_for_status("second", 403);
}

#[test]
fn only_the_master_key_renegotiates_within_a_day_and_once() {
    let acme = Registrant::default();
    let registry = acme.registry("", "");
    acme.enrol(&registry, &["one"], "");
    let (master, verifier) = (acme.vendor.private_key("one"), key(9));
    let dated = |age: u64| Request {
        ts: now() - age,
        ..registry.request(json!({
            "action": "renegotiate", "id": ID, "verifier": verifier.public_key(), "reason": "corruption",
            "alg": "ed25519", "reply_key": Blob(vec![9; 32]),
        }))
    };
    let refused = dated(0);
    assert_eq!(registry.send(&refused, &master).status, 403);
    acme.at(&registry, &format!("authorize {ZONE} {}", verifier.public_key())).unwrap();
    assert_eq!(registry.send(&refused, &master).status, 409, "whoever has seen it could end the instance's seed");

    let vendor_key = acme.vendor.private_key("vendor.key");
    assert_eq!([&verifier, &vendor_key].map(|key| registry.send(&dated(0), key).status), [403; 2]);
    assert_eq!([86_500, 86_000].map(|age| registry.send(&dated(age), &master).status), [401, 200]);

    let seed = |key| {
        let action = json!({ "action": "seed", "id": ID, "reply_key": Blob(vec![9; 32]) });
        registry.send(&registry.request(action), key).status
    };
    assert_eq!([&verifier, &vendor_key].map(seed), [200, 403]);
    acme.at(&registry, &format!("authorize {ZONE} {} --withdraw", verifier.public_key())).unwrap();
    assert_eq!(seed(&verifier), 403);

    // Refusals cannot fill the database with their nonces.
    (0..64).for_each(|_| assert_eq!(registry.send(&dated(0), &master).status, 403));
    let refused = dated(0);
    assert_eq!([(); 2].map(|()| registry.send(&refused, &master).status), [403; 2]);
}

#[test]
fn the_webhook_is_guarded_and_is_retried_through_a_crash() {
    let (acme, hook) = (Registrant::default(), Directory::default());
    let (url, mut registry) = (format!("https://127.0.0.1:{}/saip", hook.port), acme.registry("", ""));
    let register = |registry: &_, url: &str| acme.at(registry, &format!("register {ZONE} --webhook {url}"));
    assert_holds(&register(&registry, &url).unwrap_err(), "--allow-network");
    assert_holds(&register(&registry, &url.replace("https", "http")).unwrap_err(), "like https://");
    assert_eq!(hook.fetches(), 0);

    registry.flags += " --allow-network 127.0.0.1/32";
    registry.start();
    register(&registry, &url).unwrap();
    assert_holds(&acme.at(&registry, &format!("register {ZONE}")).unwrap(), &format!("notices go to {url}"));
    acme.enrol(&registry, &["one"], "");
    let verifier = key(9).public_key();
    acme.at(&registry, &format!("authorize {ZONE} {verifier}")).unwrap();
    hook.serve(500, "", "");
    acme.vendor.saip(&format!(
        "{} --key one renegotiate --verifier {verifier} --reason corruption --out seed",
        registry.words()
    ));
    wait_until("a second try", || hook.bodies.lock().len() >= 2);
    registry.process = None;
    let failed = hook.bodies.lock().len();
    hook.serve(204, "", "");
    registry.start();
    wait_until("the delivery", || hook.bodies.lock().len() > failed);

    let bodies = hook.bodies.lock();
    let envelope: Envelope = serde_json::from_slice(&bodies[failed]).unwrap();
    let notice: Value = envelope.open_from(&registry.key.parse().unwrap()).unwrap();
    assert_eq!(["event", "id", "reason"].map(|name| &notice[name]), ["renegotiated", ID, "corruption"]);
    assert_eq!(bodies[0], bodies[failed]);
}

#[test]
fn a_silent_webhook_holds_up_no_other_vendor() {
    let (acme, silent, healthy, edge) = (Registrant::default(), Directory::default(), Directory::default(), key(9));
    let registry = acme.registry("--allow-network 127.0.0.1/32", "");
    healthy.serve(204, "", "");
    acme.dns.publish(
        ZONE,
        &format!("_saip.a TXT \"v=saip1; re-key={0}\"\n_saip.b TXT \"v=saip1; re-key={0}\"", edge.public_key()),
    );
    registry.operate(&format!("enrol-edge {}", edge.public_key())).unwrap();
    let send = |action| assert_eq!(registry.send(&registry.request(action), &edge).status, 200);
    for (label, hook) in [("a", &silent), ("b", &healthy)] {
        let (domain, webhook) = (format!("{label}.{ZONE}"), format!("https://127.0.0.1:{}/", hook.port));
        send(json!({ "action": "register", "domain": domain, "webhook": webhook }));
        (0..10).for_each(|number| {
            send(json!({ "action": "anomaly", "id": format!("{domain}.t.n{number}"), "anomaly": "x" }))
        });
    }
    wait_until("the notices", || healthy.bodies.lock().len() == 10);
    assert!(silent.fetches() < 5, "they have gone in step");

    let removal = registry.request(json!({ "action": "register", "domain": format!("a.{ZONE}"), "webhook": "" }));
    assert_eq!(registry.send(&removal, &edge).json()["done"], format!("registered a.{ZONE}"));
}
