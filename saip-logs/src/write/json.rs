//! Writes our JSON form.

use super::{Line, escape, numbers};
use crate::VERSION;
use crate::calendar::DateTime;

const MAX_TEXT: usize = 4096;

pub fn write(line: &Line<'_>, into: &mut Vec<u8>) {
    into.extend_from_slice(br#"{"version":"#);
    numbers::integer(VERSION, into);
    into.extend_from_slice(br#","time":""#);
    time(line.unix_ms, into);
    into.extend_from_slice(br#"","client":""#);
    numbers::address(line.client, into);
    text(r#"","host":"#, line.host, into);
    text(r#","method":"#, line.method, into);
    text(r#","target":"#, line.target, into);
    into.extend_from_slice(br#","status":"#);
    numbers::integer(line.status, into);
    into.extend_from_slice(br#","bytes":"#);
    numbers::integer(line.bytes, into);
    into.extend_from_slice(br#","duration_ms":"#);
    numbers::integer(u64::try_from(line.duration.as_millis()).unwrap_or(u64::MAX), into);
    into.push(b'.');
    numbers::digits::<3>(line.duration.subsec_micros(), into);
    text(r#","user_agent":"#, line.user_agent, into);
    text(r#","subject":"#, line.subject, into);
    text(r#","crawler":"#, line.crawler, into);
    text(r#","purpose":"#, line.purpose, into);
    text(r#","confirmation":"#, line.confirmation, into);
    text(r#","result":"#, line.result, into);
    text(r#","rule":"#, line.rule, into);
    into.extend_from_slice(b"}\n");
}

/// Inlined, the fixed parts are copied without a call.
#[inline(always)]
fn text(before: &str, value: Option<impl AsRef<[u8]>>, into: &mut Vec<u8>) {
    into.extend_from_slice(before.as_bytes());
    let Some(value) = value else { return into.extend_from_slice(b"null") };
    into.push(b'"');
    escape::json(value.as_ref(), MAX_TEXT, into);
    into.push(b'"');
}

fn time(unix_ms: u64, into: &mut Vec<u8>) {
    let time = DateTime::from_unix_ms(unix_ms);
    numbers::digits::<4>(time.year, into);
    into.push(b'-');
    numbers::digits::<2>(time.month, into);
    into.push(b'-');
    numbers::digits::<2>(time.day, into);
    into.push(b'T');
    numbers::time_of_day(&time, into);
    into.push(b'.');
    numbers::digits::<3>(time.millisecond, into);
    into.push(b'Z');
}
