//! Forged headers, odd targets and heads that are too large.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use saip_tests::agent::{GOOD, Signing, get};
use saip_tests::process::{run, system};

use super::front::{Front, Proxy};

pub fn only_the_edge_sets_the_identity_headers(front: &Front) {
    let forgeries = format!(
        "SAIP-Verified-Id: {GOOD}\r\nSAIP-Class: 3\r\nsaip-class: 3\r\nSAIP-Protocol: saip\r\nSAIP-Result: pass\r\n\
         X-Forwarded-Host: a\r\nX-Forwarded-Proto: ftp\r\n"
    );
    let reply = front.ask(get("/", &forgeries));
    assert_eq!(["x-forwarded-host", "x-forwarded-proto"].map(|name| reply.upstream(name)), ["site.example", "https"]);
    assert_eq!(
        ["saip-verified-id", "saip-class", "saip-protocol", "saip-result"].map(|name| reply.upstream(name)),
        ["", "0", "", "anonymous"]
    );
    for name in ["saip_verified_id", "saip-verified_id", "saip.class"] {
        let reply = front.ask(get("/", &format!("{name}: forged\r\n")));
        assert!([200, 400].contains(&reply.status) && reply.upstream(name).is_empty(), "{name}: {reply:?}");
    }
    for listed in ["SAIP-Class", "keep-alive,saip-class", "X-Other\r\nConnection: SAIP-RESULT, SAIP-CLASS"] {
        let reply = front.ask(Signing::by(GOOD).request_with(&format!("Connection: {listed}\r\n")));
        assert_eq!([reply.verdict(), reply.upstream("saip-class")], ["200 pass", "3"], "{listed}");
    }
}

pub fn an_odd_target_is_served_and_ruled(front: &Front) {
    let ask =
        |target: &[u8]| front.ask([b"GET ", target, b" HTTP/1.1\r\nHost: site.example\r\n\r\n"].concat()).verdict();
    let targets: [&[u8]; 5] = [br#"/?q={"a":"<b>"}"#, b"/?a=%zz;b|c^", b"/a`b", b"/caf\xE9", b"/?q=caf\xE9"];
    for target in targets {
        // Envoy itself refuses raw bytes in HTTP/1.
        if front.proxy == Proxy::Envoy && !target.is_ascii() {
            continue;
        }
        assert_eq!(ask(target), "200 anonymous", "{}", target.escape_ascii());
        assert_eq!(ask(&[b"/admin", target].concat()), "403 anonymous", "{}", target.escape_ascii());
    }
    assert_eq!(front.ask(get("/admin/a", "X-Forwarded-Uri: /\r\n")).verdict(), "403 anonymous");
}

pub fn raw_bytes_are_served_and_ruled_over_http2(front: &Front) {
    let status = |target: &[u8]| {
        let mut curl = system("curl", "--silent --insecure --http2 --noproxy * --write-out %{http_code} --output");
        curl.arg(front.vendor.path("answer")).args(["https://127.0.0.1:8080", "--request-target"]);
        run(curl.arg(OsStr::from_bytes(target))).unwrap()
    };
    assert_eq!([status(b"/caf\xE9"), status(b"/priv\xE9/a")], ["200", "403"]);
}

pub fn a_head_that_is_refused_keeps_its_status(front: &Front) {
    let lines: String = (0..150).map(|number| format!("X-{number}: a\r\n")).collect();
    let reply = front.ask(get("/", &lines));
    assert_eq!(reply.status, 431);
    assert!(front.proxy != Proxy::Nginx || reply.detail().contains("too many headers"), "{reply:?}");
    assert_eq!(front.ask(get("/", "").replace("site.example", "site.example:80:80")).status, 400);
}
