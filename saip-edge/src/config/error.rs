//! Reads the file, and says what is wrong with it: where, and how to fix it.

use std::cell::RefCell;
use std::fmt::Display;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

const MAX_FILE_LEN: u64 = 256 << 20;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

pub(super) type Checked<T> = Result<T, ConfigError>;

/// A configuration's text, and where it came from.
pub(super) struct Source {
    path: Option<PathBuf>,
    text: String,
    /// The files that it has been found to name.
    named: RefCell<Vec<PathBuf>>,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        Ok(Self { path: Some(path.into()), text: read_text(path).map_err(ConfigError)?, named: RefCell::default() })
    }

    pub fn command_line() -> Self {
        Self { path: None, text: String::new(), named: RefCell::default() }
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        toml::from_str(&self.text).map_err(|error| {
            self.confused_tables().unwrap_or_else(|| self.error(error.span().unwrap_or(0..0), reword(error.message())))
        })
    }

    /// `[crawlers]` and `[[crawler]]` differ by one letter, and the parser's words would blame something else.
    fn confused_tables(&self) -> Option<ConfigError> {
        let file = self.text.parse::<toml::Table>().ok()?;
        let has_key = |table: &str, key: &str| {
            file.get(table).is_some_and(|value| value.get(0).unwrap_or(value).get(key).is_some())
        };
        let (table, message) = match (has_key("crawler", "catalogue"), has_key("crawlers", "user_agent")) {
            (true, _) => ("crawler", "`catalogue` goes under [crawlers], with an s and single brackets"),
            (_, true) => ("crawlers", "a crawler goes under [[crawler]], with no s and double brackets"),
            _ => return None,
        };
        Some(self.error(self.span_of(table), message))
    }

    /// Relative paths start at the file's folder.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.path.as_deref().and_then(Path::parent).map_or_else(|| path.into(), |folder| folder.join(path))
    }

    /// Like [`Self::resolve`], for a file that is read with this one.
    pub fn input(&self, path: &Path) -> PathBuf {
        let path = self.resolve(path);
        self.named.borrow_mut().push(path.clone());
        path
    }

    /// This file, and those that [`Self::input`] has given.
    pub fn files(&self) -> Vec<PathBuf> {
        self.path.iter().cloned().chain(self.named.take()).collect()
    }

    /// The message with its place. The line itself is not shown, since it may hold a private key.
    pub fn locate(&self, span: Range<usize>, message: impl Display) -> String {
        let message = message.to_string().replace(char::is_control, " ");
        let Some(path) = &self.path else { return message };
        let line = self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1;
        format!("{}:{line}: {message}", path.display())
    }

    /// Where a top-level key or table is first named.
    pub fn span_of(&self, name: &str) -> Range<usize> {
        let table = toml::de::DeTable::parse(&self.text).ok();
        table
            .and_then(|table| Some(table.get_ref().keys().find(|key| key.get_ref() == name)?.span()))
            .unwrap_or_default()
    }

    pub fn error(&self, span: Range<usize>, message: impl Display) -> ConfigError {
        ConfigError(self.locate(span, message))
    }
}

/// Reads any file that people write. The error names the file.
pub(super) fn read_text(path: &Path) -> Result<String, String> {
    saip_proto::decode_text(&read_bytes(path)?).map_err(|error| format!("{}: {error}", path.display()))
}

pub(super) fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot read {}: {error}", path.display()))? as u64 > MAX_FILE_LEN {
        return Err(format!("{} is larger than 256 MiB", path.display()));
    }
    Ok(bytes)
}

/// Turns serde's and the TOML parser's words into an operator's, with the nearest spelling.
fn reword(message: &str) -> String {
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
        _ if message.contains("expected a sequence") => {
            return format!("{message}; write it in brackets, like [\"value\"]");
        }
        _ if message.starts_with("invalid type: integer") && message.ends_with("expected a string") => {
            return format!("{message}; write it in quotes, and with its unit if it has one, like \"30s\" or \"10/s\"");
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
    let (found, known) = (quoted.next().unwrap_or_default(), quoted.collect::<Vec<_>>());
    if noun == "key" && is_top_level(found) {
        return format!("unknown key `{found}` in this table; a top-level key goes above the first table");
    }
    match nearest(found, known.iter().copied()) {
        Some(nearest) => format!("unknown {noun} `{found}`; did you mean `{nearest}`?"),
        None => format!("unknown {noun} `{found}`; here it can be `{}`", known.join("`, `")),
    }
}

/// The known name that a text is most likely a misspelling of.
pub(super) fn nearest<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_ascii_lowercase();
    let likeness = |name: &&str| (strsim::jaro_winkler(&typed, &name.to_ascii_lowercase()) * 100.0) as u32;
    known.max_by_key(likeness).filter(|name| likeness(name) >= 78)
}

fn is_top_level(key: &str) -> bool {
    let alone = toml::from_str::<super::file::File>(&format!("{key:?} = 0"));
    !alone.is_err_and(|error| error.message().starts_with("unknown field"))
}
