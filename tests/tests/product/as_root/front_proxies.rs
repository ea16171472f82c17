//! Real proxies with the files of `deploy/proxies`, in a namespace where their ports are free.

use std::net::SocketAddr;

use saip_tests::agent::{GOOD, ROGUE, Signing, anonymous, forged, get, signed, signed_with};
use saip_tests::client::{Client, Reply, connect};
use saip_tests::dns::{self, Dns, Meddling, Relay};
use saip_tests::edge::{Edge, Setup};
use saip_tests::namespace::Namespace;
use saip_tests::origin;
use saip_tests::process::{PATIENCE, Process, free_address, in_repository, system, wait_until};
use saip_tests::vendor::{Vendor, ZONE, with_lines};

use crate::assert_holds;
use crate::dns::txt;

const ENVOY_TLS: &str = "
          transport_socket:
            name: tls
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                tls_certificates: [{ certificate_chain: { filename: tls.crt }, private_key: { filename: tls.key } }]";

/// Runs a proxy on its shipped `file`, checks what all have in common, and gives its answer to a signed body.
/// `secure` turns TLS on, after `plain`.
fn drive(file: &str, [plain, secure]: [&str; 2], program: &str, arguments: &str) -> Reply {
    Namespace::default().enter();
    let (site, vendor) = (origin::echo().replace("http://", ""), Vendor::default());
    let records = vendor.saip("keygen --protocol apertoid --id vendor.example.apertoid.helper --out key");
    let dns = Dns::start(&[
        (ZONE, dns::Signing::Unsigned, &records),
        ("slow.example", dns::Signing::Unsigned, &txt("_saip", 2)),
    ]);
    let relay = Relay::start(free_address(), dns.authority, Meddling::Delay(std::time::Duration::from_millis(300)));
    let setup = Setup::new("", &dns.settings(relay.address, "off"));
    let shipped = |name| {
        std::fs::read_to_string(in_repository("deploy/proxies").join(name))
            .unwrap()
            .replace("127.0.0.1:3000", &site)
            .replace(": 3000", &format!(": {}", &site[10..]))
            .replace(plain, &[plain, secure].concat())
    };
    let mut config: toml::Table = std::fs::read_to_string(setup.path("edge.toml")).unwrap().parse().unwrap();
    config.extend(shipped("edge.toml").parse::<toml::Table>().unwrap());
    let nginx = "daemon off; master_process off; pid pid; error_log stderr; events {} http { access_log off; include nginx.conf; }";
    for (name, text) in [("edge.toml", config.to_string()), (file, shipped(file)), ("main.conf", nginx.into())] {
        std::fs::write(setup.path(name), text).unwrap();
    }
    let edge: Edge = setup.start();
    let folder = edge.setup.folder.path();
    let _proxy = Process::start(system(program, arguments).current_dir(folder).env("HOME", folder));
    let front = SocketAddr::from(([127, 0, 0, 1], 8080));
    let try_ask =
        |request: &str| Client::over(connect("127.0.0.7".parse().ok(), front, PATIENCE)?, true).try_ask(request);
    let ask = |request: &str| try_ask(request).unwrap();
    wait_until("the proxy", || try_ask(&anonymous()).is_ok_and(|reply| reply.status == 200));

    let request = Signing { target: "/a%20b/../c?d=%2F", ..Signing::by(GOOD) }.request_with("SAIP-Claimed-Id: x\r\n");
    let reply = ask(&request);
    assert_eq!(
        ["saip-result", "saip-class", "saip-verified-id", "saip-claimed-id"].map(|name| reply.upstream(name)),
        ["pass", "3", GOOD, ""]
    );
    assert_eq!(ask(&request).verdict(), "403 nonce_reused");
    assert_eq!(ask(&with_lines(&request, "X-Request-Id: 1\r\n")).verdict(), "403 nonce_reused");
    assert_eq!(ask(&signed_with(2, "slow.example.t.x")).verdict(), "200 pass");
    let forgeries =
        format!("SAIP-Verified-Id: {GOOD}\r\nSAIP-Class: 3\r\nX-Forwarded-Host: a\r\nX-Forwarded-Proto: ftp\r\n");
    let reply = ask(&get("/", &forgeries));
    assert_eq!(["x-forwarded-host", "x-forwarded-proto"].map(|name| reply.upstream(name)), ["site.example", "https"]);
    assert_eq!(["saip-verified-id", "saip-class"].map(|name| reply.upstream(name)), ["", "0"]);
    for listed in ["SAIP-Class", "keep-alive,saip-class", "X-Other\r\nConnection: SAIP-RESULT, SAIP-CLASS"] {
        let reply = ask(&Signing::by(GOOD).request_with(&format!("Connection: {listed}\r\n")));
        assert_eq!([reply.verdict(), reply.upstream("saip-class")], ["200 pass", "3"], "{listed}");
    }
    if program.ends_with("caddy") {
        // The test's own site cannot read this target, so its refusal shows that the edge has let the request by.
        let anonymous_requests = || edge.count("/requests/anonymous");
        let before = anonymous_requests();
        ask(&get(r#"/?q={"a":1}"#, ""));
        assert!(anonymous_requests() > before);
    }

    edge.command(&format!("throttle {ROGUE} --rate 1/day"));
    ask(&signed(ROGUE));
    let signed_body = ask(&vendor.post("/", "hello", "key"));
    *relay.meddling.lock() = Meddling::Fail;
    let refusals = [forged(GOOD), get("/", "SAIP: ?\r\n"), signed(ROGUE), signed("unserved.example.t.x")]
        .map(|request| ask(&request));
    assert_eq!(
        refusals.each_ref().map(Reply::verdict),
        ["403 sig_invalid", "400 malformed", "429 throttled", "503 temperror"]
    );
    assert!(refusals.iter().all(|reply| !reply.detail().is_empty()) && !refusals[2].header("retry-after").is_empty());
    *relay.meddling.lock() = Meddling::None;
    for bodiless in [vendor.post("/", "", "key").replace("Content-Length: 0\r\n", ""), vendor.get("/", "key")] {
        let reply = ask(&(with_lines(&bodiless, "Transfer-Encoding: chunked\r\n") + "1\r\nx\r\n0\r\n\r\n"));
        assert!(reply.status == 403 || reply.json()["body_len"] == 0, "a body has been added: {reply:?}");
    }
    assert_eq!(ask(&vendor.get("/", "key")).verdict(), "200 pass");
    edge.command("block 127.0.0.7");
    assert_eq!(ask(&get("/", "X-Forwarded-For: 192.0.2.1\r\n")).verdict(), "403 blocked");
    signed_body
}

/// Its file has a `try_files`, so it asks twice for each request.
#[test]
fn nginx() {
    assert_holds(
        &drive(
            "nginx.conf",
            ["listen 8080", " ssl; ssl_certificate tls.crt; ssl_certificate_key tls.key"],
            "nginx",
            "-c main.conf -p .",
        )
        .detail(),
        "front proxy has not sent",
    );
}

fn drive_caddy(program: &str) {
    assert_holds(
        &drive("Caddyfile", [":8080 {", "\ntls tls.crt tls.key"], program, "run").detail(),
        "front proxy has not sent",
    );
}

#[test]
fn caddy() {
    drive_caddy("caddy");
}

/// It does not copy an empty header over the client's.
#[test]
fn caddy_2_11_1() {
    drive_caddy(in_repository("target/caddy-2.11.1/bin/caddy").to_str().unwrap());
}

#[test]
fn caddy_2_11_2() {
    drive_caddy(in_repository("target/caddy-2.11.2/bin/caddy").to_str().unwrap());
}

#[test]
fn envoy() {
    let program = in_repository("target/peers/bin/envoy");
    assert_eq!(
        drive(
            "envoy.yaml",
            ["http.router.v3.Router", ENVOY_TLS],
            program.to_str().unwrap(),
            "-c envoy.yaml --concurrency 1 --disable-hot-restart"
        )
        .verdict(),
        "200 pass"
    );
}

#[test]
fn traefik() {
    let program = in_repository("target/traefik/bin/traefik");
    let tls = "\ntls: { stores: { default: { defaultCertificate: { certFile: tls.crt, keyFile: tls.key } } } }";
    let arguments = "--providers.file.filename=traefik-dynamic.yaml --entryPoints.web.address=:8080 --entryPoints.web.http.tls=true --entryPoints.web.http.sanitizePath=false --global.checkNewVersion=false";
    assert_eq!(
        drive("traefik-dynamic.yaml", ["Traefik 3.", tls], program.to_str().unwrap(), arguments).verdict(),
        "200 pass"
    );
}

#[test]
fn haproxy() {
    assert_eq!(
        drive(
            "haproxy.cfg",
            ["proxy_protocol = true", "\ntls = { certificate = 'tls.crt', key = 'tls.key' }"],
            "haproxy",
            "-db -f haproxy.cfg"
        )
        .verdict(),
        "200 pass"
    );
}
