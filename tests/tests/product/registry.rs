//! One registry, its vendors, and an edge that trusts it.

use saip_proto::registry::{Envelope, Request};
use saip_tests::agent::{get, key, now};
use saip_tests::client::Client;
use saip_tests::edge::Edge;
use saip_tests::process::{run, wait_until};
use saip_tests::registry::{Registrant, Registry};
use saip_tests::vendor::{ID, ZONE};
use serde_json::{Value, json};

use crate::assert_holds;

const NO_KERNEL: &str = "kernel.mode = 'off'\n";

#[test]
fn a_vendor_enrols_rotates_and_revokes_over_tls() {
    let acme = Registrant::default();
    let (vendor, registry) = (&acme.vendor, acme.registry("--tls-certificate tls.crt --tls-key tls.key", ""));
    acme.enrol(&registry, &["one", "two"], "--key-version 1");
    assert_holds(&acme.at(&registry, "enrol lines").unwrap(), "enrolled 0, and 2 had been");
    let edge = Edge::start(&(acme.settings(&registry, "") + NO_KERNEL));
    let verdict = |words: &str| edge.verdict(vendor.get("/", words));
    let (for_two, for_nobody) = (format!("one --id {ZONE}.crawler.two"), format!("one --id {ZONE}.crawler.x"));
    assert_eq!(
        ["one", "one --rcert", &for_two, &for_nobody, "vendor.key"].map(verdict),
        ["200 pass", "200 pass", "403 sig_invalid", "403 key_unknown", "403 sig_invalid"]
    );

    let rotate = |version: &str, old_until: &str| {
        vendor.keygen(version, &format!("--key-version {version}"));
        acme.write_enrolments(version);
        assert_holds(&acme.at(&registry, "enrol lines").unwrap_err(), "has another key; rotate it");
        acme.at(&registry, &format!("rotate lines --old-until {old_until}")).unwrap();
        wait_until("the new key", || verdict(version) == "200 pass");
    };
    rotate("2", "1h");
    assert_eq!(verdict("one"), "200 pass");
    rotate("3", &(now() - 1).to_string());
    assert_eq!(["one", "2"].map(verdict), ["403 sig_invalid"; 2]);

    acme.at(&registry, &format!("revoke {ID}")).unwrap();
    wait_until("the revocation", || verdict("3") == "403 revoked");
    assert_eq!(verdict("two"), "200 pass");
    assert_holds(&acme.at(&registry, "enrol lines").unwrap_err(), "is revoked for good");
}

#[test]
fn an_edge_believes_only_the_configured_key_and_re_only_chooses() {
    let acme = Registrant::default();
    let (mut registry, other) = (acme.registry("", ""), acme.registry("", ""));
    acme.enrol(&registry, &["one", "two"], "");
    let verdict = |settings: String| Edge::start(&settings).verdict(acme.vendor.get("/", "one"));
    assert_eq!(verdict(acme.settings(&registry, "").replace(&registry.key, &other.key)), "503 temperror");
    assert_eq!(verdict(acme.settings(&registry, ", vendors = ['other.example']")), "403 key_unknown");

    let name = |named: &Registry| acme.dns.publish(ZONE, &format!("_saip TXT \"v=saip1; re={}\"", named.url()));
    name(&other);
    assert_eq!(verdict(acme.settings(&registry, "")), "403 key_unknown");
    name(&registry);
    assert_eq!(verdict(acme.settings(&other, "")), "403 key_unknown");

    // A lookup is kept, and a dead registry refuses only what is not known.
    let edge = Edge::start(&acme.settings(&registry, ""));
    assert_eq!(edge.verdict(acme.vendor.get("/", "one")), "200 pass");
    registry.process = None;
    assert_eq!(["one", "two"].map(|name| edge.verdict(acme.vendor.get("/", name))), ["200 pass", "503 temperror"]);
    for ttl in [59, 3601] {
        assert_holds(&run(registry.command().arg(format!("--ttl={ttl}"))).unwrap_err(), "60..=3600");
    }
}

#[test]
fn a_vendors_key_stops_working_when_it_leaves_dns_but_can_revoke_while_dns_is_down() {
    let acme = Registrant::default();
    let publish = |tags: &str| acme.dns.publish(ZONE, &format!("_saip 0 TXT \"v=saip1; {tags}\""));
    let own = format!("re-key={}", acme.vendor.private_key("vendor.key").public_key());
    publish(&own);
    let registry = acme.registry("", "");
    acme.enrol(&registry, &["one"], "");
    acme.vendor.saip(&format!("keygen --id {ZONE}.crawler.two --out two"));
    acme.write_enrolments("two");
    let revoke = format!("revoke {ZONE}.crawler.one");
    for tags in [format!("re-key={}", key(9).public_key()), format!("{own}; exp={}", now() - 1)] {
        publish(&tags);
        for words in ["enrol lines", "rotate lines --old-until 1h", &revoke, &format!("reports {ZONE}")] {
            assert_holds(&acme.at(&registry, words).unwrap_err(), "the domain is not proved");
        }
    }
    assert_eq!(registry.lookup(&format!("{ZONE}.crawler.two"))["keys"], json!([]));
    publish(&own);
    assert_holds(&acme.at(&registry, "enrol lines").unwrap(), "enrolled 1");

    let Registrant { vendor, dns } = acme;
    drop(dns);
    let ask = |words: &str| vendor.try_saip(&format!("{} --key vendor.key {words}", registry.words()));
    assert_holds(&ask("enrol lines").unwrap_err(), "cannot look up");
    assert_holds(&ask(&revoke).unwrap(), "revoked 1");
}

#[test]
fn one_domain_whose_dns_is_down_does_not_let_a_withdrawn_key_revoke_for_another() {
    let acme = Registrant::default();
    let proof = format!("0 TXT \"v=saip1; re-key={}\"", acme.vendor.private_key("vendor.key").public_key());
    acme.dns.publish(ZONE, &format!("_saip {proof}\n_saip.a {proof}"));
    let registry = acme.registry("", "");
    acme.at(&registry, &format!("register a.{ZONE}")).unwrap();
    acme.dns.publish(ZONE, "a NS ns.");
    assert_holds(&acme.at(&registry, &format!("reports a.{ZONE}")).unwrap_err(), "cannot look up");
    assert_holds(&acme.at(&registry, &format!("revoke a.{ZONE}.t.x {ID}")).unwrap_err(), "the domain is not proved");
}

#[test]
fn an_edge_that_is_given_another_vendor_reads_its_past_revocations() {
    let acme = Registrant::default();
    let registry = acme.registry("", "");
    let other = format!("other.{ZONE}");
    acme.dns.publish(
        ZONE,
        &format!("_saip.other TXT \"v=saip1; re-key={}\"", acme.vendor.private_key("vendor.key").public_key()),
    );
    acme.at(&registry, &format!("register {other}")).unwrap();
    let settings = |vendors| acme.settings(&registry, &format!(", vendors = ['{vendors}']"));
    let edge = Edge::start(&settings(&*other));
    // It has saved its place once it has come to the next page.
    for id in [ID, &format!("{other}.t.a"), &format!("{other}.t.b")] {
        acme.at(&registry, &format!("revoke {id}")).unwrap();
        wait_until(id, || edge.command("status").contains(id) == (id != ID));
    }
    assert!(!edge.command("status").contains(ID));
    edge.setup.configure(&settings(ZONE));
    let edge = edge.restart_after(rustix::process::Signal::TERM);
    wait_until("the revocation", || edge.command("status").contains(ID));
}

#[test]
fn no_term_of_a_key_is_dropped_and_no_quota_keeps_an_enrolled_instance_from_being_revoked() {
    let acme = Registrant::default();
    let registry = acme.registry("--max-instances 1", "");
    for (place, terms) in ["--expires 1d", "--ip 192.0.2.0/24", "--mac virtual", "--aloi crawl"].iter().enumerate() {
        acme.vendor.keygen(&format!("key{place}"), terms);
        assert_holds(&acme.vendor.try_saip(&format!("enrolment key{place}")).unwrap_err(), "a registry does not hold");
    }
    acme.enrol(&registry, &["one"], "");
    let revoked = ["a", "b", "one"].map(|name| acme.at(&registry, &format!("revoke {ZONE}.crawler.{name}")).is_ok());
    assert_eq!(revoked, [true, false, true]);
}

#[test]
fn a_short_name_needs_the_operator_and_is_then_the_same_subject() {
    let acme = Registrant::default();
    let registry = acme.registry("", "--short vendor");
    acme.enrol(&registry, &["one"], "");
    assert_eq!(registry.lookup("vendor.crawler.one")["keys"], json!([]));
    let approve = format!("approve {ZONE} vendor");
    assert_holds(&acme.at(&registry, &approve).unwrap_err(), "403: only the registry's own key");
    assert_holds(&registry.operate(&format!("approve {ZONE} other")).unwrap_err(), "has not asked for that name");
    registry.operate(&approve).unwrap();

    let edge = Edge::start(&(acme.settings(&registry, "") + NO_KERNEL));
    edge.process.logged("a registry has named a vendor");
    let edge = edge.restart_after(rustix::process::Signal::TERM);
    let short = || edge.ask(acme.vendor.get("/", "one --id vendor.crawler.one"));
    assert_eq!(short().upstream("saip-verified-id"), ID);
    acme.at(&registry, "revoke vendor.crawler.one").unwrap();
    wait_until("the revocation", || edge.verdict(acme.vendor.get("/", "one")) == "403 revoked");
    assert_eq!(short().verdict(), "403 revoked");
}

#[test]
fn a_bad_request_gets_its_cause_and_changes_nothing() {
    let acme = Registrant::default();
    let mut registry = acme.registry("", "");
    acme.enrol(&registry, &["one"], "");
    let (own, rival) = (acme.vendor.private_key("vendor.key"), key(9));
    let line = |name, key: &saip_proto::PrivateKey| format!("{name} TXT \"v=saip1; re-key={}\"\n", key.public_key());
    acme.dns.publish(ZONE, &(line("_saip", &own) + &line("_saip.rival", &rival)));
    let register = |domain: &str| registry.request(json!({ "action": "register", "domain": domain }));
    assert_eq!(registry.send(&register("rival.vendor.example"), &rival).status, 200);

    let revoke = |ids: Value| registry.request(json!({ "action": "revoke", "ids": ids }));
    let enrol = |ids: &[&str]| {
        let instances: Vec<_> = ids.iter().map(|id| json!({ "id": id, "key": rival.public_key() })).collect();
        registry.request(json!({ "action": "enrol", "instances": instances }))
    };
    let (one, two) = (revoke(json!([ID])), "vendor.example.crawler.two");
    let mut tampered = Envelope::sign(&revoke(json!([two])), &own);
    tampered.payload = tampered.payload.replace(two, ID);
    let cases = [
        (registry.post("revoke", &json!(one).to_string()), 401, "not a signed envelope"),
        (registry.post("revoke", &json!(tampered).to_string()), 401, "does not verify"),
        (registry.post("enrol", &json!(Envelope::sign(&one, &own)).to_string()), 404, "goes to /revoke"),
        (registry.send(&Request { ts: now() - 400, ..one.clone() }, &own), 401, "ts may be 300 s before"),
        (registry.send(&Request { ts: u64::MAX, ..one.clone() }, &own), 401, "ts may be"),
        (registry.send(&Request { registry: rival.public_key(), ..one.clone() }, &own), 401, "another registry"),
        (registry.send(&one, &rival), 403, "has registered another key"),
        (registry.send(&register(ZONE), &rival), 403, "the domain is not proved"),
        (registry.send(&enrol(&[two]), &rival), 403, "has registered another key"),
        (registry.send(&enrol(&[two, "rival.vendor.example.a.b"]), &own), 403, "has registered another key"),
        (registry.send(&revoke(json!([ID, "vendor.example.*.*"])), &own), 400, "*"),
        (registry.send(&revoke(json!([])), &key(10)), 400, "names no instance"),
        (registry.send(&revoke(json!(vec![ID; 1001])), &own), 413, "at most 1000"),
        (
            Client::new(registry.address).ask("POST /enrol HTTP/1.1\r\nHost: a\r\nContent-Length: 600000\r\n\r\n"),
            413,
            "512 KiB",
        ),
    ];
    for (reply, status, cause) in cases {
        assert_holds(&reply.detail(), cause);
        assert_eq!(reply.status, status, "{cause}");
    }
    assert_eq!((&registry.lookup(ID)["is_revoked"], &registry.lookup(two)["keys"]), (&json!(false), &json!([])));

    // What was acknowledged outlives SIGKILL, and so does its nonce.
    assert_eq!(registry.send(&one, &own).status, 200);
    registry.start();
    assert_eq!(registry.lookup(ID)["is_revoked"], true);
    let replay = registry.send(&one, &own);
    assert_eq!((replay.status, replay.detail().contains("made before")), (409, true));
}

#[test]
fn nothing_acknowledged_is_lost_to_a_kill_in_the_middle_of_a_bulk_enrolment() {
    let acme = Registrant::default();
    let mut registry = acme.registry("", "");
    let (id, public) = (|number: usize| format!("{ZONE}.crawler.n{number}"), key(9).public_key());
    let lines: Vec<_> = (0..30_000).map(|number| json!({ "id": id(number), "key": public }).to_string()).collect();
    std::fs::write(acme.vendor.path("lines"), lines.join("\n")).unwrap();
    let words = format!("{} --key vendor.key enrol lines", registry.words());
    let mut enrolling = saip_tests::process::Process::start(&mut acme.vendor.command(&words));
    enrolling.logged("enrolled ");
    registry.process = None;
    enrolling.wait();
    let acknowledged = enrolling.log().matches("enrolled 1000").count() * 1000;

    registry.start();
    let is_enrolled = |number| registry.lookup(&id(number))["keys"][0].is_object();
    assert!(is_enrolled(acknowledged - 1));
    assert_eq!(is_enrolled(acknowledged), is_enrolled(acknowledged + 999), "a batch is whole or absent");

    let (first, mut second) = (registry.address, registry);
    second.address = saip_tests::process::free_address();
    assert_holds(&run(&mut second.command()).unwrap_err(), "another saip-registry is using");
    assert_eq!(Client::new(first).ask(get("/info", "")).status, 200);
}

#[test]
fn edges_report_and_one_edge_alone_revokes_nothing() {
    let acme = Registrant::default();
    let (vendor, registry) = (&acme.vendor, acme.registry("--revoke-quorum 2", ""));
    vendor.keygen("edge.key", "");
    let (own, second) = (vendor.private_key("edge.key"), key(9));
    let accuse = |edge| {
        let action = json!({ "action": "violation", "id": ID, "violation": "scope-exceeded", "penalty": "revoke" });
        registry.send(&registry.request(action), edge).status
    };
    assert_eq!(accuse(&own), 403);
    for edge in [&own, &second] {
        registry.operate(&format!("enrol-edge {}", edge.public_key())).unwrap();
    }

    acme.dns.publish(ZONE, &vendor.keygen("one", "--aloi crawl --aloi-scope /public/*"));
    let reporting = format!(", report = true, key_file = '{}'", vendor.path("edge.key").display());
    let edge = Edge::start(&(acme.settings(&registry, &reporting) + NO_KERNEL));
    let request = vendor.get("/private", "one");
    assert_eq!([(); 2].map(|()| edge.verdict(&request)), ["200 pass", "403 nonce_reused"]);
    let reports = || acme.at(&registry, &format!("reports {ZONE}")).unwrap();
    wait_until("both reports", || ["scope-exceeded", "nonce_reused"].iter().all(|it| reports().contains(it)));

    assert_eq!([(); 5].map(|()| accuse(&own)), [200; 5]);
    assert_eq!(registry.lookup(ID)["is_revoked"], false);
    assert_eq!(accuse(&second), 200);
    assert_eq!(registry.lookup(ID)["is_revoked"], true);
    assert_holds(&run(&mut Registry::new(&acme.dns, "--revoke-quorum 1").command()).unwrap_err(), "1 is not in 2..");
}

#[test]
fn every_route_of_the_description_is_served() {
    let acme = Registrant::default();
    let registry = acme.registry("", "");
    let ask = |target: &str| Client::new(registry.address).ask(get(target, ""));
    let description = ask("/openapi.json").json();
    let paths = description["paths"].as_object().unwrap();
    for (path, methods) in paths {
        let values = [("{id}", ID), ("{after}", "0"), ("{known}", "1"), ("{size}", "1"), ("{index}", "0")];
        let target = values.iter().fold(path.clone(), |path, (name, value)| path.replace(name, value));
        if methods.get("get").is_some() {
            assert_eq!(ask(&target).status, 200, "{path}");
            continue;
        }
        // With none of its fields, the registry asks for the first that the description requires.
        let body = &methods["post"]["requestBody"]["content"]["application/json"]["schema"];
        let field = body["properties"]["payload"]["contentSchema"]["allOf"][1]["required"][1].as_str().unwrap();
        let payload =
            json!({ "registry": registry.key, "ts": now(), "nonce": "AAAA", "action": path[1..] }).to_string();
        let signed = format!("saip-registry/1 request\n{payload}");
        let sig = saip_proto::registry::Blob(saip_proto::SigningKey::sign(&key(9), signed.as_bytes()).into());
        let envelope = json!({ "payload": payload, "key": key(9).public_key(), "sig": sig });
        assert_holds(&registry.post(&path[1..], &envelope.to_string()).detail(), &format!("missing field `{field}`"));
    }
    assert!(paths.len() >= 19, "{}", paths.len());
}
