//! `saip doctor`.

use saip_tests::agent::now;
use saip_tests::directory::{Directory, FETCHING};
use saip_tests::edge::{Edge, TLS};
use saip_tests::registry::Registrant;
use saip_tests::vendor::{ID, ZONE};
use serde_json::{Value, json};

use crate::assert_holds;
use crate::directory_shapes::TEST_KEY;
use crate::web_bot_auth::published;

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

#[test]
fn it_agrees_with_an_edge_about_a_directory_and_names_the_mistake() {
    let (vendor, good) = published();
    let edge = Edge::start(&format!("{TLS}{FETCHING}"));
    let doctor = |url: &str| {
        let words =
            format!("doctor {url} --key key --dns 127.0.0.1:9 --ca-file {}", edge.setup.path("tls.crt").display());
        let output = vendor.command(&words).output().unwrap();
        (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    };
    let set: Value = serde_json::from_str(good.answer.lock().split_once("\r\n\r\n").unwrap().1).unwrap();
    let with = |name: &str, value: Value| {
        let mut set = set.clone();
        set["keys"][0][name] = value;
        set
    };
    let proper = "Content-Type: application/http-message-signatures-directory+json\r\n";
    let no_store = format!("{proper}Cache-Control: no-store\r\n");
    let cases = [
        (200, proper, set.clone(), "keeps it for 300 s", 0),
        (200, "Content-Type: text/html\r\n", set.clone(), "its Content-Type is \"text/html\"", 1),
        (200, &no_store, set.clone(), "must fetch it very often", 1),
        (200, proper, set["keys"][0].clone(), "it is a bare JWK", 1),
        (200, proper, with("kid", "\x1b[31m".into()), "its kid is \"\\u{1b}[31m\"", 1),
        (200, proper, with("exp", (now() + 3600).into()), "expires within a week", 1),
        (200, proper, with("exp", 5.into()), "it expired at 5", 1),
        (200, proper, with("nbf", 4_000_000_000_u64.into()), "not valid before 4000000000", 1),
        (200, proper, with("crv", "X25519".into()), "passes over 1 of its 1 keys", 1),
        (200, proper, json!({ "keys": [{ "kty": "OKP", "crv": "Ed25519", "x": TEST_KEY }] }), "an RFC's test key", 1),
        (200, proper, json!({ "keys": [set["keys"][0], set["keys"][0]] }), "have the same kid", 1),
        (200, proper, json!([]), "not a JSON object with `keys`", 0),
        (203, proper, set.clone(), "only a 200 is a directory", 0),
        (301, proper, set.clone(), "no redirect is followed", 0),
    ];
    for (status, lines, body, finding, warnings) in cases {
        let directory = Directory::default();
        directory.serve(status, lines, &body.to_string());
        let (is_ok, text) = doctor(&directory.url);
        assert_holds(&text, finding);
        assert_eq!(text.matches("warning").count() - text.matches("is not public").count(), warnings, "{text}");
        let request = vendor.post("/", "", &format!("key --directory {}", directory.url));
        assert_eq!(is_ok, edge.verdict(request) == "200 pass", "{text}");
    }

    assert_holds(&doctor(&good.url).1, "its address is not public");
    assert_holds(&doctor(&format!("{}/keys.json", good.url)).1, "named by the URL");
    assert_holds(&doctor("http://localhost").1, "must be a URL like");
    let other = vendor.saip(&format!("keygen --protocol web-bot-auth --directory {} --out other", good.url));
    for (body, cause) in
        [(other, "is not among the usable ones"), (with("d", "AAAA".into()).to_string(), "a private key")]
    {
        good.serve(200, proper, &body);
        let (is_ok, text) = doctor(&good.url);
        assert!(!is_ok && text.contains(cause), "{text}");
    }
}
