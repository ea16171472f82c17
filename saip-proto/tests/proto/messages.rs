use http::{HeaderMap, HeaderName, HeaderValue};
use proptest::prelude::*;
use saip_proto::apertoid::{Header, Record};
use saip_proto::web_bot_auth::{Claim, DirectoryUrl, Error, Message, read, read_directory};

use crate::{mutate, seeded};

const PARAMETERS: &str = ";created=1;expires=2;keyid=\"k\";tag=\"web-bot-auth\"";

fn claims(input: &[u8], lines: &[(&str, &[u8])]) -> Result<Vec<Claim>, Error> {
    let own = [("signature-input", input), ("signature", b"s=:AA==:")];
    let field =
        |(name, value): &(&str, &[u8])| Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(value).ok()?));
    let headers: HeaderMap = own.iter().chain(lines).filter_map(field).collect();
    read(&Message {
        method: "POST",
        is_https: true,
        host: "WWW.Site.example:443",
        target: "/p%41?a=b+c&fa%C3%A7ade=%22&e=&t=1&t=2",
        headers: &headers,
    })
}

#[test]
fn each_component_has_the_value_that_rfc_9421_gives_it() {
    let lines: [(_, &[u8]); 5] =
        [("d", b"a=1,   b=2;x=1,  c=(a   b), e"), ("l", b" x,  y "), ("l", b"\"z\""), ("empty", b""), ("raw", b"\xff")];
    let value = |component: &str| {
        let base =
            claims(format!("s=({component}  \"@authority\"){PARAMETERS}").as_bytes(), &lines).ok()?.remove(0).base;
        let rest = format!(
            "\n\"@authority\": www.site.example\n\"@signature-params\": ({component} \"@authority\"){PARAMETERS}"
        );
        Some(base.strip_prefix(&format!("{component}: ")).unwrap().strip_suffix(&rest).unwrap().to_owned())
    };
    for (component, expected) in [
        (r#""@path""#, "/p%41"),
        (r#""@scheme""#, "https"),
        (r#""@query-param";name="a""#, "b%20c"),
        (r#""@query-param";name="fa%C3%A7ade""#, "%22"),
        (r#""@query-param";name="e""#, ""),
        (r#""l""#, r#"x,  y, "z""#),
        (r#""l";sf"#, r#"x, y, "z""#),
        (r#""l";bs"#, ":eCwgIHk=:, :Inoi:"),
        (r#""d";sf"#, "a=1, b=2;x=1, c=(a b), e"),
        (r#""d";key="b""#, "2;x=1"),
        (r#""d";key="c""#, "(a b)"),
        (r#""d";key="e""#, "?1"),
        (r#""empty""#, ""),
        (r#""raw";bs"#, ":/w==:"),
    ] {
        assert_eq!(value(component).as_deref(), Some(expected), "{component}");
    }
    for wrong in [
        r#""@authority""#,
        r#""@status""#,
        r#""@query-param";name="t""#,
        r#""L""#,
        r#""l";bs;sf"#,
        r#""l";req"#,
        r#""d";key="z""#,
        r#""raw""#,
        "l",
    ] {
        assert_eq!(value(wrong), None, "{wrong}");
    }
}

#[test]
fn only_the_well_known_directory_speaks_for_its_host() {
    let vendor = |url: &str| url.parse::<DirectoryUrl>().ok().map(|url| url.vendor());
    for (url, expected) in [
        ("https://Acme.Example.:443/", "acme.example"),
        ("https://acme.example:8443/.well-known/http-message-signatures-directory", "acme.example:8443"),
        ("https://acme.example/?keys", "https://acme.example/"),
        ("https://acme.example/.well-known/http-message-signatures-directory?x", "acme.example"),
        ("https://acme.example:/%2Ewell-known/x/../http-message-signatures-director%79", "acme.example"),
        ("HTTPS://acme.example:0443/a/./%7e%2f%%34%31", "https://acme.example/a/~%2F%2541"),
        ("https://[2001:DB8:0::1]", "[2001:db8::1]"),
    ] {
        assert_eq!(vendor(url).as_deref(), Some(expected));
    }
    assert_eq!(
        ["https://acme", "https://a@acme.example", "https://acme.example:99999", "acme.example", "data:,"].map(vendor),
        [const { None }; 5]
    );
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn damaged_input_is_read_or_refused_in_printable_words(edits in prop::collection::vec(any::<(usize, u8, u8)>(), 1..5)) {
        let damaged = |text: &str| mutate(text.as_bytes(), &edits);
        let input = format!("s=(\"@authority\" \"signature-agent\";key=\"s\" \"content-digest\";sf){PARAMETERS}");
        let (agent, digest) = ("s=\"https://a.example:1/x\"", format!("sha-256=:{}=:", "A".repeat(43)));
        let errors = [
            claims(&damaged(&input), &[("signature-agent", agent.as_bytes()), ("content-digest", digest.as_bytes())]).err().map(|error| error.to_string()),
            claims(input.as_bytes(), &[("signature-agent", &damaged(agent)), ("content-digest", &damaged(&digest))]).err().map(|error| error.to_string()),
            read_directory(&damaged(r#"{"keys":[{"kty":"RSA","e":"AQAB","n":"AA","exp":1e99}]}"#)).err().map(|error| error.to_string()),
            Header::parse(&damaged(&format!("d=a.example; s=b; t=1; n=f; sig={}", "A".repeat(86)))).err().map(|error| error.to_string()),
            Record::parse(&damaged("v=APERTOID1; include=a.example")).map(|record| format!("{record:?}")),
        ];
        prop_assert!(errors.iter().flatten().all(|error| !error.contains(char::is_control)));
    }
}
