//! Finds out why a line is not TOML, by trying the usual corrections on it until the parser takes one.
//!
//! No message repeats a value, since it may be a private key.

use toml::de::DeTable;

/// A correction, which is `None` if it does not apply to the line, and what to tell the operator if it works.
type Remedy = (fn(&str) -> Option<String>, &'static str);

const UNQUOTED: &str =
    "text needs quotes around it, and so does an address, a path, a time or a rate, like \"127.0.0.1:8080\"";
const REMEDIES: [Remedy; 11] = [
    (|line| line.trim_start().starts_with([';', '/']).then(String::new), "a comment begins with #"),
    (|line| Some(line.rsplit_once(" //")?.0.into()), "a comment begins with #"),
    (
        |line| Some(line.trim_end().strip_suffix([';', ',']).filter(|_| line.contains('='))?.into()),
        "a line has no `;` or `,` at its end; remove it",
    ),
    (|line| Some(line.replace('\\', "/")), "a backslash in double quotes begins an escape; use single quotes"),
    (
        |line| {
            Some(
                line.replace("True", "true")
                    .replace("TRUE", "true")
                    .replace("False", "false")
                    .replace("FALSE", "false"),
            )
        },
        "write true and false in lower case",
    ),
    (|line| line.trim_end().ends_with('=').then(String::new), "this key has no value; give it one, or remove the line"),
    (|line| line.contains(",000").then(|| line.replace(",000", "000")), "a number has no commas; write it like 10000"),
    (quote_value, UNQUOTED),
    (quote_words, UNQUOTED),
    (|line| (line.matches('"').count() % 2 == 1).then(String::new), "a quote on this line has no partner"),
    (
        |line| {
            (!line.contains(['=', '[', ']']) && line.trim_start().starts_with(char::is_alphabetic)).then(String::new)
        },
        "a setting is written as key = \"value\", and a comment begins with #",
    ),
];

/// The cause of the parser's error at this byte, if it is a usual one.
pub fn cause(text: &str, at: usize) -> Option<String> {
    let start = text.get(..at)?.rfind('\n').map_or(0, |end| end + 1);
    let (before, rest) = text.split_at(start);
    let (line, after) = rest.split_at(rest.find('\n').unwrap_or(rest.len()));
    if line.trim_start().starts_with("```") {
        return Some("this line is Markdown's mark for a block of code; remove it".into());
    }
    let works = |mended: &str| {
        let error = DeTable::parse(&[before, mended, after].concat()).err();
        // The parser reports a broken structure before a broken value, so its next error may be on an earlier line.
        error.is_none_or(|error| error.span().is_some_and(|span| !(start..=start + mended.len()).contains(&span.start)))
    };
    let remedy = |line: &str| REMEDIES.iter().find(|(mend, _)| mend(line).is_some_and(|mended| works(&mended)));

    let plain: String = line.chars().map(|c| lookalike(c).map_or(c.into(), |(_, plain)| plain.to_owned())).collect();
    // One that stands in a value or a comment before the error does no harm.
    let mut odd = line.char_indices().filter_map(|(place, c)| Some((place, c, lookalike(c)?)));
    let culprit = odd.clone().find(|(place, ..)| start + place >= at).or(odd.next());
    match culprit.filter(|_| works(&plain)) {
        Some((place, c, (name, plain))) => {
            let fix = match plain {
                "" => "remove it".into(),
                " " => "type an ordinary space in its place".into(),
                _ => format!("type {plain} in its place"),
            };
            Some(format!("column {} has {name} (U+{:04X}); {fix}", line[..place].chars().count() + 1, u32::from(c)))
        }
        None => remedy(&plain).map(|(_, advice)| advice.to_string()),
    }
}

/// The name of a character that word processors and web pages put in, and what it stands for.
fn lookalike(character: char) -> Option<(&'static str, &'static str)> {
    Some(match character {
        '“' | '”' | '„' | '«' | '»' | '″' | '＂' => ("a curly quote", "\""),
        '‘' | '’' | '‚' | '′' | '´' => ("a curly quote", "'"),
        '`' => ("a backtick", "\""),
        '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a no-break space", " "),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{feff}' => {
            ("an invisible character", "")
        }
        '\u{2010}'..='\u{2015}' | '−' => ("a typographic dash", "-"),
        '＝' => ("a full-width equals sign", "="),
        '，' => ("a full-width comma", ","),
        ' ' | '\t' => return None,
        _ if character.is_control() => ("a control character", ""),
        _ if character.is_whitespace() => ("an unusual space", " "),
        _ => return None,
    })
}

/// Puts all that follows the `=` in quotes.
fn quote_value(line: &str) -> Option<String> {
    let (key, value) = line.split_once('=')?;
    let value = value.split('#').next()?.trim();
    (!value.is_empty() && !value.contains(['"', '\'']) && value != "[").then(|| format!("{key}= '{value}'"))
}

/// Puts each bare item of a list or a table in quotes.
fn quote_words(line: &str) -> Option<String> {
    const MARKS: [char; 6] = ['[', ']', '{', '}', ',', '='];
    let quote = |piece: &str| {
        let (word, mark) = piece.split_at(piece.find(MARKS).unwrap_or(piece.len()));
        let is_bare = mark != "=" && !word.trim().is_empty() && !word.contains(['"', '\'']);
        if is_bare { format!("'{}'{mark}", word.trim()) } else { piece.into() }
    };
    let is_header = line.trim_start().starts_with('[');
    (!is_header).then(|| line.split('#').take(1).flat_map(|code| code.split_inclusive(MARKS)).map(quote).collect())
}
