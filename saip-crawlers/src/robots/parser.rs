//! Gathers a file's lines into groups.
//!
//! Only a rule closes a group's list of agents, so agents on both sides of a `Crawl-delay` share their rules, as the
//! RFC says. The delay is outside the RFC, and goes only to the run of agents just above it, as its author means.

use std::time::Duration;

use super::agent::{self, Agent};
use super::line::Line;
use super::records::{Key, Record};

/// A longer delay is nonsense, and could overflow a caller's clock.
const MAX_DELAY: Duration = Duration::from_secs(366 * 24 * 60 * 60);

/// The agents sorted by name, and the rules that they refer to.
pub(super) fn parse<'a>(records: impl Iterator<Item = Record<'a>>) -> (Vec<Agent>, Vec<Line>) {
    let mut parser = Parser::default();
    for record in records {
        match record.key {
            Key::UserAgent => parser.user_agent(record.value),
            Key::Allow | Key::Disallow => parser.rule(&record),
            Key::CrawlDelay => parser.crawl_delay(record.value),
        }
    }
    parser.finish()
}

#[derive(Default)]
struct Parser {
    agents: Vec<Agent>,
    lines: Vec<Line>,
    /// The first agent of the open group.
    group_start: usize,
    /// The first rule of the open group.
    lines_start: usize,
    /// The first agent that `delay` is for.
    run_start: usize,
    delay: Option<Duration>,
    after_rule: bool,
    after_delay: bool,
}

impl Parser {
    fn user_agent(&mut self, value: &[u8]) {
        if self.after_rule {
            self.end_group();
        } else if self.after_delay {
            self.end_run();
        }
        self.agents.extend(agent::names(value).map(Agent::new));
    }

    fn rule(&mut self, record: &Record<'_>) {
        self.after_rule = true;
        if self.group_start < self.agents.len() {
            self.lines.extend(Line::new(record));
        }
    }

    fn crawl_delay(&mut self, value: &[u8]) {
        self.after_delay = true;
        self.delay = shorter(self.delay, seconds(value));
    }

    fn end_run(&mut self) {
        for agent in &mut self.agents[self.run_start..] {
            agent.delay = self.delay;
        }
        self.run_start = self.agents.len();
        self.delay = None;
        self.after_delay = false;
    }

    fn end_group(&mut self) {
        self.end_run();
        for agent in &mut self.agents[self.group_start..] {
            agent.lines = self.lines_start..self.lines.len();
        }
        self.group_start = self.agents.len();
        self.lines_start = self.lines.len();
        self.after_rule = false;
    }

    fn finish(mut self) -> (Vec<Agent>, Vec<Line>) {
        self.end_group();
        let Self { mut agents, mut lines, .. } = self;
        agents.sort_by(|a, b| a.name.cmp(&b.name));
        // A group that repeats a name would otherwise have its rules tried once for each mention.
        agents.dedup_by(|later, kept| {
            let is_repeat = later.name == kept.name && later.lines == kept.lines;
            if is_repeat {
                kept.delay = shorter(kept.delay, later.delay);
            }
            is_repeat
        });
        agents.shrink_to_fit();
        lines.shrink_to_fit();
        (agents, lines)
    }
}

fn shorter(a: Option<Duration>, b: Option<Duration>) -> Option<Duration> {
    a.into_iter().chain(b).min()
}

fn seconds(value: &[u8]) -> Option<Duration> {
    let delay = Duration::try_from_secs_f64(str::from_utf8(value).ok()?.parse().ok()?).ok()?;
    (!delay.is_zero() && delay <= MAX_DELAY).then_some(delay)
}
