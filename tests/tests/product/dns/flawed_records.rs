//! Records that were spoilt on their way into DNS are shown, with what is wrong.

use std::process::{Command, Output};

use saip_tests::agent::{key, record, signed_with};
use saip_tests::dns::Dns;
use saip_tests::edge::{Edge, TLS};
use saip_tests::process::built;
use saip_tests::registry::Registrant;
use saip_tests::vendor::{Vendor, ZONE, edge_with};

use super::txt;
use crate::assert_holds;

/// A zone-file line that stores exactly `text`.
fn stored(name: &str, text: &str) -> String {
    let escaped: String = text.bytes().map(|byte| format!("\\{byte:03}")).collect();
    format!("{name} TXT \"{escaped}\"\n")
}

fn printed(output: Output) -> String {
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

fn doctor(dns: &Dns, id: &str) -> String {
    let words = format!("doctor {id} --dns {} --dnssec off", dns.authority);
    printed(Vendor::default().command(&words).output().unwrap())
}

fn explain(edge: &Edge, request: &str) -> String {
    std::fs::write(edge.setup.path("saved"), request).unwrap();
    let mut command = Command::new(built("saip-edge"));
    printed(
        command.args(["explain", "--config", "edge.toml", "saved"]).current_dir(edge.setup.path("")).output().unwrap(),
    )
}

#[test]
fn a_spoilt_saip_record_is_shown_in_the_refusal_the_log_explain_and_doctor() {
    let good = record(&key(2)).to_string();
    let cases = [
        (format!("\"{good}\""), "it is stored with quotes; it reads `\"v=saip1; pk="),
        (good.replace(';', "\\;"), "only in a zone file; it reads `v=saip1\\; pk="),
        (format!("“{good}”"), "it has curly quotes; it reads `\\u{201c}v=saip1"),
        (format!("\u{feff}{good}"), "it has a byte-order mark; it reads `\\u{feff}v=saip1"),
        (good.replace("pk=", "PK="), "in the wrong case; it reads `v=saip1; PK="),
        (format!("_saip IN TXT {good}"), "name or type is part of its value; it reads `_saip IN TXT v=saip1"),
        (format!("\u{1b}{good}"), "an invisible character; it reads `\\u{1b}v=saip1"),
    ];
    let records: String = cases.iter().zip(0..).map(|((text, _), at)| stored(&format!("t-{at}._saip"), text)).collect();
    let (edge, dns) = edge_with(&records, "");
    for ((_, finding), at) in cases.iter().zip(0..) {
        let id = format!("{ZONE}.t.{at}");
        let reply = edge.ask(signed_with(2, &id));
        assert_eq!(reply.verdict(), "403 key_unknown");
        assert_holds(&reply.detail(), &format!("the record at t-{at}._saip.{ZONE}. cannot be used"));
        for text in [reply.detail(), explain(&edge, &signed_with(2, &id)), doctor(&dns, &id)] {
            assert_holds(&text, finding);
            assert!(!text.contains('\u{1b}'), "{text}");
        }
    }
    assert_holds(&edge.process.logged("it is stored with quotes"), &key(2).public_key().to_string());
}

#[test]
fn a_spoilt_record_changes_no_result_and_one_for_something_else_is_not_shown() {
    let good = record(&key(2));
    let records = [
        stored("t-quoted._saip.wide", &format!("\"{good}\"")),
        txt("_saip.wide", 3),
        stored("t-spaced._saip", &format!(" {good} ")),
        stored("t-private._saip", "token=secret"),
    ];
    let (edge, _dns) = edge_with(&records.concat(), "");
    let ask = |seed, id| edge.ask(signed_with(seed, id));
    assert_eq!(ask(3, "wide.vendor.example.t.quoted").verdict(), "200 pass");
    let by_own_key = ask(2, "wide.vendor.example.t.quoted");
    assert_eq!(by_own_key.verdict(), "403 sig_invalid");
    assert_holds(&by_own_key.detail(), "t-quoted._saip.wide.vendor.example. cannot be used: it is stored with quotes");
    assert_eq!(ask(2, "vendor.example.t.spaced").verdict(), "200 pass");
    assert!(ask(2, "vendor.example.t.private").detail().starts_with("no key is published"));
}

#[test]
fn a_spoilt_apertoid_record_is_shown_too() {
    let (vendor, policy) = (Vendor::default(), "v=APERTOID1; p=reject");
    let agent = format!("v=APERTOID1; url=https://bot.example; pk={}", key(2).public_key());
    let cases = [
        (
            format!("\"{policy}\""),
            agent.clone(),
            "403 key_unknown",
            "with quotes; it reads `\"v=APERTOID1; p=reject\"`",
        ),
        (policy.into(), agent.replace(';', "\\;"), "403 permerror", "zone file; it reads `v=APERTOID1\\; url="),
        (policy.into(), agent.replace("; pk", " pk"), "403 key_unknown", "a semicolon is missing"),
        (policy.into(), format!("{agent}”"), "403 permerror", "it has curly quotes"),
    ];
    let records = cases.iter().zip(0..).map(|((policy, agent, ..), at)| {
        stored(&format!("_apertoid.d{at}"), policy) + &stored(&format!("bot._apertoid.d{at}"), agent)
    });
    let (edge, dns) = edge_with(&records.collect::<String>(), TLS);
    for ((.., verdict, finding), at) in cases.iter().zip(0..) {
        let id = format!("d{at}.{ZONE}.apertoid.bot");
        vendor.saip(&format!("keygen --protocol apertoid --id {id} --out key{at}"));
        let request = vendor.post("/", "", &format!("key{at}"));
        let reply = edge.ask(&request);
        assert_eq!(reply.verdict(), *verdict);
        for text in [reply.detail(), explain(&edge, &request), doctor(&dns, &id)] {
            assert_holds(&text, finding);
        }
    }
}

#[test]
fn a_registry_shows_a_spoilt_proof_of_the_domain() {
    let acme = Registrant::default();
    let registry = acme.registry("", "");
    let proof = format!("v=saip1\\; re-key={}", acme.vendor.private_key("vendor.key").public_key());
    acme.dns.publish(ZONE, &stored("_saip", &proof));
    assert_holds(&acme.at(&registry, &format!("register {ZONE}")).unwrap_err(), "only in a zone file; it reads");
}
