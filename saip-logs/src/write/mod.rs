//! Writes the edge's access log. This is on every request's path, so it allocates nothing but its output.

mod combined;
mod escape;
mod json;
mod line;
mod numbers;

use serde::Deserialize;

pub use self::line::Line;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Json,
    /// nginx's default, which has no place for the host, the duration or anything that the edge decided.
    Combined,
}

impl Line<'_> {
    /// Appends the line and its newline.
    ///
    /// The line is printable ASCII, so a visitor can neither steer a terminal nor forge a line. Long texts are cut.
    pub fn write(&self, format: Format, into: &mut Vec<u8>) {
        match format {
            Format::Json => json::write(self, into),
            Format::Combined => combined::write(self, into),
        }
    }
}
