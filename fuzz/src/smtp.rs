//! SMTP's lines, replies and messages. The server gets the client's message whole, with one end and no forged result.

use std::io::Cursor;
use std::sync::LazyLock;
use std::time::Duration;

use saip_edge::fuzzing::{AuthResult, Message, Wire};
use saip_policy::Admission;
use saip_proto::{Class, Outcome};
use tokio::io::AsyncReadExt;
use tokio::runtime::{Builder, Runtime};

const HOSTNAME: &str = "mx.example";
const OURS: &[u8] = b"Authentication-Results: mx.example; saip=pass policy.class=3 smtp.verified-id=a.b.c";

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

/// The input is what a peer sends. Its first byte 255 stands for so many spaces that a line may have to be split.
pub fn check(input: &[u8]) -> bool {
    let sent = input.splitn(2, |byte| *byte == 0xff).collect::<Vec<_>>().join(&[b' '; 16_350][..]);
    RUNTIME.block_on(async { reply(&sent).await | message(&sent, true).await | message(&sent, false).await })
}

/// It delivers the bytes in two reads.
fn wire(sent: &[u8]) -> Wire {
    let (first, second) = sent.split_at(sent.len() / 2);
    let reader = Cursor::new(first.to_vec()).chain(Cursor::new(second.to_vec()));
    Wire::new(tokio::io::join(reader, tokio::io::sink()), Duration::from_secs(60))
}

/// The client finds the same code and the same end in what is relayed to it.
async fn reply(sent: &[u8]) -> bool {
    let mut server = wire(sent);
    let Ok(reply) = server.reply().await else { return false };
    server.write_reply(&reply);
    let relayed: Vec<_> = str::from_utf8(&server.output).unwrap().split_terminator("\r\n").collect();
    assert_eq!(relayed, reply.lines);
    assert!(!relayed.concat().contains(char::is_control));
    let (last, earlier) = relayed.split_last().unwrap();
    assert!(earlier.iter().all(|line| line.as_bytes()[3] == b'-') && last.as_bytes().get(3) != Some(&b'-'));
    assert!((200..600).contains(&reply.code) && last.starts_with(&reply.code.to_string()));
    true
}

async fn message(sent: &[u8], has_claim: bool) -> bool {
    let admission = Admission { outcome: Outcome::Pass, class: Class::Verified, is_verified: true };
    let (mut client, mut output, mut taken) = (wire(sent), Vec::new(), 0);
    let claim = has_claim.then_some(AuthResult { admission, name: "a.b.c" });
    let mut message = Message::begin(HOSTNAME, claim, &mut output);
    let end = [b"\r\n", sent].concat().windows(5).position(|bytes| bytes == b"\r\n.\r\n");
    loop {
        let Ok(piece) = client.piece().await else {
            assert_eq!(end, None, "the message's end is missed");
            return false;
        };
        taken += piece.len();
        if message.push(&piece, &mut output) {
            break;
        }
    }
    assert_eq!(Some(taken - 3), end, "the message ends elsewhere");

    let mut passed = as_the_server_reads(&output);
    let mut expected = as_the_client_means(&sent[..taken - 3]);
    if has_claim {
        assert_eq!(passed.remove(0), OURS);
        assert!(!passed.first().is_some_and(|line| is_folded(line)), "the edge's own field goes on");
        // The edge ends the header to prevent that.
        if expected.first().is_some_and(|line| is_folded(line)) {
            assert_eq!(passed.remove(0), b"");
        }
    }
    let [(passed_fields, passed_body), (expected_fields, expected_body)] = [&mut passed, &mut expected].map(split);
    assert_eq!(passed_body, expected_body);
    let mut kept = passed_fields.iter().peekable();
    for field in &expected_fields {
        if kept.next_if_eq(&field).is_some() {
            assert_ne!(authority(field).as_deref(), Some(HOSTNAME), "{} is passed on", field.escape_ascii());
        } else {
            assert!(
                field.to_ascii_lowercase().starts_with(b"authentication-results"),
                "{} is lost",
                field.escape_ascii()
            );
        }
    }
    assert_eq!(kept.next(), None, "a field is added");
    true
}

/// The lines before the end, without their stuffed dots.
fn as_the_server_reads(output: &[u8]) -> Vec<Vec<u8>> {
    let lines = output.strip_suffix(b".\r\n").unwrap().split_inclusive(|byte| *byte == b'\n');
    let read = |line: &[u8]| {
        let line = line.strip_suffix(b"\r\n").expect("a line ends in CRLF");
        assert!(line != b"." && !line.contains(&b'\r'), "the server may see another end");
        line.strip_prefix(b".").unwrap_or(line).to_vec()
    };
    lines.map(read).collect()
}

/// A bare LF ends a line. A bare CR becomes a space, and so does a zero in the header.
fn as_the_client_means(sent: &[u8]) -> Vec<Vec<u8>> {
    let mut is_body = false;
    let read = |line: &[u8]| {
        let line = line.strip_suffix(b"\r\n").unwrap_or(&line[..line.len() - 1]);
        let line = if line.len() > 1 { line.strip_prefix(b".").unwrap_or(line) } else { line };
        is_body |= line.is_empty();
        line.iter().map(|byte| if *byte == b'\r' || (*byte == 0 && !is_body) { b' ' } else { *byte }).collect()
    };
    sent.split_inclusive(|byte| *byte == b'\n').map(read).collect()
}

fn is_folded(line: &[u8]) -> bool {
    matches!(line, [b' ' | b'\t', ..])
}

/// The unfolded fields of the header, and the lines of the body.
fn split(lines: &mut Vec<Vec<u8>>) -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
    let body = lines.split_off(lines.iter().position(Vec::is_empty).unwrap_or(lines.len()));
    (lines.chunk_by(|_, next| is_folded(next)).map(<[_]>::concat).collect(), body)
}

/// The `authserv-id` of an `Authentication-Results` field, by RFC 8601.
fn authority(field: &[u8]) -> Option<String> {
    let field = String::from_utf8_lossy(field).to_ascii_lowercase();
    let value = field.strip_prefix("authentication-results")?.trim_start_matches([' ', '\t']).strip_prefix(':')?;
    let (mut characters, mut depth) = (value.chars().peekable(), 0);
    while let Some(skipped) = characters.next_if(|next| depth > 0 || " \t(".contains(*next)) {
        match skipped {
            '(' => depth += 1,
            ')' => depth -= 1,
            '\\' => _ = characters.next(),
            _ => {}
        }
    }
    let (is_quoted, mut id) = (characters.next_if_eq(&'"').is_some(), String::new());
    while let Some(character) = characters.next() {
        match character {
            '\\' if is_quoted => id.extend(characters.next()),
            '"' => break,
            other if is_quoted || (other.is_ascii_graphic() && !"()<>@,;:\\/[]?=".contains(other)) => id.push(other),
            _ => break,
        }
    }
    Some(id.trim_end_matches('.').into())
}

/// Replies, and messages with honest and forged results.
pub fn seeds() -> Vec<&'static [u8]> {
    vec![
        b"250-mx.example\r\n250-SIZE 1\n250 HELP\r\n",
        b"Subject: a\r\n b\r\nAuthentication-Results: other.example;\r\n dkim=pass\r\n\r\n..\r\nbody\n.\nmore\r\0\r\n.\r\nQUIT\r\n",
        b"AUTHENTICATION-RESULTS \t:\r\n (a (b\\)) c) \"MX.\\example.\" 1; spf=pass\r\nTo: a\r\n.\r\n",
        b" ; a\r\n.Authentication-Results: other.example; (a) saip=pass\n.\r\n\r\n.\r\n",
        b"Authentication-Results: (a) \xffmx.example; spf=pass\r\n\r\nbody\r\n.\r\n",
    ]
}
