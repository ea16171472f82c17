//! Says what is wrong with a TXT record that was meant as a SAIP or ApertoID record.
//!
//! The usual slips of DNS control panels and word processors are undone in a copy, and those that made a difference
//! are named. The copy serves only for that: no key is ever taken from it.

use std::fmt::{self, Write};

use crate::{Record, apertoid};

/// Longer records are not searched for slips, since each search reads them a hundred times.
const MAX_SEARCHED_LEN: usize = 1024;
/// A record is shown up to about this many characters.
const MAX_SHOWN_LEN: usize = 160;

/// What is wrong with a record, and how it reads. It prints as one line of printable ASCII.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecordFlaw {
    cause: String,
    shown: String,
}

#[derive(Clone, Copy)]
enum Protocol {
    Saip,
    Apertoid,
}

/// How far a parser gets with a text.
enum Reading {
    Ignored,
    Faulty(String),
    Usable,
}

struct Slip {
    cause: &'static str,
    undo: fn(&str, Protocol) -> String,
}

/// In the order in which they are undone.
const SLIPS: [Slip; 10] = [
    Slip { cause: "the record's name or type is part of its value", undo: without_owner },
    Slip {
        cause: "it is stored with quotes",
        undo: |text, _| without(text, &["\" \"", "&quot;", "\\034", "\"", "'", "`"]),
    },
    Slip {
        cause: "it has curly quotes", undo: |text, _| text.replace(['“', '”', '„', '‘', '’', '«', '»'], "")
    },
    Slip {
        cause: "it is stored with backslashes that belong only in a zone file",
        undo: |text, _| text.replace("\\059", ";").replace("\\032", " ").replace('\\', ""),
    },
    Slip { cause: "it has a byte-order mark", undo: |text, _| text.replace('\u{feff}', "") },
    Slip { cause: "it has a no-break space or an invisible character", undo: without_invisibles },
    Slip { cause: "a tag or the version is in the wrong case", undo: in_right_case },
    Slip { cause: "a semicolon is missing between its tags", undo: with_semicolons },
    Slip {
        cause: "it has a space or a line break inside a tag",
        undo: |text, _| text.split_ascii_whitespace().collect(),
    },
    Slip { cause: "`v` is not its first tag", undo: with_version_first },
];

impl RecordFlaw {
    /// `None` if the record can be used, or if it names neither protocol and has no `pk`. Such a record is never shown
    /// to a sender, whose CNAME may point at any name that only this host's resolver knows.
    pub fn of(record: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(record);
        let protocol = Protocol::meant_by(&text)?;
        let fault = match protocol.read(record) {
            Reading::Usable => return None,
            Reading::Faulty(fault) => fault,
            Reading::Ignored => format!("it does not start with {} and a semicolon", protocol.version()),
        };
        let slips = if text.len() <= MAX_SEARCHED_LEN { slips_in(&text, protocol) } else { Vec::new() };
        Some(Self { cause: if slips.is_empty() { fault } else { slips.join(", and ") }, shown: shown(record) })
    }
}

impl fmt::Display for RecordFlaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; it reads `{}`", self.cause, self.shown)
    }
}

impl Protocol {
    fn meant_by(text: &str) -> Option<Self> {
        let squeezed = text.to_ascii_lowercase().replace(char::is_whitespace, "");
        let named = [Self::Saip, Self::Apertoid].into_iter().filter_map(|protocol| {
            let version = protocol.version().to_ascii_lowercase();
            Some((squeezed.find(version.trim_end_matches('1'))?, protocol))
        });
        let has_key = squeezed.split(';').any(|tag| tag.trim_start_matches('"').starts_with("pk="));
        let by_tags = has_key.then_some(if squeezed.contains("url=") { Self::Apertoid } else { Self::Saip });
        named.min_by_key(|(place, _)| *place).map(|(_, protocol)| protocol).or(by_tags)
    }

    fn version(self) -> &'static str {
        match self {
            Self::Saip => "v=saip1",
            Self::Apertoid => "v=APERTOID1",
        }
    }

    fn read(self, text: &[u8]) -> Reading {
        let keyless = || Reading::Faulty("it has no `pk` tag".into());
        match self {
            Self::Saip => match Record::parse(text) {
                None => Reading::Ignored,
                Some(Err(fault)) => Reading::Faulty(fault.to_string()),
                Some(Ok(record)) if record.keys.is_empty() && !is_meant_to_be_keyless(&record, text) => keyless(),
                Some(Ok(_)) => Reading::Usable,
            },
            Self::Apertoid => match apertoid::Record::parse(text) {
                None => Reading::Ignored,
                Some(apertoid::Record::Broken(fault)) => Reading::Faulty(fault.into()),
                Some(apertoid::Record::Declaration(agent)) if agent.key.is_none() => keyless(),
                Some(_) => Reading::Usable,
            },
        }
    }
}

impl Reading {
    fn progress(&self) -> u8 {
        match self {
            Self::Ignored => 0,
            Self::Faulty(_) => 1,
            Self::Usable => 2,
        }
    }
}

/// Whether the record names networks or a registry, and holds nothing that looks like a key's tag.
fn is_meant_to_be_keyless(record: &Record, text: &[u8]) -> bool {
    let Record { networks, asns, registries, registrants, .. } = record;
    // Base64 may end in `pk=`, but then no value follows.
    let seems_to_have_key = text.windows(4).any(|part| part[..3].eq_ignore_ascii_case(b"pk=") && part[3] != b';');
    networks.len() + asns.len() + registries.len() + registrants.len() > 0 && !seems_to_have_key
}

/// The slips without whose undoing the parser gets less far.
fn slips_in(text: &str, protocol: Protocol) -> Vec<&'static str> {
    let progress = |undone: &[&Slip]| {
        let mended = undone.iter().fold(text.to_owned(), |text, slip| (slip.undo)(&text, protocol));
        protocol.read(mended.as_bytes()).progress()
    };
    let mut needed: Vec<_> = SLIPS.iter().collect();
    let best = progress(&needed);
    // Where two would each do, the earlier is the more exact.
    for place in (0..needed.len()).rev() {
        let slip = needed.remove(place);
        if progress(&needed) < best {
            needed.insert(place, slip);
        }
    }
    needed.iter().map(|slip| slip.cause).collect()
}

fn without(text: &str, parts: &[&str]) -> String {
    parts.iter().fold(text.into(), |text, part| text.replace(part, ""))
}

fn without_owner(text: &str, _: Protocol) -> String {
    let lower = text.to_ascii_lowercase();
    let is_owner = |start: &usize| ["txt", "_saip", "_apertoid"].iter().any(|word| lower[..*start].contains(word));
    text[lower.find("v=").filter(is_owner).unwrap_or(0)..].into()
}

fn without_invisibles(text: &str, _: Protocol) -> String {
    let is_invisible = |letter: char| {
        matches!(letter, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}')
            || letter.is_control() && !letter.is_whitespace()
    };
    text.replace(is_invisible, "").replace(|letter: char| letter.is_whitespace() && !letter.is_ascii(), " ")
}

fn in_right_case(text: &str, protocol: Protocol) -> String {
    let mend = |word: &str| match word.get(..protocol.version().len()) {
        Some(start) if start.eq_ignore_ascii_case(protocol.version()) => {
            [protocol.version(), &word[start.len()..]].concat()
        }
        _ => match word.split_once('=') {
            // What is longer is the end of a key.
            Some((name, value)) if name.len() <= "mac-type".len() => format!("{}={value}", name.to_ascii_lowercase()),
            _ => word.into(),
        },
    };
    text.split_inclusive([';', ' ']).map(mend).collect()
}

fn with_semicolons(text: &str, _: Protocol) -> String {
    const TAGS: [&str; 13] =
        ["pk", "exp", "kv", "ip", "asn", "re", "re-key", "p", "url", "k", "include", "status", "rua"];
    let mut mended = String::new();
    for word in text.split_inclusive([' ', ',', ':', '\t', '\n']) {
        if word.split_once('=').is_some_and(|(name, _)| TAGS.contains(&name)) {
            mended.truncate(mended.trim_end_matches([' ', ',', ':', '\t', '\r', '\n']).len());
            mended.push(';');
        }
        mended.push_str(word);
    }
    mended
}

fn with_version_first(text: &str, protocol: Protocol) -> String {
    let (version, rest): (Vec<_>, _) = text.split(';').partition(|tag| tag.trim() == protocol.version());
    [version, rest].concat().join(";")
}

/// As it is stored, but with whatever is not printable ASCII spelled out.
fn shown(record: &[u8]) -> String {
    let mut shown = String::new();
    for chunk in record[..record.len().min(MAX_SHOWN_LEN + 4)].utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                ' '..='~' => shown.push(letter),
                _ => shown.extend(letter.escape_unicode()),
            }
        }
        let _ = write!(shown, "{}", chunk.invalid().escape_ascii());
    }
    if shown.len() > MAX_SHOWN_LEN {
        shown.replace_range(MAX_SHOWN_LEN.., "...");
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w";

    fn flaw(text: &str) -> Option<RecordFlaw> {
        RecordFlaw::of(text.replace("KEY", KEY).as_bytes())
    }

    #[test]
    fn each_slip_is_named_and_no_other() {
        let [owner, quotes, curly, backslashes, mark, invisible, case, semicolon, space, order] =
            SLIPS.map(|slip| slip.cause);
        let (start, end) = KEY.split_at(20);
        for (text, causes) in [
            ("\"v=saip1; pk=KEY\"", &[quotes][..]),
            ("'v=saip1; pk=KEY'", &[quotes]),
            ("&quot;v=saip1; pk=KEY&quot;", &[quotes]),
            ("v=saip1; pk=\"KEY\"", &[quotes]),
            (&format!("v=saip1; pk={start}\" \"{end}"), &[quotes]),
            ("\"v=saip1; pk=short\"", &[quotes]),
            ("\"v=saip1; ip=192.0.2.0/24\"", &[quotes]),
            ("“v=saip1; pk=KEY”", &[curly]),
            ("v=saip1\\; pk=KEY", &[backslashes]),
            ("v=saip1\\059 pk=KEY", &[backslashes]),
            ("v=saip1; pk=KEY\\; exp=1; aloi=v1; aloi-ua=Bot's", &[backslashes]),
            ("\\\"v=saip1\\; pk=KEY\\\"", &[quotes, backslashes]),
            ("\u{feff}v=saip1; pk=KEY", &[mark]),
            ("\u{a0}v=saip1; pk=KEY", &[invisible]),
            ("v=saip1;\u{a0}pk=KEY", &[invisible]),
            ("v=saip1; pk=KEY\u{200b}", &[invisible]),
            ("V=SAIP1; pk=KEY", &[case]),
            ("v=saip1; ip=192.0.2.1; PK=KEY", &[case]),
            ("_saip.acme.example. 300 IN TXT \"v=saip1; pk=KEY\"", &[owner, quotes]),
            ("TXT v=saip1; pk=KEY", &[owner]),
            ("v=saip1 pk=KEY", &[semicolon]),
            ("v=saip1, pk=KEY, exp=1", &[semicolon]),
            ("v = saip1; pk=KEY", &[space]),
            (&format!("v=saip1; pk={start}\n{end}"), &[space]),
            ("pk=KEY; v=saip1", &[order]),
            ("pk=KEY", &["it does not start with v=saip1 and a semicolon"]),
            ("v=saip2; pk=KEY", &["it does not start with v=saip1 and a semicolon"]),
            ("v=saip1; p=KEY", &["it has no `pk` tag"]),
            ("v=saip1; pk=short", &["`pk` is not an Ed25519 public key in base64"]),
            ("\"v=APERTOID1; p=reject\"", &[quotes]),
            ("v=APERTOID1\\; status=revoked", &[backslashes]),
            ("v=ApertoID1; p=none", &[case]),
            ("v=APERTOID1; url=https://a.example/?v=saip1 pk=KEY", &[semicolon]),
            ("v=APERTOID1; p=refuse", &["`p` must be reject, warn or none"]),
        ] {
            assert_eq!(flaw(text).map(|flaw| flaw.cause), Some(causes.join(", and ")), "{text}");
        }
    }

    #[test]
    fn a_usable_record_has_no_flaw_and_nor_has_one_for_something_else() {
        for text in [
            " v=saip1 ;pk=KEY; ",
            "v=saip1; re-key=KEY",
            "v=saip1; asn=64496",
            "V=APERTOID1; P=\"none\"",
            "v=APERTOID1; status=revoked; p=",
            "v=spf1 -all",
            "token=KEY",
            "KEY",
            "",
        ] {
            assert_eq!(flaw(text), None, "{text}");
        }
    }

    #[test]
    fn a_record_is_shown_as_one_short_line_of_ascii() {
        let shown = |record: &[u8]| RecordFlaw::of(record).unwrap().shown;
        assert_eq!(shown(b"\"v=saip1\\; \x1b[2J\r\n\xff\xc2\xa0"), r#""v=saip1\; \u{1b}[2J\u{d}\u{a}\xff\u{a0}"#);
        for filling in ["x", "\u{202e}"] {
            assert_eq!(shown(format!("v=saip1; pk={}", filling.repeat(20_000)).as_bytes()).len(), MAX_SHOWN_LEN + 3);
        }
    }
}
