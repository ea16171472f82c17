//! Turns serde's and the TOML parser's words into an operator's, with the nearest spelling.

pub fn reword(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let noun = match message {
        _ if message.starts_with("unknown field") => "key",
        _ if message.starts_with("unknown variant") => "value",
        _ if message.starts_with("missing field") => {
            return format!("this table needs `{}`; add it", quoted.next().unwrap_or_default());
        }
        "invalid type: map, expected a sequence" => {
            return "this can repeat, so write its name in double brackets, like [[listen]]".into();
        }
        _ if message.starts_with("duplicate key") => return "this is given twice; remove one".into(),
        _ if let Some((found, "u8" | "u32" | "usize")) = message.rsplit_once("expected ") => {
            return format!("{found}expected a whole number");
        }
        _ if let Some((found, _)) = message.rsplit_once("expected a nonzero") => {
            return format!("{found}expected a whole number above zero");
        }
        _ => return message.into(),
    };
    // Only a command can revoke.
    let (found, known) = (quoted.next().unwrap_or_default(), Vec::from_iter(quoted.filter(|word| *word != "revoke")));
    if noun == "key" && is_top_level(found) {
        return format!("unknown key `{found}` in this table; a top-level key goes above the first table");
    }
    match nearest(found, known.iter().copied()) {
        Some(nearest) => format!("unknown {noun} `{found}`; did you mean `{nearest}`?"),
        None => format!("unknown {noun} `{found}`; here it can be `{}`", known.join("`, `")),
    }
}

/// The known name that a text is most likely a misspelling of.
pub fn nearest<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_ascii_lowercase();
    let likeness = |name: &&str| (strsim::jaro_winkler(&typed, &name.to_ascii_lowercase()) * 100.0) as u32;
    known.max_by_key(likeness).filter(|name| likeness(name) >= 78)
}

fn is_top_level(key: &str) -> bool {
    let alone = toml::from_str::<super::file::File>(&format!("{key:?} = 0"));
    !alone.is_err_and(|error| error.message().starts_with("unknown field"))
}
