//! What a file asks of one crawler.

use std::time::Duration;

use super::Line;
use super::agent::Agent;
use super::encoding::Target;

/// All the groups that name a crawler, as one.
#[derive(Clone, Copy, Debug)]
pub struct Group<'a> {
    pub(super) agents: &'a [Agent],
    pub(super) lines: &'a [Line],
}

impl<'a> Group<'a> {
    /// The line that decides on a path and query: the longest that matches, and `Allow` in a tie.
    ///
    /// It is None if no line matches, and for `/robots.txt`. Each rule takes at most one pass over the target.
    pub fn decide(&self, target: &[u8]) -> Option<&'a Line> {
        let target = Target::new(target);
        if target.path() == b"/robots.txt" {
            return None;
        }
        let mut best: Option<&Line> = None;
        for line in self.agents.iter().flat_map(|agent| &self.lines[agent.lines.clone()]) {
            if best.is_none_or(|best| line.outranks(best)) && line.matches(&target) {
                best = Some(line);
            }
        }
        best
    }

    /// The time to leave between requests. Of several delays the shortest holds, as the milder rule does in a tie.
    ///
    /// A delay that is zero, negative, over a year or no number is ignored.
    pub fn crawl_delay(&self) -> Option<Duration> {
        self.agents.iter().filter_map(|agent| agent.delay).min()
    }
}
