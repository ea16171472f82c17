//! Access logs. Lines are split as a plain reader splits them, and what is read or sent can be written and read again.

use std::io::Read;
use std::time::Duration;

use saip_logs::{Format, Line, Lines, Record};
use serde_json::Value;

/// The input is a log.
pub fn check(input: &[u8]) -> bool {
    lines(input);
    any_user_agent(&input[..input.len().min(200)]);
    let Ok(record) = Record::parse(input) else { return false };
    // Longer texts are cut when they are written.
    if input.len() <= 680 {
        rewrite(&record, input.trim_ascii_start().starts_with(b"{"));
    }
    true
}

fn lines(input: &[u8]) {
    let text = match input {
        // Compressed, or perhaps so.
        [0x1f | 0x28 | 0x50..=0x5f | b'B' | 0xfd, ..] => return,
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => input.into(),
    };
    let texts = text.split(|byte| b"\r\n".contains(byte)).map(|line| {
        let line = &line[line.iter().take_while(|byte| **byte == 0).count()..];
        line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line)
    });
    let mut expected = texts.filter(|line| !line.trim_ascii().is_empty());
    // A pipe can end a read anywhere.
    let (first, second) = input.split_at(input.len() / 2);
    let (mut lines, mut last_number) = (Lines::new(first.chain(second)).unwrap(), 0);
    while let Some((number, line)) = lines.next_line().unwrap() {
        assert_eq!(Some(line), expected.next());
        assert!(std::mem::replace(&mut last_number, number) < number);
    }
    assert_eq!(expected.next(), None);
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Vec<u8> {
    String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).into()
}

/// A visitor's bytes can neither forge a line nor change another field.
fn any_user_agent(sent: &[u8]) {
    let plain = Record::parse(br#"192.0.2.1 - - [24/Dec/2026:17:35:15 +0000] "GET / HTTP/1.1" 200 5"#).unwrap();
    let line = Line { user_agent: Some(sent), referer: Some(sent), ..line_of(&plain) };
    let lossy = String::from_utf8_lossy(sent);
    let (json, combined) = (written(line, Format::Json), written(line, Format::Combined));
    assert_eq!(serde_json::from_slice::<Value>(&json).unwrap()["user_agent"], *lossy);
    assert_eq!(Record::parse(&json), Ok(Record { user_agent: Some(lossy.as_bytes().into()), ..plain.clone() }));
    let user_agent = Some(if sent == b"-" { &b""[..] } else { sent }.into());
    assert_eq!(Record::parse(&combined), Ok(Record { user_agent, ..plain.clone() }));
}

fn rewrite(record: &Record<'_>, was_json: bool) {
    let user_agent = record.user_agent.clone().unwrap_or_default();
    let lossy = Some(String::from_utf8_lossy(&user_agent).into_owned().into_bytes().into());
    assert_eq!(
        Record::parse(&written(line_of(record), Format::Json)),
        Ok(Record { user_agent: lossy, ..record.clone() })
    );

    // The combined form has less room, and no way to tell these from its own spaces and its sign for nothing.
    let fits = record.method.len() <= 32 && record.target.len() <= 512 && user_agent.len() <= 256;
    if !was_json && fits && record.target.trim_ascii() == record.target && *user_agent != *b"-" {
        let (unix_ms, user_agent) = (record.unix_ms / 1000 * 1000, Some(user_agent));
        let expected = Record { unix_ms, host: None, user_agent, ..record.clone() };
        assert_eq!(Record::parse(&written(line_of(record), Format::Combined)), Ok(expected));
    }
}

fn line_of<'a>(record: &'a Record<'_>) -> Line<'a> {
    Line {
        unix_ms: record.unix_ms,
        client: record.client,
        host: record.host.as_deref().map(str::as_bytes),
        method: Some(&record.method),
        target: Some(&record.target),
        protocol: "HTTP/1.1",
        status: record.status,
        bytes: record.bytes,
        duration: Duration::ZERO,
        user_agent: record.user_agent.as_deref(),
        referer: None,
        subject: record.subject.as_deref(),
        crawler: None,
        purpose: None,
        confirmation: None,
        result: record.result.as_deref(),
        rule: None,
    }
}

fn written(line: Line<'_>, format: Format) -> Vec<u8> {
    let mut bytes = Vec::new();
    line.write(format, &mut bytes);
    assert_eq!(bytes.pop(), Some(b'\n'));
    assert!(bytes.iter().all(|byte| matches!(byte, b' '..=b'~')), "{}", bytes.escape_ascii());
    bytes
}

/// A line in each format.
pub fn seeds() -> Vec<Vec<u8>> {
    let others = [
        r#"site.example:443 ::ffff:192.0.2.1 - a [b] [29/Feb/2024:23:59:60 -0130] "GET /a\x20\"b HTTP/1.1" 200 - "-" "Bot\t\xFF" 1"#,
        "[2001:db8::1%eth0]:80 - - [2026-12-24T17:35:15.25+01:00] \"GET http://u@site.example?a HTTP/1.0\" 404 12\r\n",
        r#"{"ts":1798133715.25,"msg":"handled","request":{"remote_addr":"192.0.2.1:80","client_ip":"","host":"a","method":"GET","uri":"/é","headers":{"User-Agent":["a","b"]}},"status":200,"size":5}"#,
        r#"{"ts":"2026/12/24 17:35:15","request":{"remote_ip":"::1","method":"GET","uri":"/"},"status":0,"size":0}"#,
    ];
    let record = Record::parse(others[0].as_bytes()).unwrap();
    let line = Line { subject: Some("acme.example.crawler.a"), result: Some("pass"), ..line_of(&record) };
    let ours = [Format::Json, Format::Combined].map(|format| written(line, format));
    others.map(Vec::from).into_iter().chain(ours).collect()
}
