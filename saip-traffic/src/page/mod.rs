//! The page: one HTML document, with no script and no outside resources.

use crate::period::Period;

pub const CONTENT_SECURITY_POLICY: &str = "default-src 'none'";

#[derive(Clone, Copy, Debug)]
pub struct About<'a> {
    pub title: &'a str,
    pub notes: &'a [String],
    pub command_suffix: &'a [String],
    pub unconfirmed_label: &'a str,
    pub counts_robots: bool,
    pub has_kernel: bool,
}

pub fn live(_hour: &Period<'_>, _day: &Period<'_>, _about: &About<'_>) -> String {
    String::new()
}

pub fn log(_period: &Period<'_>, _about: &About<'_>) -> String {
    String::new()
}
