//! `saip-edge explain`.

use std::process::Command;

use saip_tests::agent::{self, GOOD, Signing, now};
use saip_tests::directory::FETCHING;
use saip_tests::edge::{Edge, TLS};
use saip_tests::process::built;
use saip_tests::vendor::{ID, Vendor, edge_with};

use crate::assert_holds;

fn explain(edge: &Edge, arguments: &[&str]) -> String {
    let output = Command::new(built("saip-edge"))
        .args(["explain", "--config", "edge.toml"])
        .args(arguments)
        .current_dir(edge.setup.path(""))
        .output()
        .unwrap();
    let text = String::from_utf8(output.stdout).unwrap() + &String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.success(), !text.contains("saip-edge: "), "{text}");
    text
}

pub fn explain_saved(edge: &Edge, request: impl AsRef<[u8]>) -> String {
    std::fs::write(edge.setup.path("saved"), request).unwrap();
    explain(edge, &["saved"])
}

#[test]
fn each_step_is_shown_and_nothing_is_spent() {
    let vendor = Vendor::default();
    let (edge, _dns) = edge_with(&(vendor.keygen("key", "--vendor-wide") + "one._saip TXT \"\\027[2J\""), "");
    edge.command("throttle vendor.example.*.* --rate 1/day");
    let header = vendor.saip("sign --key key /a?b");
    let text = explain(&edge, &["-H", header.trim(), "https://site.example/a?b"]);
    for step in [
        "saip as vendor vendor.example, type crawler, instance one",
        "vendor.example.*.*: throttle to 1/day",
        "crawler-one._saip.vendor.example. TXT: no record",
        "v=saip1; pk=",
        ";method=GET;path=/a?b\n",
        "verdict         pass, served as class 3",
    ] {
        assert_holds(&text, step);
    }
    assert!(!text.contains('\u{1b}'));
    assert_eq!(edge.verdict(agent::get("/a?b", &header.replace('\n', "\r\n"))), "200 pass");
    edge.command(&format!("block {ID}"));
    assert_holds(&explain_saved(&edge, vendor.get("/", "key")), "blocked (403)");
}

#[test]
fn the_likely_mistake_is_named() {
    let edge = Edge::start("");
    let sent_as = |signed, sent| Signing { target: signed, ..Signing::by(GOOD) }.request().replacen(signed, sent, 1);
    let dated = |ts| Signing { stamp: agent::stamp(ts), ..Signing::by(GOOD) }.request();
    let valid = agent::signed(GOOD);
    for (request, mistake) in [
        (sent_as("/a@b?c", "/a%40b?c"), "signed a decoded path, `/a@b?c`"),
        (sent_as("/a", "/a?page=2"), "signed the path without its query"),
        (valid.replace("GET", "HEAD"), "signed the method GET"),
        (valid.replace("sig=\"", &format!("sig=\"{}\"; x=\"", "ab".repeat(64))), "is in hex"),
        (dated(now() + 7230), "clock is 2h"),
        (dated(now() - 7230), "at the request's own time it goes on"),
        (dated(now() * 1000), "in milliseconds"),
        (agent::forged(GOOD), "compare the signer's key"),
        ("\u{1}".into(), "no HTTP/1 request"),
    ] {
        assert_holds(&explain_saved(&edge, request), mistake);
    }
    let utf16: Vec<_> = format!("\u{feff}{valid}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let [padded, of_old_macs] = ["  \n", "\r"].map(|ending| valid.replace("\r\n", ending).into());
    for saved in [valid.replace('\r', "").trim_end().into(), utf16, padded, of_old_macs] {
        assert_holds(&explain_saved(&edge, saved), "pass, served");
    }
}

#[test]
fn the_other_protocols_are_explained() {
    let (vendor, directory) = crate::web_bot_auth::published();
    let records = vendor.saip("keygen --protocol apertoid --id vendor.example.apertoid.a --out aperto");
    let (edge, _dns) = edge_with(&records, &format!("{TLS}{FETCHING}"));
    let text = explain_saved(&edge, vendor.post("/a", "body", "aperto").replace(" /a ", " /a?b "));
    ["v=APERTOID1; p=reject", "POST\n", "NOT valid", "without its query"]
        .iter()
        .for_each(|step| assert_holds(&text, step));
    let request = vendor.post("/a", "body", "key");
    let text = explain_saved(&edge, &request);
    [&directory.url, "\"@target-uri\": https://site.example/a\n", "pass, served"]
        .iter()
        .for_each(|step| assert_holds(&text, step));
    assert_holds(&explain_saved(&edge, request.replace("body", "BODY")), "what has changed since, such as the body");
    assert_holds(
        &explain_saved(&edge, request.replace("Signature: sig1=:", "Signature: sig1=:-_")),
        "needs standard base64",
    );
}
