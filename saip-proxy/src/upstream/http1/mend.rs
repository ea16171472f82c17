//! Repairs the lines that scripts and devices get wrong in the head of an answer, and that browsers put up with.

use bytes::{BufMut, BytesMut};
use http::{HeaderName, header};

use crate::upstream::error::UpstreamError;

/// Rewrites the head at the front of `buffer`, and says whether that was all there.
///
/// Space before a colon is removed (RFC 9112 section 5.1), a control character in a value becomes a space (RFC 9110
/// section 5.5), and a line with no valid name is dropped. So is the sub-status in IIS's `401.1`. A line that says
/// where the body ends is never guessed at.
pub fn head(buffer: &mut BytesMut) -> Result<bool, UpstreamError> {
    let mut lines = buffer.split_inclusive(|byte| *byte == b'\n').take_while(|line| line.ends_with(b"\n"));
    let (mut mended, mut field) = (BytesMut::new(), None);
    for line in lines.by_ref() {
        mended.put(line);
        if !line.trim_ascii().is_empty() {
            break;
        }
    }
    let mut len = mended.len();
    drop_sub_status(&mut mended);
    for line in lines {
        len += line.len();
        let line = line.strip_suffix(b"\r\n").unwrap_or(&line[..line.len() - 1]);
        if line.is_empty() {
            mended.put(&b"\r\n"[..]);
            mended.put(&buffer[len..]);
            *buffer = mended;
            return Ok(true);
        }
        let (written, value) = match line {
            [b' ' | b'\t', ..] => (&line[..0], line),
            _ => line.split_at(line.iter().position(|byte| *byte == b':').unwrap_or(line.len())),
        };
        let name = written.trim_ascii_end();
        if !matches!(line, [b' ' | b'\t', ..]) {
            field = HeaderName::from_bytes(name).ok().filter(|_| !value.is_empty());
        }
        let is_damaged = field.is_none() || name != written || value.iter().any(is_control);
        if is_damaged && (field.as_ref().is_some_and(is_framing) || looks_like_framing(line)) {
            return Err(UpstreamError::Protocol("its Content-Length or Transfer-Encoding is malformed"));
        }
        if field.is_some() {
            mended.put(name);
            mended.extend(value.iter().map(|byte| if is_control(byte) { b' ' } else { *byte }));
            mended.put(&b"\r\n"[..]);
        }
    }
    Ok(false)
}

fn drop_sub_status(status_line: &mut BytesMut) {
    let is_code = |four: &[u8]| four[..3].iter().all(u8::is_ascii_digit) && !four[3].is_ascii_digit();
    let Some(end) = status_line.windows(4).position(is_code).map(|start| start + 3) else { return };
    if status_line[end] == b'.' {
        let rest = status_line.split_off(end);
        status_line.extend(rest.iter().skip_while(|byte| byte.is_ascii_digit() || **byte == b'.'));
    }
}

fn is_control(byte: &u8) -> bool {
    byte.is_ascii_control() && *byte != b'\t'
}

fn is_framing(name: &HeaderName) -> bool {
    name == header::CONTENT_LENGTH || name == header::TRANSFER_ENCODING
}

fn looks_like_framing(line: &[u8]) -> bool {
    let line = line.to_ascii_lowercase();
    ["content-length", "transfer-encoding"].iter().any(|name| memchr::memmem::find(&line, name.as_bytes()).is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mended(lines: &str) -> Option<String> {
        let mut buffer = BytesMut::from(&*format!("HTTP/1.1 200 OK\r\n{lines}\r\n\r\nbody\x01"));
        assert!(head(&mut buffer).ok()?);
        let text = str::from_utf8(&buffer).unwrap();
        Some(text.strip_prefix("HTTP/1.1 200 OK\r\n").unwrap().strip_suffix("\r\nbody\x01").unwrap().into())
    }

    #[test]
    fn what_can_be_kept_of_a_line_is_kept() {
        for (lines, expected) in [
            ("A \t: b\nC: d", "A: b\r\nC: d\r\n"),
            ("A: b\0c\rd\x7f\r\n \x01e", "A: b c d \r\n  e\r\n"),
            (
                "Status\r\nNotice: x\r\nItem[0]: a\r\n b\r\n: c\r\nContent-Length: 1",
                "Notice: x\r\nContent-Length: 1\r\n",
            ),
            (" a\r\nno colon here", ""),
        ] {
            assert_eq!(mended(lines).as_deref(), Some(expected), "{lines:?}");
        }
    }

    #[test]
    fn a_line_about_the_bodys_end_is_not_guessed_at() {
        for lines in [
            "Content-Length : 5",
            "Content-Length 5",
            " Content-Length: 5",
            "A: b\rContent-Length: 5",
            "Transfer-Encoding:\r\n \x01chunked",
            "\x01Transfer-Encoding: chunked",
        ] {
            assert_eq!(mended(lines), None, "{lines:?}");
        }
    }
}
