//! Answers the queries of a daemon that has handed over, and has some last requests to decide on.

use anyhow::Result;
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use saip_limits::clock::{Now, monotonic};
use saip_proto::PublicKey;
use serde::Serialize;

use crate::listeners::AuthCache;
use crate::node::Node;
use crate::successor::{Answer, Query};

/// All that needs no disk is done before the first wait, during which this daemon may hand over in its turn.
pub async fn answer_all(node: &Node, auth: &AuthCache, queries: Vec<Query>) -> Vec<Answer> {
    join_all(Vec::from_iter(queries.into_iter().map(|query| answer(node, auth, query)))).await
}

fn answer<'a>(node: &'a Node, auth: &'a AuthCache, query: Query) -> LocalBoxFuture<'a, Answer> {
    let (ledgers, verification) = (&node.ledgers, &node.verification);
    let answer = match query {
        Query::Rules => written(Ok(())),
        Query::Nonce(nonce) => written(verification.nonces.use_late(nonce, Now::read().unix()).map_err(Into::into)),
        Query::Sequence(name) => written(Ok(ledgers.instances.get(&name))),
        Query::Score(name) => written(Ok(ledgers.scores.get(&name))),
        Query::Commit(rows) => {
            ledgers.merge(rows);
            return ledgers.clone().persist().map(written).boxed_local();
        }
        Query::Trust { name, key, sender } => {
            return Box::pin(async move {
                let trusted = verification.trust(&name, PublicKey::from_bytes(key), sender).await;
                written(trusted.map(|trusted| trusted.map(|key| *key.as_bytes())))
            });
        }
        Query::AuthAnswer(key) => {
            let key = u128::from_le_bytes(key);
            let found = auth.get(key, monotonic());
            return found.map(move |found| written(Ok(found.map(|answer| answer.to_passed(key))))).boxed_local();
        }
        Query::KeepAuthAnswer(answer) => return auth.adopt(answer).map(|()| written(Ok(()))).boxed_local(),
    };
    std::future::ready(answer).boxed_local()
}

fn written(result: Result<impl Serialize>) -> Answer {
    result.and_then(|value| Ok(serde_json::to_value(value)?)).map_err(|error| format!("{error:#}"))
}
