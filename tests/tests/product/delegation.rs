//! Class 2: networks, crawlers, client certificates and tokens. And MAC binding.

use std::io::BufReader;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use saip_tests::agent::{self, GOOD, get, now};
use saip_tests::asn::asn_file;
use saip_tests::client::{Client, Reply};
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::{Edge, Setup};
use saip_tests::vendor::{ID, Vendor, edge_with, with_lines};
use saip_tests::{origin, tls};

use crate::assert_holds;

fn ask_from(edge: &Edge, client: &str, request: &str) -> Reply {
    Client::from("127.0.0.2", edge.address).ask(with_lines(request, &format!("X-Forwarded-For: {client}\r\n")))
}

/// The verdict and, for a request that was served, its class and how it was named.
fn account(reply: &Reply) -> String {
    let named = ["verified", "claimed"].into_iter().find(|kind| !reply.upstream(&format!("saip-{kind}-id")).is_empty());
    format!("{} {} {}", reply.verdict(), reply.upstream("saip-class"), named.unwrap_or_default()).trim_end().into()
}

fn example(name: &str) -> String {
    let text = std::fs::read_to_string(format!("{}/../docs/examples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let mut config: toml::Table = text.parse().unwrap();
    config.remove("listen").unwrap();
    config.to_string()
}

#[test]
fn a_signature_from_outside_the_networks_is_partial_and_the_records_own_come_first() {
    let vendor = Vendor::default();
    let own = vendor.saip("keygen --id vendor.example.crawler.two --out own --ip 2001:db8::/32");
    let records = format!("{}{own}_saip TXT \"v=saip1; ip=192.0.2.0/24; asn=64496\"", vendor.keygen("key", ""));
    let (edge, _dns) = edge_with(&records, &asn_file(&vendor.path("")));
    let from = |(client, key)| account(&ask_from(&edge, client, &vendor.get("/", key)));
    assert_eq!(
        [("192.0.2.7", "key"), ("203.0.113.7", "key --rcert"), ("2001:db8::7", "own")].map(from),
        ["200 pass 3 verified"; 3]
    );
    assert_eq!([("198.51.100.7", "key"), ("192.0.2.7", "own")].map(from), ["200 partial 2 verified"; 2]);
}

#[test]
fn without_a_key_the_networks_decide_and_an_asn_needs_its_file() {
    let vendor = Vendor::default();
    vendor.keygen("key", "");
    let (edge, _dns) = edge_with(
        "_saip TXT \"v=saip1; ip=192.0.2.0/24\"\n_saip.sub TXT \"v=saip1; asn=64496\"",
        "classes.partial = '2/day'",
    );
    let from = |(client, key)| account(&ask_from(&edge, client, &vendor.get("/", key)));
    assert_eq!([("192.0.2.7", "key"), ("192.0.2.7", "key --pk")].map(from), ["200 partial 2 claimed"; 2]);
    assert_eq!([("192.0.2.7", "key"), ("192.0.2.8", "key --rcert")].map(from), ["429 throttled", "403 key_unknown"]);
    assert_eq!([("198.51.100.7", "key"), ("198.51.100.7", "key --pk")].map(from), ["403 delegation_invalid"; 2]);
    assert_eq!(from(("203.0.113.7", "key --id sub.vendor.example.a.b")), "403 key_unknown");
    let request = vendor.get("/", "key");
    assert_eq!([(); 2].map(|()| ask_from(&edge, "192.0.2.9", &request).verdict()), ["200 partial", "403 nonce_reused"]);
}

#[test]
fn the_example_unmasks_fake_crawlers() {
    let reverse =
        "1.2.0.192 PTR crawl-1.googlebot.com.\n2.2.0.192 PTR crawl-1.googlebot.com.\n3.2.0.192 PTR notgooglebot.com.";
    let dns = Dns::start(&[
        ("in-addr.arpa", Signing::Unsigned, reverse),
        ("com", Signing::Unsigned, "crawl-1.googlebot A 192.0.2.1\nnotgooglebot A 192.0.2.3"),
    ]);
    let edge = Edge::start(&format!(
        "{}listen.trusted_proxies = ['127.0.0.2']\n{}",
        dns.settings(dns.authority, "off"),
        example("crawlers.toml")
    ));
    let claim = "User-Agent: Mozilla/5.0 (compatible; GoogleBot/2.1)\r\n";
    let real = ask_from(&edge, "192.0.2.1", &get("/", claim));
    assert_eq!(
        [account(&real), real.upstream("saip-claimed-id")],
        ["200 partial 2 claimed", "google.com.crawler.googlebot"]
    );
    assert_eq!(
        ["192.0.2.2", "192.0.2.3", "192.0.2.4"].map(|client| ask_from(&edge, client, &get("/", claim)).verdict()),
        ["403 unproven_claim"; 3]
    );
    assert_eq!(ask_from(&edge, "192.0.2.4", &get("/", "User-Agent: Mozilla/5.0\r\n")).verdict(), "200 anonymous");

    let self_asserted = agent::Signing { proof: saip_proto::KeyProof::InHeader, ..agent::Signing::by("any.thing") };
    assert_eq!(ask_from(&edge, "192.0.2.4", &self_asserted.request_with(claim)).verdict(), "403 unproven_claim");
    edge.command("block google.com.*.*");
    assert_eq!(ask_from(&edge, "192.0.2.1", &get("/", claim)).verdict(), "403 blocked");
}

#[test]
fn the_example_has_the_four_tiers() {
    let key = format!("[[key]]\nsubject = '*.*.*'\npublic = '{}'", agent::vendor_key().public_key());
    let edge = Edge::start(&format!(
        "kernel = {{ mode = 'off', answers_per_second = 100000 }}\n{}\n{key}",
        example("tiers.toml")
    ));
    let limit = |request: &dyn Fn() -> String| {
        let (mut client, requests) = (edge.client(), (0..600).map(|_| request()).collect::<Vec<_>>());
        requests
            .iter()
            .map(|request| client.ask(request).detail())
            .find(|detail| !detail.is_empty())
            .unwrap_or_default()
    };
    assert_eq!(limit(&|| agent::signed("site.example.backup.one")), "");
    assert_holds(&limit(&|| agent::signed(GOOD)), "10/s");
    assert_holds(&limit(&agent::anonymous), "1/s");
    assert!(!limit(&|| agent::signed("partner.example.crawler.one")).contains("10/s"));
    assert_holds(&edge.command("status"), "partner.example.*.*: throttle each instance to 100/s");
}

#[test]
fn a_trusted_client_certificate_for_the_claimed_domain_gives_class_2() {
    let authority = || {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
    };
    let (trusted, other, vendor) = (authority(), authority(), Vendor::default());
    let dns = Dns::start(&[]);
    let settings = "listen.tls = { certificate = 'tls.crt', key = 'tls.key', client_ca_file = 'ca.crt' }
        crawler = [{ user_agent = 'VendorBot', domains = ['vendor.example'] }]";
    let setup = Setup::new(&origin::echo(), &format!("{}{settings}", dns.settings(dns.authority, "off")));
    std::fs::write(setup.path("ca.crt"), trusted.pem()).unwrap();
    let edge = setup.start();
    vendor.keygen("key", "");
    let verdicts = |issuer: &CertifiedIssuer<KeyPair>, name: &str| {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([name.into()]).unwrap().signed_by(&key, issuer).unwrap();
        let config = tls::client_builder()
            .with_client_auth_cert(vec![certificate.into()], key.serialize_der().try_into().unwrap());
        let session = rustls::ClientConnection::new(config.unwrap().into(), tls::name()).unwrap();
        let socket = edge.client().socket;
        let mut client = Client {
            stream: BufReader::new(Box::new(rustls::StreamOwned::new(session, socket.try_clone().unwrap()))),
            socket,
        };
        [vendor.get("/", "key"), get("/", "User-Agent: VendorBot\r\n"), agent::anonymous()]
            .map(|request| client.ask(request).verdict())
    };
    assert_eq!(verdicts(&trusted, "bots.vendor.example"), ["200 partial", "200 partial", "200 anonymous"]);
    for (issuer, name) in [(&trusted, "notvendor.example"), (&other, "vendor.example")] {
        assert_eq!(verdicts(issuer, name), ["403 key_unknown", "403 unproven_claim", "200 anonymous"]);
    }
    assert_eq!(edge.verdict(agent::anonymous()), "200 anonymous");
}

#[test]
fn a_token_holds_for_its_delegate_time_subject_and_paths_alone() {
    let vendor = Vendor::default();
    let records = vendor.keygen("master", "--vendor-wide") + &vendor.keygen("instance", "");
    let (edge, _dns) = edge_with(&records, &asn_file(&vendor.path("")));
    let record = vendor.saip("keygen --id vendor.example.crawler.cdn --out cdn");
    let key = format!("key:{}", record.split_once("pk=").unwrap().1.trim().trim_end_matches('"'));
    let try_token = |issuer: &str, to: &str, client, target, words: &str| {
        let token = vendor
            .saip(&format!("delegate --key {issuer} --to {to} --subject vendor.example.crawler.* --paths /public/*"));
        std::fs::write(vendor.path("token"), token).unwrap();
        ask_from(&edge, client, &vendor.get(target, &format!("{words} --token token")))
    };
    assert_eq!(account(&try_token("master", &key, "192.0.2.1", "/public/a", "cdn")), "200 pass 3 verified");
    for to in ["ip:203.0.113.0/28", "asn:64496"] {
        assert_eq!(account(&try_token("master", to, "203.0.113.1", "/public/a", "cdn")), "200 partial 2 claimed");
    }
    let ended = format!("{key} --from 1 --until {}", now() - 1);
    for (issuer, to, target, words, cause) in [
        ("master", &*key, "/public/../admin", "cdn", "`paths` do not cover"),
        (
            "master",
            &key,
            "/public/a",
            "cdn --id vendor.example.mailer.cdn",
            "is for vendor vendor.example, type crawler",
        ),
        ("master", &key, "/public/a", "instance", "another key"),
        ("master", &ended, "/public/a", "cdn", "the server's time is"),
        ("master", "ip:203.0.113.0/28", "/public/a", "cdn", "not 192.0.2.1"),
        ("master", "asn:64496", "/public/a", "cdn", "is not in"),
        ("instance", &key, "/public/a", "cdn --id vendor.example.crawler.one", "not signed by a vendor-wide key"),
    ] {
        let reply = try_token(issuer, to, "192.0.2.1", target, words);
        assert_eq!(reply.verdict(), "403 delegation_invalid");
        assert_holds(&reply.detail(), cause);
    }
    assert_holds(
        &edge.ask(vendor.get("/", "cdn --token token").replace("dt=\"", "dt=\"!")).detail(),
        "a token is a payload",
    );
}

#[test]
fn a_real_or_virtual_mac_must_be_the_records_and_be_proved() {
    let vendor = Vendor::default();
    let keygen = |(name, mac)| vendor.saip(&format!("keygen --id {ID}-{name} --out {name} {mac}"));
    let records =
        [("real", "--mac b8:27:eb:4a:3c:11"), ("virtual", "--mac virtual"), ("none", "")].map(keygen).concat();
    let lie = keygen(("lie", "--mac 02:00:00:00:00:01")).replace("=real", "=virtual");
    let (edge, _dns) = edge_with(&(records + &lie), "");
    assert_eq!(["real", "virtual --rcert", "none"].map(|key| edge.verdict(vendor.get("/", key))), ["200 pass"; 3]);
    let with_mac = |key: &str, mac: &str| {
        vendor.saip(&format!("keygen --id {ID}-{key} --same-key-as {key} --out {key}{} {mac}", mac.len()));
        vendor.get("/", &format!("{key}{}", mac.len()))
    };
    let proof_of =
        |request: &str| request.split('"').skip_while(|part| !part.ends_with("mac_proof=")).nth(1).unwrap().to_owned();
    let [first, second] = [(); 2].map(|()| vendor.get("/", "real"));
    for (request, cause) in [
        (with_mac("real", ""), "needs `mac` and `mac_proof`"),
        (with_mac("real", "--mac b8:27:eb:4a:3c:12"), "not the one in the key's record"),
        (with_mac("none", "--mac virtual"), "record has none"),
        (vendor.get("/", "lie"), "not the one that its key gives"),
        (second.replace(&proof_of(&second), &proof_of(&first)), "`mac_proof` is not"),
    ] {
        let reply = edge.ask(request);
        assert_eq!(reply.verdict(), "403 mac_invalid");
        assert_holds(&reply.detail(), cause);
    }
    assert_eq!(edge.verdict(second), "200 pass");
}
