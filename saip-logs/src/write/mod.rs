//! Writes the edge's access log. This is on every request's path, so it allocates nothing but its output.

mod combined;
mod escape;
mod json;
mod numbers;

use std::net::IpAddr;
use std::time::Duration;

use serde::Deserialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Json,
    /// nginx's default, which has no place for the host, the duration or anything that the edge decided.
    Combined,
}

/// One request, to be logged.
#[derive(Clone, Copy, Debug)]
pub struct Line<'a> {
    pub unix_ms: u64,
    pub client: IpAddr,
    pub host: Option<&'a [u8]>,
    pub method: Option<&'a str>,
    pub target: Option<&'a str>,
    /// Such as `HTTP/1.1`.
    pub protocol: &'a str,
    pub status: u16,
    pub bytes: u64,
    pub duration: Duration,
    pub user_agent: Option<&'a [u8]>,
    pub referer: Option<&'a [u8]>,
    pub subject: Option<&'a str>,
    pub crawler: Option<&'a str>,
    pub purpose: Option<&'a str>,
    pub confirmation: Option<&'a str>,
    pub result: Option<&'a str>,
    pub rule: Option<&'a str>,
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
