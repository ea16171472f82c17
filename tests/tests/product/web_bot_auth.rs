//! Web Bot Auth signatures.

use saip_proto::web_bot_auth::{Message, Signer, WebKey};
use saip_tests::agent::{self, get, now};
use saip_tests::client::{Client, connect};
use saip_tests::directory::{Directory, FETCHING};
use saip_tests::edge::{Edge, Setup, TLS};
use saip_tests::origin;
use saip_tests::process::PATIENCE;
use saip_tests::vendor::{Vendor, with_lines};

use crate::assert_holds;

/// A vendor whose key file `key` is published in a directory.
pub fn published() -> (Vendor, Directory) {
    let (vendor, directory) = (Vendor::default(), Directory::default());
    directory.serve(
        200,
        "",
        &vendor.saip(&format!("keygen --protocol web-bot-auth --directory {} --out key", directory.url)),
    );
    (vendor, directory)
}

/// A request that the rig's pinned key has signed at this time, with no `Signature-Agent`.
pub fn pinned(host: &str, created: u64) -> String {
    let message = Message { method: "GET", is_https: true, host, target: "/", headers: &Default::default() };
    let headers = Signer { key: &agent::vendor_key(), agent: None }
        .headers(&message, b"", (created, &[created as u8; 64]))
        .unwrap();
    get("/", &headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect::<String>())
        .replace("site.example", host)
}

#[test]
fn both_forms_of_signature_agent_pass_and_the_agent_is_ruled_by_host_or_thumbprint() {
    let (vendor, directory) = published();
    let edge = Edge::start(&format!("{TLS}{FETCHING}kernel.mode = 'off'"));
    let request = vendor.post("/a?b", "", "key");
    let id = format!(
        "localhost:{}.web-bot-auth.{}",
        directory.port,
        request.split("keyid=\"").nth(1).unwrap().split('"').next().unwrap()
    );
    for request in [&request, &request, &vendor.post("/", "body", "key --dictionary")] {
        let reply = edge.ask(request);
        assert_eq!(["saip-verified-id", "saip-protocol"].map(|name| reply.upstream(name)), [&id, "web-bot-auth"]);
    }
    assert_eq!(*directory.requests.lock(), ["GET /.well-known/http-message-signatures-directory HTTP/1.1"]);
    let forgeries = [
        request.replace("Host: site", "Host: other"),
        request.replace("?b", "?c"),
        vendor.post("/", "body", "key").replace("\nbody", "\nBODY"),
    ];
    assert_eq!(forgeries.map(|forged| edge.verdict(forged)), ["403 sig_invalid"; 3]);
    for subject in [id, format!("localhost:{}.*.*", directory.port)] {
        edge.command(&format!("block {subject}"));
        assert_eq!(edge.verdict(&request), "403 blocked");
        edge.command(&format!("clear {subject}"));
    }

    // A remembered signature still needs its key to be in the directory that it names.
    let elsewhere = format!("{}/users/Eve.json", directory.url);
    let reply = edge.ask(vendor.post("/", "", &format!("key --directory {elsewhere}?v=1")));
    assert!(reply.upstream("saip-verified-id").starts_with(&format!("{elsewhere}.web-bot-auth.")));
    edge.command(&format!("block {elsewhere}.*.*"));
    assert_eq!(
        [vendor.post("/", "", &format!("key --directory {elsewhere}")), request].map(|request| edge.verdict(request)),
        ["403 blocked", "200 pass"]
    );
}

#[test]
fn a_signature_that_lacks_what_it_needs_is_refused_with_the_cause() {
    let (vendor, _directory) = published();
    let edge = Edge::start(&format!("{TLS}{FETCHING}"));
    let request = vendor.post("/", "", "key");
    let input = request.lines().find(|line| line.starts_with("Signature-Input")).unwrap();
    let many =
        |count| (0..count).map(|label| format!("s{label}=();tag=\"web-bot-auth\"")).collect::<Vec<_>>().join(",");
    for (from, to, verdict, cause) in [
        (
            "(\"@authority\" \"@method\" \"@target-uri\" \"signature-agent\")",
            "()",
            "400 malformed",
            "must cover \"@authority\"",
        ),
        (" \"signature-agent\"", "", "400 malformed", "must cover its Signature-Agent"),
        (";expires=", ";other=", "400 malformed", "needs `expires`"),
        ("\"@method\"", "\"x-absent\"", "400 malformed", "\"x-absent\" cannot be signed"),
        ("Signature: sig1", "Signature: sig2", "400 malformed", "lacks the bytes"),
        ("https://localhost", "http://localhost", "400 malformed", "must be a URL like"),
        (input, &format!("Signature-Input: {}", many(5)), "400 malformed", "at most 4 signatures"),
        (input, &format!("Signature-Input: {}", many(1000)), "400 malformed", "longer than 8 KiB"),
        ("alg=\"ed25519\"", "alg=\"hmac-sha256\"", "403 key_mismatch", "`alg` is not ed25519"),
        (";expires=", ";expires=1", "403 timestamp_invalid", "may last 86400 s"),
        ("\"\r\nSignature-Input", "\";type=cimd\r\nSignature-Input", "403 key_unknown", "ignored for its parameters"),
        ("keyid=\"", "keyid=\"x", "403 key_unknown", "has no key whose thumbprint"),
        ("\";alg", "\";keyid=\"poqkLGiymh_W0uP6PZFw-dvez3QJT5SolqXBCW38r0U\";alg", "403 key_unknown", "test key"),
    ] {
        let reply = edge.ask(request.replace(from, to));
        assert_eq!(reply.verdict(), verdict, "{cause}");
        assert_holds(&reply.detail(), cause);
    }
    let others = edge.ask(request.replace("tag=\"web-bot-auth\"", "tag=\"web-bot-auth-not\""));
    assert!(others.verdict() == "200 anonymous" && others.upstream("signature").starts_with("sig1=:"));
}

#[test]
fn each_of_several_signatures_must_verify_and_the_applications_own_pass_untouched() {
    let (vendor, _directory) = published();
    let edge = Edge::start(&format!("{TLS}{FETCHING}"));
    let [first, second] = [(); 2].map(|()| vendor.post("/", "", "key"));
    let lines: String = second
        .lines()
        .filter(|line| line.contains("sig1="))
        .map(|line| line.replace("sig1=", "sig2=") + "\r\n")
        .collect();
    let own = "Signature-Input: app=(\"@path\");keyid=\"k\"\r\nSignature: app=:AAAA:\r\n";
    assert_eq!(edge.verdict(with_lines(&first, &format!("{lines}{own}"))), "200 pass");
    assert_eq!(edge.verdict(with_lines(&first, &lines.replace("nonce=\"", "nonce=\"x"))), "403 sig_invalid");
}

#[test]
fn a_pinned_key_verifies_under_its_own_subject_within_a_minute_of_skew() {
    let edge = Edge::start(&format!("{TLS}web_bot_auth.hosts = ['*.example']"));
    let thumbprint = WebKey::Ed25519(agent::vendor_key().public_key()).thumbprint();
    assert_eq!(
        edge.ask(pinned("Site.Example:443", now())).upstream("saip-verified-id"),
        format!("acme.example.web-bot-auth.{thumbprint}")
    );
    let verdicts = [now() + 30, now() - 330, now() + 120, now() - 420]
        .map(|created| edge.verdict(pinned("site.example", created)));
    assert_eq!(verdicts, ["200 pass", "200 pass", "403 timestamp_invalid", "403 timestamp_invalid"]);
    assert_holds(&edge.ask(pinned("elsewhere.test", now())).detail(), "not this site's");
}

#[test]
fn the_sites_hosts_are_taken_from_its_listeners_or_a_warning_says_that_they_cannot_be() {
    let identity = rcgen::generate_simple_self_signed(["localhost", "site.example"].map(String::from)).unwrap();
    let routes = format!("listen.upstream = ''\nlisten.upstreams.'site.example' = '{}'\n", origin::echo());
    let behind = "listen.trusted_proxies = ['127.0.0.1']\n";
    let own = "listen.tls = { certificate = 'own.crt', key = 'own.key' }\n";
    for (settings, other, warns) in [
        (own.to_owned(), "403 sig_invalid", false),
        (format!("{behind}{routes}"), "403 sig_invalid", false),
        (format!("{behind}web_bot_auth.hosts = ['site.example']"), "403 sig_invalid", false),
        (format!("{behind}{own}"), "200 pass", true),
        (behind.to_owned(), "200 pass", true),
        (TLS.to_owned(), "200 pass", true),
    ] {
        let setup = Setup::new(&origin::echo(), &settings);
        std::fs::write(setup.path("own.crt"), identity.cert.pem()).unwrap();
        std::fs::write(setup.path("own.key"), identity.signing_key.serialize_pem()).unwrap();
        let edge = setup.start();
        let verdict = |host| {
            let request = pinned(host, now()).replace(&format!("Host: {host}"), "Host: site.example");
            let lines = format!("X-Forwarded-Proto: https\r\nX-Forwarded-Host: {host}\r\n");
            let request = if settings.contains(behind) { with_lines(&request, &lines) } else { pinned(host, now()) };
            let socket = connect(None, edge.address, PATIENCE).unwrap();
            match settings.contains(own) {
                true => Client::trusting(socket, identity.cert.der()).ask(request).verdict(),
                false => Client::over(socket, edge.is_tls).ask(request).verdict(),
            }
        };
        assert_eq!(["site.example", "elsewhere.test"].map(verdict), ["200 pass", other], "{settings}");
        assert_eq!(edge.process.log().contains("`web_bot_auth.hosts` is not set"), warns, "{settings}");
    }
    assert!(!Edge::start("").process.log().contains("web_bot_auth.hosts"));
}

#[test]
fn https_and_the_host_can_come_from_a_trusted_proxy_alone() {
    let edge = Edge::start("listen.trusted_proxies = ['127.0.0.2']");
    let forwarded = with_lines(
        &pinned("site.example", now()).replace("Host: site.example", "Host: inner"),
        "X-Forwarded-Proto: https\r\nX-Forwarded-Host: site.example\r\n",
    );
    assert_eq!(
        [edge.verdict(&forwarded), Client::from("127.0.0.2", edge.address).ask(&forwarded).verdict()],
        ["403 insecure_transport", "200 pass"]
    );
}

#[test]
fn single_use_demands_a_nonce_and_a_refusal_for_want_of_a_signature_asks_for_one() {
    let edge = Edge::start(&format!("{TLS}web_bot_auth.single_use = true\nclasses.anonymous = 'reject'"));
    let request = pinned("site.example", now());
    assert_eq!([(); 2].map(|()| edge.verdict(&request)), ["200 pass", "403 nonce_reused"]);
    let wanted = r#"sig1=("@authority" "signature-agent";key="sig1");created;expires;tag="web-bot-auth""#;
    let forged = request.replace("GET / ", "GET /other ");
    let stale = pinned("site.example", now() - 3600);
    let offers =
        [(); 2].map(|()| edge.ask(request.replace(";nonce=", ";other=")).header("accept-signature").to_owned());
    assert!(offers[0] != offers[1] && offers[0].starts_with(&format!("{wanted};nonce=\"")), "{offers:?}");
    for refused in [&request, &forged, &stale, &agent::anonymous()] {
        assert_eq!(edge.ask(refused).header("accept-signature"), wanted, "{refused}");
    }
    edge.command("block acme.example.*.*");
    assert_eq!(edge.ask(&request).header("accept-signature"), "");
}
