//! From a `Caller` to a [`Decision`]: rules, rates and scores. Nothing here does I/O or reads a clock.
//! [`Policy::decide`] is the way in.
//!
//! This crate is internal to saip-edge, and has no stable interface.
#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "only this project's crates use it")]

mod admit;
mod bystanders;
mod conduct;
mod decision;
mod facts;
mod limit;
mod matches;
mod namesakes;
mod network_advice;
mod networks;
mod new_connections;
mod offence;
mod path_rule;
mod policy;
mod prefix_map;
mod rate_limiter;
mod robots;
mod rule;
mod rule_set;
mod score;
mod selected;
mod selector;
mod selector_rules;
mod sender_answers;
mod settings;
mod shut_out;
mod target;
mod target_advice;
#[cfg(test)]
mod tests;

pub use conduct::{Notices, breaches};
pub use decision::{Admission, DecidingRule, Decision, Refusal, Scope};
pub use facts::Facts;
pub use limit::{ClassLimit, Classes, Limit};
pub use matches::Matches;
pub use networks::{Access, Network, NetworkRule, NetworkRules};
pub use new_connections::{Enforcer, NewConnections};
pub use offence::{CallerTag, Offence};
pub use path_rule::{PathPer, PathRule};
pub use policy::{Policy, Stakes};
pub use rate_limiter::Reservation;
pub use robots::Directive;
pub use rule::{Action, ActionSpec, Mode, Origin, Per, Rank, Rule, Verb};
pub use rule_set::{NearRule, RuleSet};
pub use score::Score;
pub use selector::{CrawlerName, Selector};
pub use selector_rules::{SelectorRule, SelectorRules};
pub use sender_answers::SenderAnswers;
pub use settings::{RobotsMode, RobotsSettings, Settings};
pub use shut_out::{Order, ShutOuts};
pub use target::Target;
pub use target_advice::pattern_mistake;

/// Property tests that are the same on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(0x5a19);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
