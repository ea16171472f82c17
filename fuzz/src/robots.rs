//! robots.txt. Spelling changes no decision, and the plain lines of a file are decided as a second reader has it.

use saip_crawlers::robots::Robots;

use crate::reference::{glob_matches, is_word};

const TOKEN: &str = "examplebot";

/// The number of the line that decides, and whether it allows.
type Decision = Option<(usize, bool)>;

/// The input is a request target on one line, and then a file.
pub fn check(input: &[u8]) -> bool {
    let Some(end) = input.iter().take(256).position(|byte| *byte == b'\n') else { return false };
    let (target, file) = (&input[..end], &input[end + 1..]);
    let unix = file.iter().enumerate().filter(|(place, _)| !file[*place..].starts_with(b"\r\n"));
    let unix: Vec<_> = unix.map(|(_, byte)| if *byte == b'\r' { b'\n' } else { *byte }).collect();
    let lines: Vec<_> = unix.split(|byte| *byte == b'\n').collect();

    let decision = decide(file, target);
    assert_eq!(decide(&lines.join(&b" # comment\r\n"[..]), target), decision, "line ends or comments count");
    assert_eq!(decide(file, &with_encoded_letters(target)), decision, "percent-encoding counts");

    if target.starts_with(b"/") && is_word(target, 1..=256, PLAIN) {
        let plain: Vec<_> = lines.iter().map(|line| plain_line(line)).collect();
        let kept = lines.iter().zip(&plain).map(|(line, plain)| if plain.is_some() { *line } else { b"" });
        assert_eq!(decide(&kept.collect::<Vec<_>>().join(&b'\n'), target), decide_plainly(&plain, target));
    }
    decision.is_some()
}

fn decide(file: &[u8], target: &[u8]) -> Decision {
    let robots = Robots::parse(file);
    let line = robots.group(&[TOKEN.into()], true)?.decide(target)?;
    let shown = line.to_string();
    assert!(shown.len() < 210 && shown.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{shown:?}");
    Some((line.number, line.allows))
}

fn with_encoded_letters(target: &[u8]) -> Vec<u8> {
    let is_in_escape = |place: usize| target[place.saturating_sub(2)..place].contains(&b'%');
    let spell = |(place, byte): (usize, &u8)| match byte {
        b'a'..=b'z' if !is_in_escape(place) => format!("%{byte:02x}").into_bytes(),
        _ => vec![*byte],
    };
    target.iter().enumerate().flat_map(spell).collect()
}

/// What has only one spelling, beside letters and digits.
const PLAIN: &[u8] = b"/?&=._-";

enum Line<'a> {
    Agent(&'a [u8]),
    Rule { allows: bool, pattern: &'a [u8] },
}

fn plain_line(line: &[u8]) -> Option<Line<'_>> {
    let colon = line.iter().position(|byte| *byte == b':')?;
    let (key, value) = (line[..colon].trim_ascii().to_ascii_lowercase(), line[colon + 1..].trim_ascii());
    let is_pattern = matches!(value, [] | [b'/' | b'*', ..])
        && is_word(value.strip_suffix(b"$").unwrap_or(value), 0..=256, &[PLAIN, b"*"].concat());
    match &key[..] {
        b"user-agent" if value == b"*" || is_word(value, 1..=64, b"_-") => Some(Line::Agent(value)),
        b"allow" | b"disallow" if is_pattern => Some(Line::Rule { allows: key == b"allow", pattern: value }),
        _ => None,
    }
}

/// RFC 9309, section 2.2, as it is written.
fn decide_plainly(lines: &[Option<Line<'_>>], target: &[u8]) -> Decision {
    let is_named = |line: &Line<'_>| matches!(line, Line::Agent(name) if name.eq_ignore_ascii_case(TOKEN.as_bytes()));
    let wanted = if lines.iter().flatten().any(is_named) { TOKEN } else { "*" }.as_bytes();
    let (mut is_ours, mut is_after_rule, mut best) = (false, false, None::<((usize, bool), usize)>);
    for (number, line) in (1..).zip(lines) {
        match *line {
            Some(Line::Agent(name)) => {
                is_ours = (is_ours && !is_after_rule) || name.eq_ignore_ascii_case(wanted);
                is_after_rule = false;
            }
            Some(Line::Rule { allows, pattern }) => {
                is_after_rule = true;
                let whole = pattern.strip_suffix(b"$").map_or_else(|| [pattern, b"*"].concat(), Vec::from);
                let glob: Vec<_> = whole.iter().map(|byte| Some(*byte).filter(|byte| *byte != b'*')).collect();
                let rank = (pattern.len(), allows);
                if is_ours
                    && !pattern.is_empty()
                    && best.is_none_or(|(best, _)| rank > best)
                    && glob_matches(&glob, target)
                {
                    best = Some((rank, number));
                }
            }
            None => {}
        }
    }
    let is_itself = target.split(|byte| *byte == b'?').next() == Some(b"/robots.txt");
    best.filter(|_| !is_itself).map(|((_, allows), number)| (number, allows))
}

/// Files with a rule that decides on their target.
pub fn seeds() -> Vec<&'static str> {
    vec![
        "/a/b.html?c=d\nUser-agent: *\nDisallow: /\n\nUser-agent: other\nUser-agent: ExampleBot\nAllow: /a/*.html$\nDisallow: /a/b\nAllow: /*?c=\n",
        "/a\nuser-agent: examplebot\ndisallow:\nuser-agent: *\nallow: /a\nuser-agent: examplebot\ndisallow: /a\nallow: /a",
        "/%7ea/é?u=https%3A%2F%2F\n\u{feff}useragent ExampleBot/1.2 # us\r\nCrawl-delay: 1.5\rdissallow /~a/%C3%A9?u=https://\r\nSitemap: x",
    ]
}
