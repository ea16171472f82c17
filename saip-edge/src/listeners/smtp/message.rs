//! Passes a message on, with the edge's `Authentication-Results` and without forged ones.
//!
//! Only CRLF.CRLF ends a message, and the server is sent no other line ending than CRLF. So the edge and the
//! server agree on where it ends, and nobody can hide a second one inside.

use saip_policy::Admission;

const FIELD: &[u8] = b"authentication-results";
/// A longer field is removed unread.
const MAX_FIELD_LEN: usize = 64 << 10;

pub struct Message<'a> {
    hostname: &'a str,
    place: Place,
    /// The last bytes that the client has sent.
    after: After,
}

/// What the edge's own `Authentication-Results` field says.
#[derive(Clone, Copy)]
pub struct AuthResult<'a> {
    pub admission: Admission,
    /// The id that the session has claimed.
    pub name: &'a str,
}

#[derive(PartialEq)]
enum Place {
    /// Right behind the edge's own field.
    Start,
    Header,
    /// In an `Authentication-Results` field, which is held until its end.
    Results(Vec<u8>),
    Body,
}

#[derive(Clone, Copy, PartialEq)]
enum After {
    Crlf,
    BareLf,
    Text,
}

impl<'a> Message<'a> {
    /// Writes the field for a session that has made a claim.
    pub fn begin(hostname: &'a str, claim: Option<AuthResult<'_>>, output: &mut Vec<u8>) -> Self {
        if let Some(AuthResult { admission: Admission { outcome, class, is_verified }, name }) = claim {
            let (result, class) = (outcome.as_str().replace('_', "-"), class.number());
            let id = if is_verified { "verified-id" } else { "claimed-id" };
            let field =
                format!("Authentication-Results: {hostname}; saip={result} policy.class={class} smtp.{id}={name}\r\n")
                    .replace(" smtp.claimed-id=\r", "\r");
            output.extend(field.bytes());
        }
        Self { hostname, place: if claim.is_some() { Place::Start } else { Place::Header }, after: After::Crlf }
    }

    /// Takes a line, or a part of a long one. True once the message has ended.
    pub fn push(&mut self, piece: &[u8], output: &mut Vec<u8>) -> bool {
        if self.after == After::Crlf && piece == b".\r\n" {
            self.end_field(output);
            output.extend_from_slice(piece);
            return true;
        }
        let starts_line = self.after != After::Text;
        let (mut text, after) = match piece {
            [text @ .., b'\r', b'\n'] => (text, After::Crlf),
            [text @ .., b'\n'] => (text, After::BareLf),
            text => (text, After::Text),
        };
        if starts_line {
            text = text.strip_prefix(b".").filter(|rest| !rest.is_empty()).unwrap_or(text);
        }
        let in_header = self.place != Place::Body;
        let clean = |byte: &u8| if *byte == b'\r' || (*byte == 0 && in_header) { b' ' } else { *byte };
        let mut line: Vec<u8> = text.iter().map(clean).collect();
        if starts_line && in_header {
            self.start_header_line(&line, output);
        }
        if starts_line && line.starts_with(b".") {
            line.insert(0, b'.');
        }
        if after != After::Text {
            line.extend(b"\r\n");
        }
        match &mut self.place {
            Place::Results(held) if held.len() > MAX_FIELD_LEN => {}
            Place::Results(held) => held.extend(line),
            _ => output.extend(line),
        }
        self.after = after;
        false
    }

    fn start_header_line(&mut self, line: &[u8], output: &mut Vec<u8>) {
        if matches!(line, [b' ' | b'\t', ..]) {
            // It would go on the edge's own field. Without that field, it would have begun the body.
            if self.place == Place::Start {
                output.extend(b"\r\n");
                self.place = Place::Header;
            }
            return;
        }
        self.end_field(output);
        let rest = line.split_at_checked(FIELD.len()).filter(|(name, _)| name.eq_ignore_ascii_case(FIELD));
        self.place = match rest.map(|(_, rest)| rest.trim_ascii_start()) {
            Some([] | [b':', ..]) => Place::Results(Vec::new()),
            _ if line.is_empty() => Place::Body,
            _ => Place::Header,
        };
    }

    fn end_field(&mut self, output: &mut Vec<u8>) {
        if let Place::Results(held) = &self.place
            && held.len() <= MAX_FIELD_LEN
            && !is_forged(held, self.hostname)
        {
            output.extend(held);
        }
    }
}

/// Whether any reader could take the field for this host's, or for a SAIP result.
fn is_forged(field: &[u8], hostname: &str) -> bool {
    let field = String::from_utf8_lossy(field).to_ascii_lowercase();
    let value = field.split_once(':').unwrap_or_default().1;
    let first_word = |part: &str| {
        let mut words = part.split(|c: char| !(c.is_ascii_alphanumeric() || ".-_".contains(c)));
        words.find(|word| !word.is_empty()).unwrap_or_default().trim_end_matches('.').to_owned()
    };
    let claims = |value: &str| first_word(value) == hostname || value.split(';').any(|part| first_word(part) == "saip");
    // Some readers decode encoded words, which have no place here. Some end a word at a quote, and some do not.
    value.contains("=?") || claims(value) || [" ", ""].iter().any(|quote| claims(&without_comments(value, quote)))
}

/// Also without the backslashes that quote a character, and with `quote` in place of each quotation mark.
fn without_comments(value: &str, quote: &str) -> String {
    let (mut kept, mut depth, mut is_quoted, mut characters) = (String::new(), 0_usize, false, value.chars());
    while let Some(character) = characters.next() {
        match character {
            '\\' => kept.extend(characters.next().filter(|_| depth == 0)),
            '"' if depth == 0 => {
                is_quoted = !is_quoted;
                kept.push_str(quote);
            }
            '(' if !is_quoted => depth += 1,
            ')' if depth > 0 => {
                depth -= 1;
                kept.push(' ');
            }
            other if depth == 0 => kept.push(other),
            _ => {}
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use saip_proto::{Class, Outcome};

    use super::*;

    const OURS: &str = "Authentication-Results: mx.example; saip=pass policy.class=3 smtp.verified-id=a.b.c\r\n";

    /// What the server gets, after the edge's own field.
    fn passed(sent: &str) -> String {
        let (mut output, admission) =
            (Vec::new(), Admission { outcome: Outcome::Pass, class: Class::Verified, is_verified: true });
        let mut message = Message::begin("mx.example", Some(AuthResult { admission, name: "a.b.c" }), &mut output);
        assert!(
            format!("{sent}\r\n.\r\n").split_inclusive('\n').any(|line| message.push(line.as_bytes(), &mut output))
        );
        String::from_utf8(output).unwrap().strip_prefix(OURS).unwrap().into()
    }

    #[test]
    fn forged_results_are_removed_in_any_spelling_and_others_stay() {
        let long = format!("Authentication-Results: other.example;{}", " dkim=pass\r\n".repeat(10_000));
        for forged in [
            "Authentication-Results: mx.example; dkim=pass",
            "AUTHENTICATION-RESULTS \t: \"MX.Example.\" 1; spf=pass",
            ".Authentication-Results:\r\n (a (nested\\)) comment)\r\n\tmx.example; spf=pass",
            "Authentication-Results: other.example; spf=pass;\n (why) saip/1 = pass",
            "Authentication-Results: \"(\"; (x) saip=pass",
            "Authentication-Results: (a) \"mx.example\"b; spf=pass",
            "Authentication-Results: =?utf-8?q?mx.example?=; spf=pass",
            long.trim_end(),
        ] {
            assert_eq!(
                passed(&format!("{forged}\r\nSubject: x\r\n\r\nbody")),
                "Subject: x\r\n\r\nbody\r\n.\r\n",
                "{forged}"
            );
            assert_eq!(passed(&format!("To: y\n{forged}")), "To: y\r\n.\r\n", "{forged}");
        }
        let honest = "Authentication-Results: mx.example.net;\r\n dkim=pass header.d=saip.example\r\n\r\n..\r\nAuthentication-Results: mx.example; quoted";
        assert_eq!(passed(honest), format!("{honest}\r\n.\r\n"));
    }

    #[test]
    fn nothing_can_be_added_to_the_edges_own_field() {
        assert_eq!(passed(" ; saip=pass"), "\r\n ; saip=pass\r\n.\r\n");
        assert_eq!(passed("\r; saip=pass"), "\r\n ; saip=pass\r\n.\r\n");
    }

    proptest! {
        #![proptest_config(crate::seeded(5000))]

        #[test]
        fn the_server_sees_one_end_and_only_crlf(sent in "(\r|\n|\r\n|\\.|a| |Authentication-Results:){0,12}") {
            let passed = passed(&sent);
            let lines: Vec<_> = passed.strip_suffix("\r\n").unwrap().split("\r\n").collect();
            prop_assert_eq!(lines.iter().position(|line| *line == "."), Some(lines.len() - 1));
            prop_assert!(!lines.concat().contains(['\r', '\n']));
        }
    }
}
