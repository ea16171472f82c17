//! New seeds for rolling keys (SAIP 7.3 and 7.5), and the vendor's webhook.

use saip_proto::registry::{Blob, Envelope, Request};
use saip_tests::agent::{key, now};
use saip_tests::directory::Directory;
use saip_tests::edge::Edge;
use saip_tests::process::wait_until;
use saip_tests::registry::Registrant;
use saip_tests::vendor::{ID, ZONE};
use serde_json::{Value, json};

use crate::assert_holds;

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

    let number = |seed: &str| {
        let reply = saip_tests::process::wait_for("the seed", || {
            Some(ours.1.ask(vendor.get("/", seed))).filter(|reply| reply.status == 200)
        });
        reply.header("saip-next-seq").parse::<u64>().unwrap()
    };
    renegotiate("system-restart --out first").unwrap();
    let first = number("first");
    assert_eq!(number("first"), first + 1);
    assert_eq!(theirs.1.ask(vendor.get("/", "first")).status, 403);

    renegotiate("backup-restore --out second --alg ed25519").unwrap();
    let second = number("second --alg ed25519");
    assert!(second > first + 1_000_000);
    let old = [format!("first --seq {}", first + 1), format!("second --alg ed25519 --seq {first}")];
    let edge = ours.1.restart_after(rustix::process::Signal::KILL);
    assert_eq!(old.map(|words| edge.verdict(vendor.get("/", &words))), ["403 sequence_invalid"; 2]);
    assert_eq!(edge.ask(vendor.get("/", &format!("first --seq {second}"))).status, 403);

    assert_holds(&renegotiate("corruption --out third").unwrap_err(), "may not turn to hmac-sha256");
    renegotiate("corruption --out third --alg ed25519").unwrap();
    assert_holds(
        &renegotiate("corruption --out fourth --alg ed25519").unwrap_err(),
        "429: an instance may renegotiate three times",
    );
    assert!(!vendor.path("fourth").exists());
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
