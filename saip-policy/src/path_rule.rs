//! A rule for part of a site.

use saip_proto::{Class, Paths, Pattern};
use serde::Deserialize;

use super::{Limit, Mode};

#[derive(Clone, Debug)]
pub struct PathRule {
    /// Its host and paths, as they were written.
    pub name: String,
    pub host: Option<String>,
    pub paths: Paths,
    /// The lowest that is served.
    pub class: Class,
    /// If there are any, only verified agents that match one are served.
    pub subjects: Vec<Pattern>,
    pub limit: Option<(Limit, PathPer)>,
    pub mode: Mode,
}

/// Who shares a bucket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PathPer {
    /// Each verified agent, and each other address.
    #[default]
    Caller,
    /// Everyone.
    Path,
}
