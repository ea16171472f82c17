use std::borrow::Cow;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use saip_logs::{ParseError, Record};

use crate::{TIME_MS, seeded};

const COMBINED: &str = r#"192.0.2.1 - - [24/Dec/2026:17:35:15 +0000] "GET /a?b HTTP/1.1" 200 2 "-" "Bot/1""#;
const CADDY: &str = concat!(
    r#"{"level":"info","ts":1798133715.0002815,"logger":"http.log.access.log0","msg":"handled request","request":"#,
    r#"{"remote_ip":"192.0.2.1","remote_port":"44258","proto":"HTTP/1.1","method":"GET","host":"","uri":"/a?b","#,
    r#""headers":{"User-Agent":["Bot/1"]}},"duration":0.00002,"size":2,"status":200,"resp_headers":{"A":["b"]}}"#,
);
const OURS: &str = concat!(
    r#"{"version":1,"time":"2026-12-24T17:35:15.000Z","client":"192.0.2.1","host":null,"method":"GET","#,
    r#""target":"/a?b","status":200,"bytes":2,"user_agent":"Bot/1","later":[]}"#,
);

/// What each of the samples holds.
fn sample() -> Record<'static> {
    Record {
        unix_ms: TIME_MS,
        client: [192, 0, 2, 1].into(),
        host: None,
        method: "GET".into(),
        target: "/a?b".into(),
        status: 200,
        bytes: 2,
        user_agent: Some(b"Bot/1".into()),
        subject: None,
        result: None,
    }
}

/// Checks what a sample reads as, once a part of it is replaced.
#[track_caller]
fn check(line: &str, part: &str, replacement: &str, expected: Result<Record<'_>, ParseError>) {
    assert!(line.contains(part), "{part}");
    let line = line.replacen(part, replacement, 1);
    assert_eq!(Record::parse(line.as_bytes()), expected, "{line}");
}

#[test]
fn every_format_gives_the_same_record_without_copying() {
    for line in [COMBINED, CADDY, OURS] {
        let record = Record::parse(line.as_bytes()).unwrap();
        assert_eq!(record, sample());
        assert!(matches!((record.target, record.user_agent), (Cow::Borrowed(_), Some(Cow::Borrowed(_)))));
    }
}

#[test]
fn the_escapes_of_nginx_and_apache_are_undone() {
    for escaped in [r"\x22q\x22\x09\xFF\x5Cx41\x5C", r#"\"q\"\t\xff\\x41\\"#] {
        check(COMBINED, "Bot/1", escaped, Ok(Record { user_agent: Some(b"\"q\"\t\xff\\x41\\".into()), ..sample() }));
    }
    check(COMBINED, "/a?b", r"/\xC3\xA9\xFF\xZ", Ok(Record { target: "/é\u{fffd}\\xZ".into(), ..sample() }));
}

#[test]
fn no_user_name_shifts_the_fields() {
    for user in ["- jo e", r#"- """#, r"- [x] \x22", r#"- [01/Jan/2020:00:00:00 +0000] \"GET"#, "ident jo"] {
        check(COMBINED, "- -", user, Ok(sample()));
    }
}

#[test]
fn fields_after_the_user_agent_are_ignored() {
    check(COMBINED, r#"Bot/1""#, r#"Bot/1" "198.51.100.1, 10.0.0.1" rt=0.1"#, Ok(sample()));
}

#[test]
fn a_format_without_user_agents_differs_from_a_request_without_one() {
    let (unlogged, unsent) = (Record { user_agent: None, ..sample() }, Some(Cow::default()));
    check(COMBINED, r#" "-" "Bot/1""#, "", Ok(unlogged.clone()));
    check(CADDY, r#","headers":{"User-Agent":["Bot/1"]}"#, "", Ok(unlogged));
    for (line, part, replacement) in [(COMBINED, "Bot/1", "-"), (CADDY, "User-Agent", "B"), (OURS, "\"Bot/1\"", "null")]
    {
        check(line, part, replacement, Ok(Record { user_agent: unsent.clone(), ..sample() }));
    }
}

#[test]
fn a_dash_is_no_bytes() {
    check(COMBINED, "200 2", "200 -", Ok(Record { bytes: 0, ..sample() }));
}

#[test]
fn a_virtual_host_may_come_before_the_client() {
    for host in ["example.org:443", "example.org", "198.51.100.1:80", "::1:80"] {
        check(COMBINED, "192", &format!("{host} 192"), Ok(Record { host: Some(host.into()), ..sample() }));
    }
}

#[test]
fn addresses_are_read_in_every_spelling() {
    for line in [COMBINED, CADDY] {
        for client in ["fe80::1", "fe80::1%eth0", "[fe80::1]", "[fe80::1%eth0]:80"] {
            check(line, "192.0.2.1", client, Ok(Record { client: "fe80::1".parse().unwrap(), ..sample() }));
        }
        check(line, "192.0.2.1", "::ffff:192.0.2.1", Ok(sample()));
    }
}

#[test]
fn what_is_no_request_line_has_no_method_or_target() {
    for request in ["-", "", r"\x16\x03\x01 / HTTP/1.1", "GET", "GET HTTP/1.1", "SSH-2.0 hello"] {
        check(COMBINED, "GET /a?b HTTP/1.1", request, Ok(Record { method: "".into(), target: "".into(), ..sample() }));
    }
}

#[test]
fn a_request_line_may_lack_a_protocol_or_hold_spaces() {
    check(COMBINED, " HTTP/1.1", "", Ok(sample()));
    check(COMBINED, "/a?b", "/a b", Ok(Record { target: "/a b".into(), ..sample() }));
}

#[test]
fn an_absolute_target_gives_its_host_and_path() {
    for line in [COMBINED, CADDY, OURS] {
        for (url, target) in [("http://a.test/a?b", "/a?b"), ("HTTPS://u@a.test?b", "/?b"), ("http://a.test", "/")] {
            check(line, "/a?b", url, Ok(Record { host: Some("a.test".into()), target: target.into(), ..sample() }));
        }
    }
}

#[test]
fn times_are_read_in_every_zone_and_format() {
    for time in ["25/Dec/2026:03:05:15 +0930", "24/Dec/2026:09:35:15 -0800", "2026-12-24T18:35:15+01:00"] {
        check(COMBINED, "24/Dec/2026:17:35:15 +0000", time, Ok(sample()));
    }
    check(CADDY, "1798133715.0002815", "1798133715", Ok(sample()));
    for ts in [
        "1798133715.12",
        "1798133715120.1548",
        "1798133715120822945",
        r#""2026-12-24T17:35:15.120079606Z""#,
        r#""2026-12-24T18:35:15.12+0100""#,
        r#""2026/12/24 17:35:15.120""#,
    ] {
        check(CADDY, "1798133715.0002815", ts, Ok(Record { unix_ms: TIME_MS + 120, ..sample() }));
    }
}

#[test]
fn caddys_client_comes_before_its_peer() {
    for fields in [
        r#""remote_ip":"10.0.0.1","client_ip":"192.0.2.1""#,
        r#""remote_addr":"10.0.0.1:1","client_ip":"","remote_ip":"192.0.2.1""#,
        r#""remote_addr":"192.0.2.1:44258""#,
    ] {
        check(CADDY, r#""remote_ip":"192.0.2.1""#, fields, Ok(sample()));
    }
}

#[test]
fn the_first_of_caddys_user_agents_counts() {
    check(CADDY, r#"["Bot/1"]"#, r#"["Bot\/1","Other"]"#, Ok(sample()));
}

#[test]
fn our_json_is_read_in_any_order() {
    check(OURS, r#"{"version":1"#, r#"{ "rule": null, "version": 1"#, Ok(sample()));
}

#[test]
fn a_later_version_is_refused_whatever_its_fields() {
    check(OURS, ":1,", ":2,", Err(ParseError::Version { found: 2 }));
    check(OURS, OURS, r#"{"version":3,"status":"fine"}"#, Err(ParseError::Version { found: 3 }));
}

#[test]
fn an_error_names_its_cause() {
    for (line, part, replacement, error) in [
        (COMBINED, "192.0.2.1", "crawl-1.example.org", ParseError::HostName),
        (COMBINED, "192.0.2.1", "example.org:80 crawl-1.example.org", ParseError::HostName),
        (COMBINED, "192.0.2.1", "unix:", ParseError::Client),
        (COMBINED, "192.0.2.1", "10.0.0.1, 192.0.2.1", ParseError::Client),
        (COMBINED, "24/Dec", "29/Feb", ParseError::Time),
        (COMBINED, "2026", "1969", ParseError::Time),
        (COMBINED, " 200", " 65736", ParseError::Status),
        (COMBINED, "200 2", "200 99999999999999999999", ParseError::Bytes),
        (COMBINED, "Bot/1\"", "Bot\\", ParseError::CutOff),
        (COMBINED, COMBINED, "2026/12/24 17:35:15 [error] 7#7: *1 open() \"/a\" failed", ParseError::UnknownFormat),
        (CADDY, r#""size":2,"#, "", ParseError::NotAccess),
        (CADDY, CADDY, r#"{"level":"info","ts":1.5,"msg":"serving"}"#, ParseError::NotAccess),
        (CADDY, "1798133715.0002815", "1e300", ParseError::Time),
        (OURS, "[]}", "[", ParseError::CutOff),
        (OURS, OURS, r#"{"remote":"192.0.2.1"}"#, ParseError::UnknownJson),
        (OURS, OURS, "{]", ParseError::Json { column: 2 }),
    ] {
        check(line, part, replacement, Err(error));
    }
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn arbitrary_bytes_never_panic(bytes in vec(any::<u8>(), 0..100)) {
        let _ = Record::parse(&bytes);
    }

    #[test]
    fn damaged_lines_never_panic(
        line in select(&[COMBINED, CADDY, OURS][..]),
        edits in vec((any::<Index>(), 0..9_usize, r#"([ "\\\[\]:09é@-]|\\x|http://){0,2}"#), 1..4),
    ) {
        let mut bytes = line.as_bytes().to_vec();
        for (place, len, text) in edits {
            let start = place.index(bytes.len());
            bytes.splice(start..bytes.len().min(start + len), text.bytes());
        }
        let _ = Record::parse(&bytes);
    }
}
