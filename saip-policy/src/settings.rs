//! The operator's policy, which a reload replaces.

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
}
