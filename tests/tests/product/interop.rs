//! Other implementations of ApertoID and Web Bot Auth, each way, through an edge over TLS.

use std::path::Path;
use std::process::Command;

use saip_tests::agent::get;
use saip_tests::directory::{Directory, FETCHING};
use saip_tests::edge::{Edge, TLS};
use saip_tests::process::run;
use saip_tests::vendor::{Vendor, edge_with, post};
use serde_json::{Value, json};

use crate::web_bot_auth::published;

const URL: &str = "https://site.example/a%20b?q=x+y&r=%C3%A9";
const TARGET: &str = "/a%20b?q=x+y&r=%C3%A9";

fn peer(script: &str, job: &Value) -> Result<String, String> {
    let tests = Path::new(env!("CARGO_MANIFEST_DIR"));
    let installed = tests.join("../target/peers");
    let mut command = Command::new(if script.ends_with(".py") { installed.join("bin/python") } else { "node".into() });
    run(command
        .env("NODE_PATH", installed.join("node_modules"))
        .arg(tests.join("peers").join(script))
        .arg(job.to_string()))
}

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
