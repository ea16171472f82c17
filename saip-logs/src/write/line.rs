//! One request, to be logged.

use std::net::IpAddr;
use std::time::Duration;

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
