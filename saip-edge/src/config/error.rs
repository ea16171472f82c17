//! Reads the file, and says what is wrong with it: where, and how to fix it.

use std::cell::{OnceCell, RefCell};
use std::fmt::Display;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::lenient::Lenient;
use super::wording::reword;
use super::{home, months, syntax};

const MAX_FILE_LEN: u64 = 256 << 20;
/// More would push other lines out of the log.
const MAX_WARNINGS: usize = 1000;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

pub(super) type Checked<T> = Result<T, ConfigError>;

/// A configuration's text, and where it came from.
#[derive(Default)]
pub(super) struct Source {
    path: Option<PathBuf>,
    text: String,
    /// Where each line of it ends.
    line_ends: OnceCell<Vec<usize>>,
    /// The files that it has been found to name.
    named: RefCell<Vec<PathBuf>>,
    warnings: RefCell<Vec<String>>,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        Ok(Self { path: Some(path.into()), text: read_text(path).map_err(ConfigError)?, ..Self::default() })
    }

    pub fn command_line() -> Self {
        Self::default()
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        let mut root = DeTable::parse(&self.text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let is_repeat = error.message().starts_with("duplicate key");
            let cause = (!is_repeat).then(|| syntax::cause(&self.text, span.start)).flatten();
            self.error(span, cause.unwrap_or_else(|| reword(error.message())))
        })?;
        months::spell_out(root.get_mut()).into_iter().for_each(|(span, warning)| self.warn(span, warning));
        T::deserialize(Lenient(Spanned::new(root.span(), DeValue::Table(root.into_inner())))).map_err(|error| {
            self.confused_tables().unwrap_or_else(|| self.error(error.span.unwrap_or_default(), reword(&error.message)))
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

    /// Relative paths start at the file's folder, and `~` is the home folder.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        let (resolved, warning) =
            home::resolve(self.path.as_deref().and_then(Path::parent).unwrap_or("".as_ref()), path);
        if let Some(warning) = warning {
            let start = self.text.find(&*path.to_string_lossy()).unwrap_or_default();
            self.warn(start..start, warning);
        }
        resolved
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

    /// Notes something that is valid but probably not meant.
    pub fn warn(&self, span: Range<usize>, message: impl Display) {
        self.warnings.borrow_mut().push(self.locate(span, message));
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.warnings.take();
        let more = warnings.drain(MAX_WARNINGS.min(warnings.len())..).count();
        warnings.extend((more > 0).then(|| format!("there are {more} more warnings")));
        warnings
    }

    /// The message with its place. The line itself is not shown, since it may hold a private key.
    fn locate(&self, span: Range<usize>, message: impl Display) -> String {
        let message = message.to_string().replace(char::is_control, " ");
        let Some(path) = &self.path else { return message };
        let ends = self.line_ends.get_or_init(|| memchr::memchr_iter(b'\n', self.text.as_bytes()).collect());
        let line = ends.partition_point(|end| *end < span.start) + 1;
        format!("{}:{line}: {message}", path.display())
    }

    /// Where a top-level key or table is first named.
    pub fn span_of(&self, name: &str) -> Range<usize> {
        let table = DeTable::parse(&self.text).ok();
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
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot read {}: {error}", path.display()))? as u64 > MAX_FILE_LEN {
        return Err(format!("{} is larger than 256 MiB", path.display()));
    }
    saip_input::file_text(&bytes).map_err(|error| format!("{}: {error}", path.display()))
}
