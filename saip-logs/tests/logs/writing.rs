use std::net::IpAddr;
use std::time::Duration;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use saip_logs::{Format, Line, Record};

use crate::{TIME_MS, seeded};

fn line() -> Line<'static> {
    Line {
        unix_ms: TIME_MS + 7,
        client: "::ffff:192.0.2.1".parse().unwrap(),
        host: Some(b"example.org"),
        method: Some("GET"),
        target: Some("/a?b"),
        protocol: "HTTP/1.1",
        status: 200,
        bytes: 512,
        duration: Duration::from_micros(1_002_030),
        user_agent: Some(b"GPTBot/1.2"),
        referer: None,
        subject: None,
        crawler: Some("GPTBot"),
        purpose: Some("ai-training"),
        confirmation: Some("confirmed"),
        result: Some("anonymous"),
        rule: None,
    }
}

/// Also checks that it is one line of printable ASCII.
fn written(line: Line<'_>, format: Format) -> String {
    let mut bytes = b"earlier\n".to_vec();
    line.write(format, &mut bytes);
    let text = str::from_utf8(&bytes).unwrap().strip_prefix("earlier\n").unwrap().strip_suffix('\n').unwrap();
    assert!(text.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{text:?}");
    text.into()
}

#[test]
fn json_has_its_fields_in_order() {
    let expected = concat!(
        r#"{"version":1,"time":"2026-12-24T17:35:15.007Z","client":"192.0.2.1","host":"example.org","method":"GET","#,
        r#""target":"/a?b","status":200,"bytes":512,"duration_ms":1002.030,"user_agent":"GPTBot/1.2","subject":null,"#,
        r#""crawler":"GPTBot","purpose":"ai-training","confirmation":"confirmed","result":"anonymous","rule":null}"#,
    );
    assert_eq!(written(line(), Format::Json), expected);
}

#[test]
fn the_combined_form_is_that_of_nginx() {
    assert_eq!(
        written(Line { user_agent: Some(b"a \"q\" \\ \xff\n"), ..line() }, Format::Combined),
        r#"192.0.2.1 - - [24/Dec/2026:17:35:15 +0000] "GET /a?b HTTP/1.1" 200 512 "-" "a \x22q\x22 \x5C \xFF\x0A""#,
    );
}

#[test]
fn json_escapes_all_but_printable_ascii() {
    let text = written(Line { user_agent: Some(b"\"\\\x1b\x7f\xc3\xa9\xf0\x9f\xa6\x80\xff"), ..line() }, Format::Json);
    assert!(text.contains(r#""\"\\\u001B\u007F\u00E9\uD83E\uDD80\uFFFD""#), "{text}");
}

#[test]
fn a_json_text_is_cut_at_4_kib_and_between_characters() {
    for (filler, kept) in [("a", 4096), ("\"", 2048), ("é", 682), ("🦀", 341)] {
        let text = written(Line { subject: Some(&filler.repeat(5000)), ..line() }, Format::Json);
        assert_eq!(Record::parse(text.as_bytes()).unwrap().subject.unwrap(), filler.repeat(kept));
    }
}

#[test]
fn the_longest_combined_line_is_short_enough_for_goaccess() {
    for filler in ["a", "\"", "aé"] {
        let long = filler.repeat(9000);
        let (text, bytes) = (Some(long.as_str()), Some(long.as_bytes()));
        let line = Line { method: text, target: text, protocol: &long, user_agent: bytes, referer: bytes, ..line() };
        let line = Line { client: [0xffff_u16; 8].into(), unix_ms: u64::MAX, bytes: u64::MAX, ..line };
        let text = written(line, Format::Combined);
        assert!(text.len() < 4095 && Record::parse(text.as_bytes()).is_ok(), "{text}");
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn what_is_written_is_read_back(
        unix_ms in 0..253_402_300_800_000_u64,
        client: IpAddr,
        request in option::of(("[A-Z-]{1,9}", r#"/([ "\\]|(?s:.)){0,30}[a"\\]"#)),
        status in 0..1000_u16,
        bytes: u64,
        duration: Duration,
        header in option::of(vec(any::<u8>(), 2..60)),
        label in option::of("(?s:.){0,20}"),
    ) {
        let (method, target) = request.as_ref().map(|(method, target)| (method.as_str(), target.as_str())).unzip();
        let (header, label) = (header.as_deref(), label.as_deref());
        let line = Line { unix_ms, client, method, target, status, bytes, duration, ..line() };
        let line = Line { host: header, user_agent: header, referer: header, subject: label, result: label, ..line };
        let combined = Record {
            unix_ms: unix_ms / 1000 * 1000,
            client: client.to_canonical(),
            host: None,
            method: method.unwrap_or_default().into(),
            target: target.unwrap_or_default().into(),
            status,
            bytes,
            user_agent: Some(header.unwrap_or_default().into()),
            subject: None,
            result: None,
        };
        let text = written(line, Format::Combined);
        prop_assert_eq!(Record::parse(text.as_bytes()), Ok(combined.clone()));

        let lossy = header.map(String::from_utf8_lossy);
        let user_agent = Some(lossy.as_deref().unwrap_or_default().as_bytes().into());
        let (host, label) = (lossy.clone(), label.map(Into::into));
        let json = Record { unix_ms, host, user_agent, subject: label.clone(), result: label, ..combined };
        let text = written(line, Format::Json);
        prop_assert_eq!(Record::parse(text.as_bytes()), Ok(json));
    }
}
