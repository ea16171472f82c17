//! Writes nginx's combined form.

use super::{Line, escape, numbers};
use crate::calendar::{DateTime, MONTHS};

// GoAccess splits a line of 4,096 bytes or more. These limits and the other fields add up to less than that.
const MAX_METHOD: usize = 32;
const MAX_TARGET: usize = 2048;
const MAX_PROTOCOL: usize = 16;
const MAX_REFERER: usize = 768;
const MAX_USER_AGENT: usize = 1024;

pub fn write(line: &Line<'_>, into: &mut Vec<u8>) {
    numbers::address(line.client, into);
    into.extend_from_slice(b" - - [");
    time(line.unix_ms, into);
    into.extend_from_slice(b"] \"");
    request(line, into);
    into.extend_from_slice(b"\" ");
    numbers::digits::<3>(line.status.min(999).into(), into);
    into.push(b' ');
    numbers::integer(line.bytes, into);
    into.extend_from_slice(b" \"");
    escape::nginx(line.referer.unwrap_or(b"-"), MAX_REFERER, into);
    into.extend_from_slice(b"\" \"");
    escape::nginx(line.user_agent.unwrap_or(b"-"), MAX_USER_AGENT, into);
    into.extend_from_slice(b"\"\n");
}

fn request(line: &Line<'_>, into: &mut Vec<u8>) {
    let (Some(method), Some(target)) = (line.method, line.target) else { return into.push(b'-') };
    escape::nginx(method.as_bytes(), MAX_METHOD, into);
    into.push(b' ');
    escape::nginx(target.as_bytes(), MAX_TARGET, into);
    into.push(b' ');
    escape::nginx(line.protocol.as_bytes(), MAX_PROTOCOL, into);
}

fn time(unix_ms: u64, into: &mut Vec<u8>) {
    let time = DateTime::from_unix_ms(unix_ms);
    numbers::digits::<2>(time.day, into);
    into.push(b'/');
    into.extend_from_slice(&MONTHS[time.month as usize - 1]);
    into.push(b'/');
    numbers::digits::<4>(time.year, into);
    into.push(b':');
    numbers::time_of_day(&time, into);
    into.extend_from_slice(b" +0000");
}
