//! Reads the common and combined formats of nginx and Apache:
//!
//! ```text
//! [host:port] client ident user [time] "request" status bytes ["referer" "user-agent" [anything]]
//! ```

use std::borrow::Cow;
use std::net::IpAddr;

use memchr::{memchr_iter, memrchr};

use super::quoted::Quoted;
use super::{ParseError, Record, address, time};

pub fn parse(line: &[u8]) -> Result<Record<'_>, ParseError> {
    // A visitor chooses the user's name, spaces and brackets included, but its quotes are escaped. So the time is
    // found from the request's opening quote.
    let quote = memchr_iter(b'"', line).find(|&quote| line[..quote].ends_with(b"] "));
    let quote = quote.ok_or(ParseError::UnknownFormat)?;
    let (head, mut rest) = (&line[..quote - 2], &line[quote + 1..]);
    let bracket = memrchr(b'[', head).ok_or(ParseError::UnknownFormat)?;
    let unix_ms = time::parse(&head[bracket + 1..]).ok_or(ParseError::Time)?;
    let (host, client) = host_and_client(&head[..bracket])?;
    let (method, target) = method_and_target(Quoted::take(&mut rest)?).unwrap_or_default();
    let status = match take_word(&mut rest) {
        [] => return Err(ParseError::CutOff),
        word => number(word).filter(|_| word.len() == 3).ok_or(ParseError::Status)? as u16,
    };
    let bytes = match take_word(&mut rest) {
        [] => return Err(ParseError::CutOff),
        b"-" => 0,
        word => number(word).ok_or(ParseError::Bytes)?,
    };
    let user_agent = user_agent(rest)?;
    Ok(Record { unix_ms, client, host, method, target, status, bytes, user_agent, subject: None, result: None })
}

/// Apache's `vhost_combined` puts the server before the client. Otherwise the second word is the ident, mostly `-`.
fn host_and_client(mut head: &[u8]) -> Result<(Option<Cow<'_, str>>, IpAddr), ParseError> {
    let (first, second) = (take_word(&mut head), take_word(&mut head));
    if second == b"-" {
        return Ok((None, address::parse(first)?));
    }
    let has_port = memrchr(b':', first).is_some_and(|colon| number(&first[colon + 1..]).is_some());
    match (address::parse(first), address::parse(second)) {
        (Ok(client), Err(_)) => Ok((None, client)),
        (Ok(client), Ok(_)) if !has_port => Ok((None, client)),
        // A comma shows a list from X-Forwarded-For, which a visitor can make up.
        (Err(_), Ok(_)) if first.ends_with(b",") => Err(ParseError::Client),
        (_, Ok(client)) => Ok((Some(String::from_utf8_lossy(first)), client)),
        (Err(of_first), Err(of_second)) => Err(if has_port { of_second } else { of_first }),
    }
}

/// Returns None for what is no request line. The target may hold spaces, and HTTP/0.9 names no protocol.
fn method_and_target(request: Quoted<'_>) -> Option<(Cow<'_, str>, Cow<'_, str>)> {
    let mut rest = request.raw;
    let method = take_word(&mut rest);
    if !method.iter().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte)) {
        return None;
    }
    let target = match rest.iter().rposition(|&byte| byte == b' ') {
        Some(space) if rest[space..].starts_with(b" HTTP/") => rest[..space].trim_ascii(),
        _ => Some(rest.trim_ascii()).filter(|target| target.starts_with(b"/"))?,
    };
    (!target.is_empty()).then(|| (request.part(method).text(), request.part(target).text()))
}

/// Returns None unless two quoted fields follow the size.
fn user_agent(rest: &[u8]) -> Result<Option<Cow<'_, [u8]>>, ParseError> {
    let Some(mut rest) = rest.trim_ascii_start().strip_prefix(b"\"") else { return Ok(None) };
    Quoted::take(&mut rest)?;
    let Some(mut rest) = rest.trim_ascii_start().strip_prefix(b"\"") else { return Ok(None) };
    let field = Quoted::take(&mut rest)?;
    Ok(Some(if field.raw == b"-" { Cow::default() } else { field.bytes() }))
}

fn take_word<'a>(text: &mut &'a [u8]) -> &'a [u8] {
    let start = text.trim_ascii_start();
    let (word, rest) = start.split_at(start.iter().position(|&byte| byte == b' ').unwrap_or(start.len()));
    *text = rest;
    word
}

fn number(word: &[u8]) -> Option<u64> {
    word.first()?;
    word.iter()
        .try_fold(0_u64, |value, &byte| value.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into()))
}
