//! Answers the questions of a daemon that has handed over, and has some last requests to decide on.

use anyhow::Result;
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use saip_limits::clock::Now;
use saip_proto::PublicKey;
use serde::Serialize;

use crate::node::Node;
use crate::successor::{Answer, Question};

/// All that needs no disk is done before the first wait, during which this daemon may hand over in its turn.
pub async fn answer_all(node: &Node, questions: Vec<Question>) -> Vec<Answer> {
    join_all(Vec::from_iter(questions.into_iter().map(|question| answer(node, question)))).await
}

fn answer(node: &Node, question: Question) -> LocalBoxFuture<'_, Answer> {
    let (ledgers, verification) = (&node.ledgers, &node.verification);
    let answer = match question {
        Question::Rules => written(Ok(())),
        Question::Nonce(nonce) => written(verification.nonces.use_late(nonce, Now::read().unix()).map_err(Into::into)),
        Question::Sequence(name) => written(Ok(ledgers.instances.get(&name))),
        Question::Score(name) => written(Ok(ledgers.scores.get(&name))),
        Question::Commit(rows) => {
            ledgers.merge(rows);
            return ledgers.clone().persist().map(written).boxed_local();
        }
        Question::Trust { name, key, sender } => {
            return Box::pin(async move {
                let trusted = verification.trust(&name, PublicKey::from_bytes(key), sender).await;
                written(trusted.map(|trusted| trusted.map(|key| *key.as_bytes())))
            });
        }
    };
    std::future::ready(answer).boxed_local()
}

fn written(result: Result<impl Serialize>) -> Answer {
    result.and_then(|value| Ok(serde_json::to_value(value)?)).map_err(|error| format!("{error:#}"))
}
