//! `saip doctor`.

use saip_tests::agent::now;
use saip_tests::edge::Edge;
use saip_tests::registry::Registrant;
use saip_tests::vendor::{ID, ZONE};

use crate::assert_holds;

#[test]
fn it_agrees_with_an_edge_and_names_the_mistake() {
    let Registrant { vendor, dns } = Registrant::default();
    let (record, other) = (vendor.keygen("key", ""), vendor.keygen("other", ""));
    let cases = [
        (record.clone(), "ok: an edge would verify"),
        (record.replace("crawler-one.", ""), "may sign for any instance"),
        (record.replace("crawler-one", "crawler.one"), "finds no key"),
        (record.replace(".example. ", ".example "), "with the domain twice"),
        (record.replace("v=saip1", "v=saip"), "does not start with v=saip1"),
        (record.replace("pk=", "pk=\\027[31m"), "\\x1b[31m"),
        (record.replace("pk=", &format!("exp={}; pk=", now() - 10)), "every key has expired"),
        (other, "is not among them"),
    ];
    for (published, finding) in cases {
        dns.publish(ZONE, &published);
        let words = format!("doctor {ID} --key key --dns {} --dnssec off", dns.authority);
        let output = vendor.command(&words).output().unwrap();
        assert_holds(&String::from_utf8_lossy(&[output.stdout, output.stderr].concat()), finding);
        let edge = Edge::start(&dns.settings(dns.authority, "off"));
        assert_eq!(output.status.success(), edge.verdict(vendor.get("/", "key")) == "200 pass", "{finding}");
    }
}

#[test]
fn it_reads_a_registry_and_apertoid_records() {
    let acme = Registrant::default();
    let registry = acme.registry("", "");
    acme.enrol(&registry, &["one"], "");
    let doctor =
        |words: &str| acme.vendor.try_saip(&format!("doctor {words} --dns {} --dnssec off", acme.dns.authority));
    let enrolled = format!("{ID} --key one --registry {}", registry.url());
    assert_holds(&doctor(&enrolled).unwrap(), "1 keys, kept for 300 s");
    for (tags, cause) in [("re=other.example", "names only others"), ("pk=?", "cannot read")] {
        acme.dns.publish(ZONE, &format!("_saip TXT \"v=saip1; {tags}\""));
        assert_holds(&doctor(&enrolled).unwrap_err(), cause);
    }
    acme.at(&registry, &format!("revoke {ID}")).unwrap();
    assert_holds(&doctor(&enrolled).unwrap_err(), "has revoked this instance");

    let agent = "vendor.example.apertoid.one --key agent";
    let records = acme.vendor.saip("keygen --protocol apertoid --id vendor.example.apertoid.one --out agent");
    assert_holds(&doctor(agent).unwrap_err(), "no ApertoID policy record");
    acme.dns.publish(ZONE, &records);
    assert_holds(&doctor(agent).unwrap(), "ok: an edge would verify");
}
