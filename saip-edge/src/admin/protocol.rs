//! What goes over the admin socket: one line of JSON each way.

use saip_policy::ActionSpec;
use serde::{Deserialize, Serialize};

use super::process::Process;
use super::{CrawlerStatus, ScoreStatus, Status};
use crate::report::CallerStatus;
use crate::successor::{Answers, Query};

/// What every release answers to a command that it does not have.
pub const UNKNOWN_COMMAND: &str = "the daemon does not know this command";

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Command {
    Status,
    /// Also has the daemon count its callers for a while.
    Callers,
    Crawlers,
    Reload,
    /// Replaces the live rule that has the same subject and action, if there is one.
    Add {
        subject: String,
        rule: ActionSpec,
        for_ms: Option<u64>,
    },
    /// Removes every live rule with exactly this subject.
    Clear {
        subject: String,
    },
    /// Forgets the key that was trusted on first use for this id, and its algorithm.
    Forget {
        id: String,
    },
    Scores {
        subject: String,
    },
    ResetScores {
        subject: String,
    },
    Sequence {
        id: String,
    },
    Process,
    /// The connection then carries the messages of `take_over`.
    TakeOver,
    /// From a daemon that has handed over.
    Queries {
        queries: Vec<Query>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Status(Box<Status>),
    Scores(Vec<ScoreStatus>),
    Callers(Box<Status>, Vec<CallerStatus>),
    Crawlers(Vec<CrawlerStatus>),
    Process(Process),
    Answers(Answers),
    Done(Done),
    Error(String),
}

/// What a command has done.
#[derive(Debug, Serialize, Deserialize)]
pub struct Done {
    pub message: String,
    pub warnings: Vec<String>,
}

impl Done {
    /// The part of a message that says which actions `clear` has removed.
    pub fn of_clearing(actions: &[String]) -> String {
        if actions.is_empty() { "no live rule to clear".into() } else { format!("cleared {}", actions.join("; ")) }
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            message: format!("{}; {}", self.message, other.message),
            warnings: [self.warnings, other.warnings].concat(),
        }
    }

    pub fn without_warnings(message: String) -> Self {
        Self { message, warnings: Vec::new() }
    }
}
