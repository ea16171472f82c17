//! The operator's policy, which a reload replaces.

use serde::{Deserialize, Serialize};

use crate::limit::Classes;
use crate::path_rule::PathRule;
use crate::rule::Mode;
use crate::rule_set::RuleSet;

pub struct Settings {
    pub mode: Mode,
    pub classes: Classes,
    /// Those of the file, and the live ones.
    pub rules: RuleSet,
    pub paths: Vec<PathRule>,
    pub robots: RobotsSettings,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RobotsMode {
    #[default]
    Off,
    Observe,
    Enforce,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RobotsSettings {
    pub mode: RobotsMode,
    pub crawl_delay: bool,
}

impl RobotsMode {
    /// How its refusals are made when the edge is in `mode`.
    pub(crate) fn under(self, mode: Mode) -> Mode {
        if self == Self::Enforce { mode } else { Mode::Observe }
    }
}
