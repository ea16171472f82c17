//! ApertoID: its records, its policy, and the bodies that it signs.

use saip_tests::agent::{GOOD, ROGUE, Signing, get, now};
use saip_tests::client::Client;
use saip_tests::edge::TLS;
use saip_tests::origin::checksum;
use saip_tests::process::wait_until;
use saip_tests::vendor::{Vendor, ZONE, edge_with, with_lines};

use crate::assert_holds;

const ID: &str = "vendor.example.apertoid.helper";

/// Makes the key file `file` for the agent `helper`, and gives its two records.
fn keygen(vendor: &Vendor, file: &str, flags: &str) -> String {
    vendor.saip(&format!("keygen --protocol apertoid --id {ID} --out {file} {flags}"))
}

/// The quoted text of the agent's own record.
fn declaration(records: &str) -> &str {
    records.rsplit_once(" TXT ").unwrap().1.trim()
}

#[test]
fn a_signed_request_passes_once_over_https_and_binds_its_method_target_and_body() {
    let vendor = Vendor::default();
    let records = keygen(&vendor, "key", "");
    let (edge, _dns) = edge_with(&records, TLS);
    let request = vendor.post("/mcp?a=%20", "café", "key");
    let forgeries = [request.replace("caf", "CAF"), request.replace("POST", "PUT"), request.replace("%20", "+")];
    assert_eq!(forgeries.map(|forged| edge.verdict(forged)), ["403 sig_invalid"; 3]);
    let reply = edge.ask(&request);
    assert_eq!(
        ["saip-verified-id", "saip-protocol", "saip-class"].map(|name| reply.upstream(name)),
        [ID, "apertoid", "3"]
    );
    assert_eq!(
        (reply.json()["body_start"].as_str(), edge.verdict(&request)),
        (Some("café"), "403 nonce_reused".into())
    );
    let (start, rest) = request.split_once("; n=").unwrap();
    assert_eq!(edge.verdict(format!("{start}; N={}{}", rest[..16].to_uppercase(), &rest[16..])), "403 nonce_reused");
    assert_eq!(edge.verdict(request.replace("; t=", "; t=1")), "403 timestamp_invalid");
    assert_eq!(edge.verdict(request.replace("; t=", "; x=")), "400 malformed");
    edge.command("block vendor.example.*.*");
    assert_eq!(edge.verdict(vendor.get("/", "key")), "403 blocked");

    let (plain, _dns) = edge_with(&records, "");
    let secured = with_lines(&vendor.get("/", "key"), "X-Forwarded-Proto: https\r\n");
    assert_eq!(plain.verdict(&secured), "403 insecure_transport");
    assert_eq!(Client::from("127.0.0.2", plain.address).ask(&secured).verdict(), "200 pass");
}

#[test]
fn each_kind_of_record_has_its_result() {
    let vendor = Vendor::default();
    let records = keygen(&vendor, "key", "");
    let own = declaration(&records);
    let include = |name: &str| format!("\"v=APERTOID1; include={name}._apertoid.vendor.example\"");
    let cases = [
        ("one", include("helper"), "200 pass"),
        ("two", include("one"), "200 pass"),
        ("three", include("two"), "503 temperror"),
        ("loop", include("loop"), "503 temperror"),
        ("lost", include("nowhere"), "503 temperror"),
        ("revoked", format!("{own}\nrevoked._apertoid TXT \"v=APERTOID1; url=; url=; STATUS=revoked\""), "403 revoked"),
        ("through", include("revoked"), "403 revoked"),
        ("upper", own.replace("pk=", "PK="), "200 pass"),
        ("twice", own.replace("k=ed25519", "k=ed25519; K=ed25519"), "403 permerror"),
        ("late", own.replace("exp=", "exp=1; x="), "403 expired"),
        ("keyless", "\"v=APERTOID1; url=https://vendor.example\"".into(), "403 key_unknown"),
        ("absent", "\"url=https://vendor.example; v=APERTOID1\"".into(), "403 permerror"),
    ];
    let zone: String = cases.iter().map(|(name, text, _)| format!("{name}._apertoid TXT {text}\n")).collect();
    let (edge, _dns) = edge_with(&format!("{records}{zone}a._apertoid.sub TXT {own}"), TLS);
    for (name, _, verdict) in &cases {
        assert_eq!(
            edge.verdict(vendor.get("/", &format!("key --id vendor.example.apertoid.{name}"))),
            *verdict,
            "{name}"
        );
    }
    assert_holds(&edge.ask(vendor.get("/", "key --id vendor.example.apertoid.loop")).detail(), "loop back");
    assert_eq!(edge.verdict(vendor.get("/", "key --id sub.vendor.example.apertoid.a")), "403 key_unknown");
}

#[test]
fn a_lenient_domains_failures_are_class_1_at_six_a_minute_but_never_a_replay_or_a_revoked_agent() {
    let vendor = Vendor::default();
    let records = keygen(&vendor, "key", "--policy warn") + "gone._apertoid TXT \"v=APERTOID1; status=revoked\"";
    let (edge, _dns) = edge_with(&records, TLS);
    let served = vendor.post("/", "body", "key");
    assert_eq!(
        [&served, &served.replace("body", "BODY")].map(|request| edge.verdict(request)),
        ["200 pass", "403 nonce_reused"]
    );
    assert_eq!(edge.verdict(vendor.get("/", "key --id vendor.example.apertoid.gone")), "403 revoked");
    assert_eq!(edge.verdict(vendor.get("/", "key").replace("; t=", "; t=1")), "403 timestamp_invalid");
    let forged = vendor.post("/", "body", "key").replace("body", "BODY");
    let reply = edge.ask(&forged);
    assert_eq!(
        ["saip-result", "saip-class", "saip-claimed-id", "saip-verified-id"].map(|name| reply.upstream(name)),
        ["sig_invalid", "1", ID, ""]
    );
    assert_eq!(reply.json()["body_start"], "BODY");
    assert_eq!([(); 6].map(|()| edge.ask(&forged).status), [200, 200, 200, 200, 200, 429]);
    assert_eq!(edge.verdict(vendor.get("/", "key")), "200 pass");
}

#[test]
fn prev_must_be_the_last_keys_signature() {
    let vendor = Vendor::default();
    let brief = |file, flags| keygen(&vendor, file, flags).replace(" 300 ", " 1 ");
    let (edge, dns) = edge_with(&brief("old", ""), TLS);
    assert_eq!(edge.verdict(vendor.get("/", "old")), "200 pass");
    brief("stranger", "");
    for (file, flags, verdict) in
        [("wrong", "--previous-key stranger", "403 key_mismatch"), ("new", "--previous-key old", "200 pass")]
    {
        dns.publish(ZONE, &brief(file, flags));
        wait_until(verdict, || edge.verdict(vendor.get("/", file)) == verdict);
    }
}

#[test]
fn a_stripped_signature_is_refused_where_the_domain_rejects() {
    let crawler =
        |word, domain| format!("[[crawler]]\nuser_agent = '{word}'\ndomains = ['{domain}']\nproof = 'apertoid'\n");
    let zone = "_apertoid TXT \"v=APERTOID1; p=reject\"\n_apertoid.sub TXT \"v=APERTOID1; p=warn\"";
    let (edge, _dns) = edge_with(zone, &(crawler("Strict", ZONE) + &crawler("Lenient", "sub.vendor.example")));
    let verdict = |word| edge.verdict(get("/", &format!("User-Agent: {word}/1\r\n")));
    assert_eq!(["Strict", "Lenient"].map(verdict), ["403 unproven_claim", "200 anonymous"]);
}

#[test]
fn a_large_body_is_held_on_disk_and_reaches_the_upstream_intact() {
    let vendor = Vendor::default();
    let (edge, _dns) = edge_with(&keygen(&vendor, "key", ""), &format!("{TLS}limits.signed_body_mib = 64"));
    let body: String = (0..5_000_000).map(|number| format!("{number:8}")).collect();
    let before = edge.process.memory("VmRSS");
    let reply = edge.ask(with_lines(&vendor.post("/", &body, "key"), "Sum-Body: 1\r\n"));
    assert_eq!(
        (reply.verdict(), reply.json()["body_sum"].as_u64()),
        ("200 pass".into(), Some(checksum(0, body.as_bytes()).into()))
    );
    assert!(edge.process.memory("VmRSS") < before + body.len() / 2);

    let chunked = vendor
        .post("/", "abcdef", "key")
        .replace("Content-Length: 6", "Transfer-Encoding: chunked\r\nExpect: 100-continue\r\nTrailer: sum");
    let mut client = edge.client();
    assert_eq!(client.ask(chunked.strip_suffix("abcdef").unwrap()).status, 100);
    let account = client.ask("2\r\nab\r\n4\r\ncdef\r\n0\r\nsum: 7\r\n\r\n").json();
    assert_eq!([&account["body_start"], &account["trailers"]["sum"]], ["abcdef", "7"]);
}

#[test]
fn an_endless_or_stalled_body_is_refused_and_one_address_cannot_hold_all_the_room() {
    let vendor = Vendor::default();
    let (edge, _dns) = edge_with(
        &keygen(&vendor, "key", ""),
        &format!("{TLS}limits = {{ signed_body_mib = 1, held_bodies_mib = 2 }}\ntimeouts.body = '20s'"),
    );
    let head = |words: &str, framing: &str| vendor.post("/", "", words).replace("Content-Length: 0", framing);
    assert_eq!(edge.verdict(head("key", "Content-Length: 1048577")), "413 body_too_large");
    assert_eq!(edge.verdict(head("key --id vendor.example.apertoid.none", "Content-Length: 5")), "403 permerror");
    let chunks = |count| format!("10000\r\n{}\r\n", "a".repeat(1 << 16)).repeat(count);
    assert_eq!(edge.verdict(head("key", "Transfer-Encoding: chunked") + &chunks(17)), "413 body_too_large");

    let mut stalled = edge.client();
    stalled.write(head("key", "Transfer-Encoding: chunked") + &chunks(14)).unwrap();
    let large = || vendor.post("/", &"b".repeat(600_000), "key");
    let is_spilled = |entry: std::fs::DirEntry| {
        entry.path().metadata().is_ok_and(|file| file.len() > 750_000)
            && entry.path().read_link().is_ok_and(|to| to.to_string_lossy().contains("deleted"))
    };
    wait_until("the body to be held", || {
        std::fs::read_dir(format!("/proc/{}/fd", edge.process.id())).unwrap().flatten().any(is_spilled)
    });
    assert_holds(&edge.ask(large()).detail(), "too many signed bodies");
    let other =
        saip_tests::client::connect("127.0.0.3".parse().ok(), edge.address, saip_tests::process::PATIENCE).unwrap();
    assert_eq!(
        [Client::over(other, true).ask(large()).verdict(), edge.verdict(vendor.post("/", "small", "key"))],
        ["200 pass"; 2]
    );
    assert_holds(&stalled.ask("zz\r\n").detail(), "body is broken");
    assert_eq!(edge.verdict(large()), "200 pass");
}

#[test]
fn a_request_with_several_claims_must_pass_them_all_and_is_reported_under_the_first() {
    let vendor = Vendor::default();
    let (edge, _dns) = edge_with(&keygen(&vendor, "key", ""), &format!("{TLS}kernel.mode = 'off'"));
    let both = |id, target| {
        with_lines(
            &vendor.get(target, "key").replace(" /other ", " / "),
            &format!("SAIP: {}\r\n", Signing::by(id).value()),
        )
    };
    let reply = edge.ask(both(GOOD, "/"));
    assert_eq!(["saip-verified-id", "saip-protocol"].map(|name| reply.upstream(name)), [GOOD, "saip"]);
    assert_eq!(edge.verdict(both(GOOD, "/other")), "403 sig_invalid");
    edge.command(&format!("block {ROGUE}"));
    assert_eq!(edge.verdict(both(ROGUE, "/")), "403 blocked");
    edge.command(&format!("block {ID}"));
    assert_eq!(
        [both(GOOD, "/"), Signing::by(GOOD).request()].map(|request| edge.verdict(request)),
        ["403 blocked", "200 pass"]
    );
}

#[test]
fn the_window_can_be_wider_than_saips_and_a_pinned_key_needs_no_record() {
    let key = saip_tests::agent::key(5);
    let pinned = format!("key = [{{ subject = 'pinned.example.apertoid.*', public = '{}' }}]", key.public_key());
    let edge = saip_tests::edge::Edge::start(&format!("{TLS}apertoid.window = '600s'\n{pinned}"));
    let aged = |age: u64| {
        let value = saip_proto::apertoid::sign(
            &key,
            ("pinned.example", "a"),
            (now() - age, &age.to_be_bytes()),
            ("GET", "/", b""),
        );
        get("/", &format!("ApertoID-Signature: {value}\r\n"))
    };
    let old = aged(500);
    assert_eq!(
        [&old, &old, &aged(700)].map(|request| edge.verdict(request)),
        ["200 pass", "403 nonce_reused", "403 timestamp_invalid"]
    );
}
