//! Other implementations of ApertoID and Web Bot Auth, each way, through an edge over TLS.

use saip_proto::web_bot_auth::WebKey;
use saip_tests::agent::{get, key};
use saip_tests::directory::{Directory, FETCHING};
use saip_tests::edge::{Edge, TLS};
use saip_tests::peer::{interpreter, peer};
use saip_tests::process::run;
use saip_tests::vendor::{Vendor, edge_with, post};
use serde_json::{Value, json};

use crate::assert_holds;
use crate::explain::explain_saved;
use crate::web_bot_auth::published;

const URL: &str = "https://site.example/a%20b?q=x+y&r=%C3%A9";
const TARGET: &str = "/a%20b?q=x+y&r=%C3%A9";

fn jwk(vendor: &Vendor) -> Value {
    serde_json::from_slice(&std::fs::read(vendor.path("key")).unwrap()).unwrap()
}

fn fields(lines: &str) -> Value {
    lines.lines().map(|line| line.split_once(": ").unwrap()).collect()
}

#[test]
fn the_apertoid_package_and_saip_accept_each_other() {
    let vendor = Vendor::default();
    let zone = vendor.saip("keygen --protocol apertoid --id vendor.example.apertoid.helper --out key");
    let (edge, _dns) = edge_with(&zone, TLS);
    let job = json!({ "do": "sign_apertoid", "jwk": jwk(&vendor), "domain": "Vendor.Example", "selector": "helper", "target": TARGET, "body": "café" });
    assert_eq!(edge.verdict(post(TARGET, &peer("peer.py", &job).unwrap(), "café")), "200 pass");

    let records: Value =
        zone.lines().map(|line| (line.split(' ').next().unwrap(), line.split('"').nth(1).unwrap())).collect();
    let header = &fields(&vendor.saip(&format!("sign --key key -d café {URL}")))["ApertoID-Signature"];
    let verify = |body| {
        peer(
            "peer.py",
            &json!({ "do": "verify_apertoid", "records": records, "header": header, "target": TARGET, "body": body, "url": "https://vendor.example/" }),
        )
    };
    verify("café").unwrap();
    assert!(verify("other").unwrap_err().contains("sig_invalid"));
}

#[test]
fn http_message_signatures_and_saip_accept_each_other_with_every_algorithm() {
    let edge = Edge::start(&format!("{TLS}{FETCHING}"));
    let components = [
        "@method",
        "@authority",
        "@scheme",
        "@target-uri",
        "@request-target",
        "@path",
        "@query",
        "\"@query-param\";name=\"q\"",
        "\"@query-param\";name=\"r\"",
        "\"signature-agent\";key=\"a\"",
        "\"x-text\";bs",
        "x-text",
    ];
    for algorithm in ["ed25519", "p256", "rsa"] {
        let directory = Directory::default();
        let headers = json!({ "Signature-Agent": format!("z=\"https://other.example\", a=\"{}\"", directory.url), "X-Text": "a,  b" });
        let job = json!({ "do": "sign_message", "algorithm": algorithm, "url": URL, "headers": headers, "components": components });
        let printed = peer("peer.py", &job).unwrap();
        let (keys, lines) = printed.split_once('\n').unwrap();
        directory.serve(200, "", keys);
        let request = get(TARGET, &lines.replace('\n', "\r\n"));
        assert_eq!(
            [&request, &request.replace("a,  b", "a, b")].map(|request| edge.verdict(request)),
            ["200 pass", "403 sig_invalid"],
            "{algorithm}"
        );
    }
    let (vendor, _directory) = published();
    for form in ["", "--dictionary"] {
        let headers = fields(&vendor.saip(&format!("sign --key key {form} -d body {URL}")));
        let verify = |url| {
            peer(
                "peer.py",
                &json!({ "do": "verify_message", "jwk": jwk(&vendor), "url": url, "headers": headers, "body": "body" }),
            )
        };
        verify(URL).unwrap();
        assert!(verify("https://other.example/").unwrap_err().contains("InvalidSignature"));
    }
}

#[test]
fn npms_web_bot_auth_and_saip_accept_each_other() {
    let (vendor, directory) = published();
    let edge = Edge::start(&format!("{TLS}{FETCHING}"));
    let node = |work, url, headers: &Value| {
        peer("peer.cjs", &json!({ "do": work, "jwk": jwk(&vendor), "url": url, "method": "GET", "headers": headers }))
    };
    let lines = node("sign", URL, &json!({ "Signature-Agent": format!("\"{}\"", directory.url) })).unwrap();
    assert_eq!(edge.verdict(get(TARGET, &lines.replace('\n', "\r\n"))), "200 pass");
    let headers = fields(&vendor.saip(&format!("sign --key key {URL}")));
    node("verify", URL, &headers).unwrap();
    assert!(node("verify", "https://other.example/", &headers).unwrap_err().contains("invalid signature"));
}

/// A request for `/` that a library from npm has signed with a new key, and the directory that has the key.
fn signed_in_node(mut job: Value) -> (String, Directory) {
    let directory = Directory::default();
    job["directory"] = directory.url.clone().into();
    let printed = peer("signers.cjs", &job).unwrap();
    let (keys, lines) = printed.split_once('\n').unwrap();
    directory.serve(200, "", keys);
    (get("/", &lines.replace('\n', "\r\n")), directory)
}

#[test]
fn npms_http_message_signatures_passes_with_every_algorithm() {
    let edge = Edge::start(&format!("{TLS}{FETCHING}"));
    for algorithm in ["ed25519", "ecdsa-p256-sha256", "rsa-pss-sha512"] {
        let job = json!({ "library": "http-message-signatures", "algorithm": algorithm, "salt": 64 });
        let (request, _directory) = signed_in_node(job);
        let verdicts = [&request, &request.replace("GET", "PUT")].map(|request| edge.verdict(request));
        assert_eq!(verdicts, ["200 pass", "403 sig_invalid"], "{algorithm}");
    }
}

#[test]
fn the_known_mistakes_of_libraries_are_refused_and_explain_names_them() {
    let edge = Edge::start(&format!("{TLS}{FETCHING}"));
    let (whole, empty) = ("has signed the whole field", "has signed an empty \"@query\"");
    let covering = |member, query| json!({ "library": "web-bot-auth", "member": member, "query": query });
    let cases: [(_, _, &[&str]); _] = [
        (covering(false, false), "200 pass", &[]),
        (covering(true, false), "403 sig_invalid", &[whole]),
        (covering(false, true), "403 sig_invalid", &[empty]),
        (covering(true, true), "403 sig_invalid", &[whole, empty]),
        (
            json!({ "library": "http-message-signatures", "algorithm": "rsa-pss-sha512" }),
            "403 sig_invalid",
            &["the RSA-PSS salt has 190 bytes"],
        ),
        (json!({ "library": "vestauth" }), "400 malformed", &["as vestauth does"]),
    ];
    for (job, verdict, mistakes) in cases {
        let (request, _directory) = signed_in_node(job);
        let text = explain_saved(&edge, &request);
        assert_eq!(
            (&*edge.verdict(&request), text.matches("likely mistake").count()),
            (verdict, mistakes.len()),
            "{text}"
        );
        mistakes.iter().for_each(|mistake| assert_holds(&text, mistake));
        if verdict.ends_with("sig_invalid") {
            let text = explain_saved(&edge, request.replace("site.example", "other.example"));
            assert!(mistakes.iter().all(|mistake| !text.contains(mistake)), "{text}");
        }
    }
}

#[test]
fn rusts_web_bot_auth_passes() {
    use web_bot_auth::components::{CoveredComponent, DerivedComponent};
    use web_bot_auth::message_signatures::{MessageSigner, UnsignedMessage};

    #[derive(Default)]
    struct Lines(String);

    impl UnsignedMessage for Lines {
        fn fetch_components_to_cover(&self) -> indexmap::IndexMap<CoveredComponent, String> {
            [(CoveredComponent::Derived(DerivedComponent::Authority { req: false }), "site.example".into())].into()
        }

        fn register_header_contents(&mut self, input: String, signature: String) {
            self.0 = format!("Signature-Input: sig1={input}\r\nSignature: sig1={signature}\r\n");
        }
    }

    let keyid = WebKey::Ed25519(key(7).public_key()).thumbprint();
    let (signer, mut lines) =
        (MessageSigner { keyid, nonce: "n".into(), tag: "web-bot-auth".into() }, Lines::default());
    let (lifetime, algorithm) = (std::time::Duration::from_secs(60), web_bot_auth::keyring::Algorithm::Ed25519);
    signer.generate_signature_headers_content(&mut lines, lifetime, algorithm, &vec![7; 32]).unwrap();
    let edge =
        Edge::start(&format!("{TLS}key = [{{ subject = 'rust.example.*.*', public = '{}' }}]", key(7).public_key()));
    assert_eq!(edge.verdict(get("/", &lines.0)), "200 pass");
}

#[test]
fn the_manuals_examples_sign_requests_that_pass() {
    let (vendor, directory) = published();
    let edge = Edge::start(&format!("{TLS}{FETCHING}"));
    for example in ["docs/examples/sign.py", "docs/examples/sign.cjs"] {
        let verdict = |url| {
            let lines = run(interpreter(example).arg(vendor.path("key")).args([&*directory.url, url])).unwrap();
            edge.verdict(get(TARGET, &lines.replace('\n', "\r\n")))
        };
        let urls = [URL, "https://Site.Example:443/", "https://other.example/"];
        assert_eq!(urls.map(verdict), ["200 pass", "200 pass", "403 sig_invalid"], "{example}");
    }
}

#[test]
fn saip_request_speaks_both_protocols() {
    let (vendor, _directory) = published();
    let (edge, _dns) = edge_with(
        &vendor.saip("keygen --protocol apertoid --id vendor.example.apertoid.a --out aperto"),
        &format!("{TLS}{FETCHING}"),
    );
    for (key, protocol) in [("key", "web-bot-auth"), ("aperto", "apertoid")] {
        let printed = vendor.saip(&format!(
            "request --key {key} -d body --ca-file {} https://{}",
            edge.setup.path("tls.crt").display(),
            edge.address
        ));
        let account: Value = serde_json::from_str(&printed).unwrap();
        assert_eq!(
            [&account["headers"]["saip-result"], &account["headers"]["saip-protocol"], &account["body_start"]],
            ["pass", protocol, "body"]
        );
    }
}
