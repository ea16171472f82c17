//! Carries the queries of a daemon that has handed over, and keeps its rules those of its successor.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use anyhow::{Result, bail};

use crate::admin::protocol::{Command, Reply};
use crate::node::Node;
use crate::rulebook::Rulebook;
use crate::successor::{Answer, Answers, Pending, Query, RulesVersion, Successor};
use crate::{admin, config};

const MAX_QUERIES: usize = 1024;

struct Relay {
    node: Arc<Node>,
    admin_socket: PathBuf,
    /// That of the rules which this daemon goes by.
    rules_version: RulesVersion,
    has_warned: bool,
}

/// Starts a thread that sends together whatever queries are waiting.
pub fn start(node: Arc<Node>, admin_socket: PathBuf, rules_version: RulesVersion) -> io::Result<Successor> {
    let ((successor, waiting), relay) =
        (Successor::new(), Relay { node, admin_socket, rules_version, has_warned: false });
    std::thread::Builder::new().name("relay".into()).spawn(move || relay.run(&waiting))?;
    Ok(successor)
}

impl Relay {
    fn run(mut self, waiting: &mpsc::Receiver<Pending>) {
        while let Ok(first) = waiting.recv() {
            let batch = [first].into_iter().chain(waiting.try_iter()).take(MAX_QUERIES);
            let (queries, askers): (Vec<_>, Vec<_>) = batch.unzip();
            let are_on_rules = Vec::from_iter(queries.iter().map(|query| matches!(query, Query::Rules)));
            let answers = self.ask(queries).unwrap_or_else(|error| self.stand_in(&error, &are_on_rules));
            // A request is gone if its client is.
            askers.into_iter().zip(answers).for_each(|(asker, answer)| drop(asker.send(answer)));
        }
    }

    fn ask(&mut self, queries: Vec<Query>) -> Result<Vec<Answer>> {
        let Reply::Answers(Answers { rules_version, answers }) =
            admin::ask(&self.admin_socket, &Command::Queries { queries })?
        else {
            bail!("it has answered another question");
        };
        if let Some((path, _)) =
            rules_version.config.as_ref().filter(|_| rules_version.config != self.rules_version.config)
        {
            self.read_config(Path::new(path))?;
        }
        if rules_version.rules != self.rules_version.rules {
            self.node.follow_stored_rules()?;
        }
        self.rules_version = rules_version;
        Ok(answers)
    }

    fn read_config(&self, path: &Path) -> Result<()> {
        match config::load(path) {
            Ok(config) => self.node.follow(Rulebook::read(&config, &self.node.ledgers.store)?),
            // It may have keys of a later release.
            Err(error) => tracing::warn!("the last requests go by the former configuration: {error}"),
        }
        Ok(())
    }

    /// While no daemon is running, no rule can change either.
    fn stand_in(&mut self, error: &anyhow::Error, are_on_rules: &[bool]) -> Vec<Answer> {
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("cannot follow the daemon that has taken over, so some last requests get 503: {error:#}");
        }
        let is_gone = admin::connect(&self.admin_socket).is_err();
        let answer = |is_on_rules: &bool| if *is_on_rules && is_gone { Ok(().into()) } else { Err(error.to_string()) };
        are_on_rules.iter().map(answer).collect()
    }
}
