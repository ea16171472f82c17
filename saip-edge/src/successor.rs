//! What a daemon that has handed over asks of the one that keeps the state now. `take_over` carries the queries.
//!
//! They pass between releases, so a later one has to answer these as they are.

use std::net::IpAddr;
use std::sync::mpsc;

use anyhow::{Context, Result};
use futures_util::future::LocalBoxFuture;
use saip_policy::Score;
use saip_proto::PublicKey;
use saip_verify::internal::{LateNonce, NonceVerdict, SequenceState};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

#[derive(Clone)]
pub struct Successor(mpsc::Sender<Pending>);

/// A query, and where its answer goes.
pub type Pending = (Query, oneshot::Sender<Answer>);

pub type Answer = Result<serde_json::Value, String>;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Query {
    /// It is answered once the asker has the successor's rules.
    Rules,
    Nonce(LateNonce),
    Sequence(String),
    Score(String),
    /// It is answered once these, and all earlier ones, are on disk.
    Commit(Rows),
    Trust {
        name: String,
        key: [u8; 32],
        sender: IpAddr,
    },
    /// Gets the answer with this key, if there is one.
    AuthAnswer([u8; 16]),
    KeepAuthAnswer(AuthAnswer),
}

/// What an auth listener has answered. The key holds only under the same secret, and the time only in the same boot.
#[derive(Debug, Serialize, Deserialize)]
pub struct AuthAnswer {
    pub key: [u8; 16],
    pub client: IpAddr,
    pub given_at: u64,
    pub needs_empty_body: bool,
    pub headers: Vec<(String, String)>,
}

/// Rows of the ledgers, by name. `None` is one that has been removed.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Rows {
    pub sequences: Vec<(Box<str>, Option<SequenceState>)>,
    pub scores: Vec<(Box<str>, Option<Score>)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Answers {
    pub rules_version: RulesVersion,
    /// One for each query.
    pub answers: Vec<Answer>,
}

/// Tells whether two daemons go by the same rules.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RulesVersion {
    /// The configuration's path, and a hash of what its files were when they were read.
    pub config: Option<(String, u64)>,
    /// It changes whenever the stored rules do.
    pub rules: u64,
}

impl Successor {
    pub fn new() -> (Self, mpsc::Receiver<Pending>) {
        let (sender, receiver) = mpsc::channel();
        (Self(sender), receiver)
    }

    /// The query has its place in the line when this returns. Each request has one there at most.
    pub fn ask<T: DeserializeOwned>(&self, query: Query) -> LocalBoxFuture<'static, Result<T>> {
        let (sender, answer) = oneshot::channel();
        // If nothing carries it, the answer says so.
        let _ = self.0.send((query, sender));
        Box::pin(async move {
            let answer = answer.await.context("the query has been lost")?;
            Ok(serde_json::from_value(answer.map_err(anyhow::Error::msg)?)?)
        })
    }
}

impl saip_verify::internal::Successor for Successor {
    fn use_nonce(&self, nonce: LateNonce) -> LocalBoxFuture<'_, Result<NonceVerdict>> {
        self.ask(Query::Nonce(nonce))
    }

    fn sequence(&self, name: &str) -> LocalBoxFuture<'_, Result<Option<SequenceState>>> {
        self.ask(Query::Sequence(name.into()))
    }

    fn trust(&self, name: &str, key: PublicKey, sender: IpAddr) -> LocalBoxFuture<'_, Result<Option<PublicKey>>> {
        let trusted = self.ask::<Option<_>>(Query::Trust { name: name.into(), key: *key.as_bytes(), sender });
        Box::pin(async { Ok(trusted.await?.map(PublicKey::from_bytes)) })
    }
}
