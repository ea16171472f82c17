//! Reads one line of an access log, whichever server wrote it.

mod address;
mod caddy;
mod combined;
mod edge;
mod error;
mod json;
mod quoted;
mod record;
mod target;
mod text;
mod time;

pub use self::error::ParseError;
pub use self::record::Record;
use crate::MAX_LINE_LEN;

impl<'a> Record<'a> {
    /// Reads the common or combined format, Caddy's JSON or ours, told by the line's content.
    pub fn parse(line: &'a [u8]) -> Result<Self, ParseError> {
        if line.len() > MAX_LINE_LEN {
            return Err(ParseError::TooLong);
        }
        let line = line.trim_ascii();
        let mut record = if line.starts_with(b"{") { json::parse(line)? } else { combined::parse(line)? };
        target::reduce_to_origin_form(&mut record);
        Ok(record)
    }
}
