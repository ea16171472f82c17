//! robots.txt, by RFC 9309.

mod agent;
mod encoding;
mod group;
mod line;
mod parser;
mod records;
#[cfg(test)]
mod tests;
mod wildcard;

use self::agent::Agent;
pub use self::group::Group;
pub use self::line::Line;
pub use self::records::MAX_LEN;

/// One host's robots.txt. The default asks nothing of anyone.
#[derive(Debug, Default)]
pub struct Robots {
    /// Sorted by name, and then in the order of the file.
    agents: Vec<Agent>,
    /// Each rule is held once, however many agents share it.
    lines: Vec<Line>,
}

impl Robots {
    /// Reads what it can. As the RFC asks, a line that makes no sense is skipped.
    pub fn parse(bytes: &[u8]) -> Self {
        let (agents, lines) = parser::parse(records::read(bytes));
        Self { agents, lines }
    }

    /// About the number of bytes that it holds.
    pub fn memory(&self) -> usize {
        size_of::<Self>()
            + self.agents.iter().map(Agent::memory).sum::<usize>()
            + self.lines.iter().map(Line::memory).sum::<usize>()
    }

    /// The merged groups of the first of `tokens` that has any; else the `*` groups if `obeys_star`; else None.
    pub fn group(&self, tokens: &[String], obeys_star: bool) -> Option<Group<'_>> {
        let names = tokens.iter().map(|token| agent::full_name(token.as_bytes()));
        names.chain(obeys_star.then_some(agent::STAR)).find_map(|name| self.group_of(name))
    }

    fn group_of(&self, name: &[u8]) -> Option<Group<'_>> {
        let rest = &self.agents[self.agents.partition_point(|agent| agent.compare(name).is_lt())..];
        let agents = &rest[..rest.partition_point(|agent| agent.compare(name).is_eq())];
        (!agents.is_empty()).then_some(Group { agents, lines: &self.lines })
    }
}
